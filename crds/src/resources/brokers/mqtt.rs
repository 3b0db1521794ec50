//! The fields that apply on MQTT.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::HumanDuration;

/// How to reach an MQTT 5 broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MqttBroker {
    /// The listener, as in `mqtt://mosquitto:1883`, or `mqtts://` for TLS.
    #[schemars(length(max = 300), regex(pattern = r"^mqtts?://[^@/]+/?$"))]
    pub url: String,
    /// How long the broker keeps the messages of a `consume` entry that nobody polls, such as `7d`.
    /// `Never` turns expiry off.
    #[serde(default)]
    pub session_expiry: SessionExpiry,
}

/// How long a session lasts while no client is connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum SessionExpiry {
    /// It never expires.
    Never,
    /// It expires after this time.
    #[serde(untagged)]
    After(HumanDuration),
}

impl Default for SessionExpiry {
    fn default() -> Self {
        Self::After(HumanDuration::seconds(24 * 3600))
    }
}

impl JsonSchema for SessionExpiry {
    fn schema_name() -> Cow<'static, str> {
        "SessionExpiry".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "pattern": format!("^Never$|{}", HumanDuration::PATTERN)})
    }
}

/// A `consume` entry's settings on MQTT, where it is a shared subscription.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct MqttConsume {
    /// Topic filters to subscribe to instead of the Topic's name, such as `sensors/+/heat` or
    /// `sensors/#` for the Topic `sensors`. Each must start with that name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 500), regex(pattern = r"^[^#*>]+(/#)?$")))]
    pub topic_filters: Vec<String>,
}

impl MqttConsume {
    /// The filters to subscribe with, for the topic called `topic` on the broker.
    pub fn filters(&self, topic: &str) -> Vec<String> {
        if self.topic_filters.is_empty() { vec![topic.into()] } else { self.topic_filters.clone() }
    }
}
