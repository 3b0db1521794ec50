//! The fields that apply on Solace.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How to reach a message VPN of a Solace broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SolaceBroker {
    /// The VPN's AMQP 1.0 listener, as in `amqp://solace:5672`, or `amqps://` for TLS.
    #[schemars(length(max = 300), regex(pattern = r"^amqps?://[^@/]+/?$"))]
    pub amqp_url: String,
    /// The VPN's MQTT listener, as in `mqtt://solace:1883`. Only `qos: None` and retained messages
    /// need it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300), regex(pattern = r"^mqtts?://[^@/]+/?$"))]
    pub mqtt_url: Option<String>,
    /// The management listener, as in `http://solace:8080`. Only the operator calls it.
    #[schemars(length(max = 600), regex(pattern = r"^https?://[^@]+$"))]
    pub semp_url: String,
    /// The message VPN that the listeners belong to. It must exist.
    #[serde(default = "default_name")]
    #[schemars(length(max = 32), regex(pattern = r"^[^*?]+$"))]
    pub vpn: String,
    /// The client profile of the users that Weir creates. It must allow guaranteed sending and
    /// receiving, and shared subscriptions for `qos: None`.
    #[serde(default = "default_name")]
    #[schemars(length(max = 32), regex(pattern = r"^#?[A-Za-z0-9_-]+$"))]
    pub client_profile: String,
}

fn default_name() -> String {
    "default".to_owned()
}

/// A topic's settings on Solace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SolaceTopic {
    /// With `Persistent`, a produce succeeds once the broker has stored the message. With `Direct`,
    /// it succeeds once the message is sent, so it may be lost; the response is 429 while 10 other
    /// messages wait to be sent.
    #[serde(default)]
    pub delivery_mode: DeliveryMode,
    /// The largest message, in bytes, that the topic's queues accept. Defaults to the broker's
    /// setting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1024, max = 30_000_000))]
    pub max_message_size: Option<i32>,
}

/// How a message is published on Solace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum DeliveryMode {
    /// Stored and confirmed.
    #[default]
    Persistent,
    /// Neither stored nor confirmed.
    Direct,
}

/// A `consume` entry's settings on Solace, where it is a queue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SolaceConsume {
    /// Topic subscriptions to use instead of the Topic's name, such as `shop/*/paid` or `shop/>`
    /// for the Topic `shop`. Each must start with that name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 250), regex(pattern = r"^[^#+>]+(/>)?$")))]
    pub topic_subscriptions: Vec<String>,
}

impl SolaceConsume {
    /// The subscriptions, for the topic called `topic` on the broker.
    pub fn subscriptions(&self, topic: &str) -> Vec<String> {
        let own = &self.topic_subscriptions;
        if own.is_empty() { vec![topic.replace('+', "*")] } else { own.clone() }
    }

    /// The subscriptions as MQTT filters. A level such as `eu*` has no equivalent, and `resolve`
    /// rejects it.
    pub fn mqtt_filters(&self, topic: &str) -> Vec<String> {
        let translate = |smf: String| smf.replace('*', "+").replace('>', "+/#");
        self.subscriptions(topic).into_iter().map(translate).collect()
    }
}
