//! Paths from earlier releases, kept so that other crates still compile. New code does not use them.

pub use crate::{
    broker::{embedded, kafka, rabbitmq},
    runtime::{net, process, schema_registry as registry, telemetry},
};

#[doc(hidden)]
pub mod mqtt {
    pub use crate::broker::mqtt::*;
}

#[doc(hidden)]
impl registry::RegistryError {
    pub fn is_verdict(&self) -> bool {
        self.is_rejection()
    }
}
