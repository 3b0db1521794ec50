//! Listeners, and what every request passes through before a dialect has it.
//!
//! Each of the [`ports`] serves a [`site`], whose [`table`] leads to a [`target`]. That has the
//! caller's [`identity`] and the [`rates`] checked.

pub(crate) mod admin;
mod api_docs;
mod auth;
mod builder;
mod cors;
mod endpoint;
mod lingering;
mod listener;
mod origin_check;
mod port_router;
mod ports;
mod rate_limit;
mod request_telemetry;
mod route_table;
mod target;
mod tls;

pub(crate) use self::{
    listener::{Listener, Peer},
    ports::{DEFAULT_EXPOSE, Ports},
};
