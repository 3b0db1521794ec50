//! The sidecar configuration for RabbitMQ, and how RabbitMQ routes a message.

use serde::{Deserialize, Serialize};

use super::ConnectOptions;
use crate::{
    config::sidecar::{Consumer, Destination},
    resources::{ExchangeType, RabbitMqConsume},
};

/// How to reach RabbitMQ.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RabbitMqConnection {
    /// The AMQP listener.
    #[serde(flatten)]
    pub entrance: ConnectOptions,
    /// The virtual host.
    pub vhost: String,
    /// The management plugin.
    pub management_url: String,
}

impl Consumer {
    /// The name of RabbitMQ's queue at `qos: None`. A spec cannot give a name with a colon, so it
    /// collides with no durable queue and no exchange.
    pub fn transient_queue(&self) -> String {
        format!("{}:transient", self.group)
    }
}

/// Whether the exchange `source` routes a message to `queue`. `header` looks up a message header.
pub(super) fn routes_to<'a>(
    queue: &RabbitMqConsume,
    source: &Destination,
    routing_key: &str,
    header: impl Fn(&str) -> Option<&'a [u8]>,
) -> bool {
    let exchange = &source.settings.rabbitmq;
    match exchange.exchange_type {
        ExchangeType::Fanout => true,
        ExchangeType::Headers => {
            queue.headers.iter().all(|(name, value)| header(name) == Some(value.as_bytes()))
        }
        kind => queue.bindings(&source.name, exchange).iter().any(|binding| {
            binding.key == routing_key
                || (kind == ExchangeType::Topic && routing_key_matches(&binding.key, routing_key))
        }),
    }
}

/// Whether the binding key `pattern` matches `key`. `*` matches one word, and `#` any number.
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
}
