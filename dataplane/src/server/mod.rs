//! Listeners, and the checks that every request passes before it reaches a dialect.
//!
//! Each of the [`ports`] has a [`port_router`], whose [`route_table`] leads to a [`target`]. The
//! target runs [`auth`] and the [`rate_limit`], and then calls the dialect's handler.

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
