//! Weir's data plane: message brokers over plain HTTP.
//!
//! A request crosses four layers, and each knows only the next: `server` (listeners), `dialect`
//! (wire formats), `delivery` (grants, leases, QoS) and `broker`. [`Sidecar`] puts them together.

mod broker;
mod delivery;
mod dialect;
mod error;
#[cfg(test)]
mod fuzz;
mod json;
mod kept;
mod limits;
mod message;
pub mod net;
mod operator;
mod outbound;
pub mod process;
mod rate;
pub mod registry;
mod server;
mod sidecar;
mod task;
pub mod telemetry;

pub use broker::{embedded, kafka, mqtt, rabbitmq};
pub use limits::Limits;
pub use operator::Operator;
pub use server::admin::DRAIN_PATH;
pub use sidecar::{Addresses, ListenArgs, Sidecar};
