//! The `consume` entries that write to a dead-letter topic, which a redrive needs to know.

use serde::{Deserialize, Serialize};

use super::{ConsumeSettings, Destination};
use crate::{BrokerType, Id};

/// A `consume` entry whose dead letters go to a topic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeadLetterOrigin {
    /// Its Subscription.
    pub subscription: Id,
    /// The topics that it reads.
    pub source: Destination,
    /// Its broker-specific settings.
    #[serde(default)]
    pub settings: ConsumeSettings,
}

impl DeadLetterOrigin {
    /// Whether `broker` routes a message to this entry. `address` is the message's routing key on
    /// RabbitMQ, and its whole topic where topics have levels. `header` gives the value of a header.
    pub fn receives<'a>(
        &self,
        broker: BrokerType,
        address: &str,
        header: impl Fn(&str) -> Option<&'a [u8]>,
    ) -> bool {
        self.settings.receives(broker, &self.source, address, header)
    }
}
