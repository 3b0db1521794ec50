//! The sidecar configuration for MQTT.

use serde::{Deserialize, Serialize};

use super::ConnectOptions;
use crate::resources::SessionExpiry;

/// How to reach an MQTT broker.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MqttConnection {
    /// The listener.
    #[serde(flatten)]
    pub entrance: ConnectOptions,
    /// How long a session lasts while no client is connected.
    pub session_expiry: SessionExpiry,
    /// Whether the broker is known to be Mosquitto, which keeps the messages of a subscription that
    /// has ended. Other brokers may delete them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_mosquitto: bool,
}
