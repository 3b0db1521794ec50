//! The fields that apply on RabbitMQ.

use std::{collections::BTreeMap, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How to reach RabbitMQ.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RabbitMqBroker {
    /// The AMQP 0-9-1 listener and the virtual host, as in `amqp://rabbit:5672/%2f`, or `amqps://`
    /// for TLS. The virtual host must exist, and is `/` by default.
    #[schemars(length(max = 600), regex(pattern = r"^amqps?://[^@]+$"))]
    pub url: String,
    /// The management plugin, as in `http://rabbit:15672`. Only the operator calls it.
    #[schemars(length(max = 600), regex(pattern = r"^https?://[^@]+$"))]
    pub management_url: String,
}

/// A topic's settings on RabbitMQ, where it is a durable exchange.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RabbitMqTopic {
    /// The exchange type: `topic`, `direct`, `fanout` or `headers`. If the exchange exists with
    /// another type, the Topic is `Stalled`.
    #[serde(default)]
    pub exchange_type: ExchangeType,
    /// The default routing key of published messages, and the default binding key of queues. If
    /// unset, the key is empty and the queues of a `topic` exchange receive every message.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255), regex(pattern = r"^[A-Za-z0-9._:/@= -]+$"))]
    pub routing_key: Option<String>,
}

impl RabbitMqTopic {
    /// Whether every virtual host has an exchange called `name` for its clients to use.
    pub fn is_predeclared(name: &str) -> bool {
        matches!(name, "amq.direct" | "amq.fanout" | "amq.headers" | "amq.match" | "amq.topic")
    }
}

/// How an exchange routes. It prints as RabbitMQ spells it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ExchangeType {
    /// By patterns of routing keys.
    #[default]
    Topic,
    /// By whole routing keys.
    Direct,
    /// To every queue.
    Fanout,
    /// By the values of headers.
    Headers,
}

impl fmt::Display for ExchangeType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A `consume` entry's settings on RabbitMQ, where it is a queue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RabbitMqConsume {
    /// The queue's binding keys, which override the Topic's `routingKey`. On a `topic` exchange,
    /// `*` matches one word and `#` any number.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(
        length(max = 100),
        inner(length(max = 255), regex(pattern = r"^[A-Za-z0-9._:/@= *#-]+$"))
    )]
    pub routing_keys: Vec<String>,
    /// On a `headers` exchange, the header values that a message must all have. If empty, the queue
    /// receives every message.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// `Quorum` or `Classic`. If unset, a new queue is `Quorum` and an existing queue keeps its
    /// type. If the queue exists with the other type, the Subscription is `Stalled`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_type: Option<QueueType>,
}

/// A RabbitMQ queue type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
// Otherwise kube replaces an optional field's own description with the line above.
#[schemars(description = "")]
pub enum QueueType {
    /// Replicated across several nodes.
    #[default]
    Quorum,
    /// On one node.
    Classic,
}

/// A binding of a queue to an exchange.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    /// The exchange.
    pub exchange: String,
    /// A routing key, or a pattern of them.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub key: String,
    /// What a `headers` exchange matches.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub arguments: BTreeMap<String, String>,
}

impl RabbitMqConsume {
    /// The bindings of the queue to `exchange`, whose settings are `topic`.
    pub fn bindings(&self, exchange: &str, topic: &RabbitMqTopic) -> Vec<Binding> {
        let mut arguments = self.headers.clone();
        let default_key = match (topic.exchange_type, &topic.routing_key) {
            (ExchangeType::Topic | ExchangeType::Direct, Some(key)) => key,
            (ExchangeType::Topic, None) => "#",
            (ExchangeType::Direct | ExchangeType::Fanout, _) => "",
            (ExchangeType::Headers, _) => {
                arguments.insert("x-match".to_owned(), "all".to_owned());
                ""
            }
        };
        let keys = self.routing_keys.iter().map(String::as_str);
        keys.chain(self.routing_keys.is_empty().then_some(default_key))
            .map(|key| Binding {
                exchange: exchange.to_owned(),
                key: key.to_owned(),
                arguments: arguments.clone(),
            })
            .collect()
    }
}
