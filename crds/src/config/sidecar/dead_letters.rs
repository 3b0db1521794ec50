//! What the reader of a dead-letter topic knows of the entries that write to it.

use serde::{Deserialize, Serialize};

use super::{ConsumeSettings, Destination};
use crate::{BrokerType, Id, resources::ExchangeType};

/// A `consume` entry whose dead letters go to a topic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeadLetterOrigin {
    /// Its Subscription.
    pub subscription: Id,
    /// What it reads.
    pub source: Destination,
    /// What it says for its sort of broker.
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
        let (Self { source, settings, .. }, exchange) = (self, &self.source.settings.rabbitmq);
        match broker {
            BrokerType::Embedded | BrokerType::Kafka => true,
            BrokerType::RabbitMq => match exchange.exchange_type {
                ExchangeType::Fanout => true,
                ExchangeType::Headers => {
                    let mut wanted = settings.rabbitmq.headers.iter();
                    wanted.all(|(name, value)| header(name) == Some(value.as_bytes()))
                }
                kind => settings.rabbitmq.bindings(&source.name, exchange).iter().any(|binding| {
                    binding.key == address
                        || (kind == ExchangeType::Topic
                            && routing_key_matches(&binding.key, address))
                }),
            },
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

/// Whether a binding with `pattern` takes `key`. `*` stands for one word, and `#` for any number.
pub fn routing_key_matches(pattern: &str, key: &str) -> bool {
    let words: Vec<_> = key.split('.').collect();
    // For each count of words, whether the pattern so far matches that many.
    let mut matched: Vec<_> = (0..=words.len()).map(|count| count == 0).collect();
    for part in pattern.split('.') {
        let after = |count: usize| match (part, count.checked_sub(1)) {
            ("#", _) => matched[..=count].contains(&true),
            (_, Some(last)) => matched[last] && (part == "*" || part == words[last]),
            (_, None) => false,
        };
        matched = (0..=words.len()).map(after).collect();
    }
    matched[words.len()]
}

/// Whether an MQTT filter or a Solace subscription takes `topic`. No spec can mix their wildcards.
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
    use super::*;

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
