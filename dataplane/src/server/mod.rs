//! Listeners, and what every request passes through before a dialect has it.
//!
//! Each of the [`ports`] serves a [`site`], whose [`table`] leads to a [`target`]. That has the
//! caller's [`identity`] and the [`rates`] checked.

pub(crate) mod admin;
mod browser;
mod cors;
mod documents;
mod exchange;
mod identity;
mod lingering;
mod listener;
mod ports;
mod rates;
mod site;
mod table;
mod target;
mod tls;

pub(crate) use self::{
    listener::{Listener, Peer},
    ports::{DEFAULT_EXPOSE, Ports},
};
