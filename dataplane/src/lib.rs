//! Weir's data plane: message brokers over plain HTTP.
//!
//! Each module uses only those listed before it, and [`Sidecar`] puts them together:
//!
//! | Module | Contains |
//! |---|---|
//! | [`runtime`] | errors, messages, limits, telemetry, TLS and the HTTP client |
//! | [`broker`] | the traits that a broker implements, and a client for each broker |
//! | `delivery` | grants, leases, sessions, retries, dead letters and schemas |
//! | `http` | bodies, content types, CloudEvents, and the trait that a dialect implements |
//! | `gateway` | route templates, calls to backends, and merging their responses |
//! | `dialects` | the HTTP APIs, push delivery and the API documents |
//! | `server` | listeners, routing, authentication, CORS and rate limits |

pub mod broker;
mod delivery;
mod dialects;
mod gateway;
mod http;
mod released;
pub mod runtime;
mod server;
mod sidecar;

pub use self::{
    delivery::operator::Operator,
    runtime::limits::Limits,
    server::admin::DRAIN_PATH,
    sidecar::{Addresses, ListenArgs, Sidecar},
};
#[doc(hidden)]
pub use released::*;
