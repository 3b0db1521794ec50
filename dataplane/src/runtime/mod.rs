//! What every layer needs: errors, messages, limits, telemetry, TLS and the HTTP client.
//!
//! The public modules are shared with the operator. Nothing here uses another layer.

pub(crate) mod address;
pub(crate) mod error;
#[cfg(test)]
pub(crate) mod fuzz;
pub(crate) mod http_client;
pub(crate) mod json;
pub(crate) mod limits;
pub(crate) mod message;
pub mod net;
pub(crate) mod oauth;
pub mod process;
pub(crate) mod properties;
pub(crate) mod reload_cache;
pub mod schema_registry;
pub(crate) mod task;
pub mod telemetry;
pub(crate) mod token_bucket;
