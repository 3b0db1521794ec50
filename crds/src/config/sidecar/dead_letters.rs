//! The `consume` entries that write to a dead-letter topic, which a redrive needs to know.

use serde::{Deserialize, Serialize};

use super::{ConsumeSettings, Destination, brokers::rabbitmq};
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
    /// RabbitMQ, and its whole topic on MQTT and Solace. `header` gives the value of a header.
    pub fn receives<'a>(
        &self,
        broker: BrokerType,
        address: &str,
        header: impl Fn(&str) -> Option<&'a [u8]>,
    ) -> bool {
        let Self { source, settings, .. } = self;
        match broker {
            BrokerType::Embedded | BrokerType::Kafka => true,
            BrokerType::RabbitMq => {
                rabbitmq::routes_to(&settings.rabbitmq, source, address, header)
            }
            BrokerType::Mqtt => settings
                .mqtt
                .filters(&source.name)
                .iter()
                .any(|filter| topic_matches(filter, address)),
            BrokerType::Solace => {
                let subscriptions = settings.solace.subscriptions(&source.name);
                subscriptions.iter().any(|subscription| topic_matches(subscription, address))
            }
        }
    }
}

/// Whether an MQTT filter or a Solace subscription matches `topic`. A spec cannot mix their
/// wildcards.
fn topic_matches(filter: &str, topic: &str) -> bool {
    let mut levels = topic.split('/');
    for part in filter.split('/') {
        let is_match = match (part, levels.next()) {
            ("#", _) | (">", Some(_)) => return true,
            (_, None) => false,
            ("+", _) => true,
            (_, Some(level)) => {
                part.strip_suffix('*').map_or(part == level, |p| level.starts_with(p))
            }
        };
        if !is_match {
            return false;
        }
    }
    levels.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::{rabbitmq::routing_key_matches, *};

    #[test]
    fn a_routing_key_matches_as_on_a_topic_exchange() {
        for pattern in ["a.b.c", "a.*.c", "#", "a.#", "#.c", "a.#.b.c", "*.#.*"] {
            assert!(routing_key_matches(pattern, "a.b.c"), "{pattern}");
        }
        for pattern in ["a.b", "*", "a.*", "#.b", "a.b.c.*", "a.b*.c"] {
            assert!(!routing_key_matches(pattern, "a.b.c"), "{pattern}");
        }
    }

    #[test]
    fn a_topic_matches_as_on_mqtt_and_solace() {
        for filter in ["a/eu/c", "a/+/c", "a/#", "a/eu/c/#", "a/>", "a/*/c", "a/e*/c"] {
            assert!(topic_matches(filter, "a/eu/c"), "{filter}");
        }
        for filter in ["a", "a/+", "a/eu/c/>", "a/us*/c", "a/eu/c/+"] {
            assert!(!topic_matches(filter, "a/eu/c"), "{filter}");
        }
    }
}
