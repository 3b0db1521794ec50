//! The sidecar configuration for Solace.

use serde::{Deserialize, Serialize};

use super::ConnectOptions;
use crate::config::sidecar::Server;

/// How to reach Solace.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SolaceConnection {
    /// The AMQP listener.
    #[serde(flatten)]
    pub entrance: ConnectOptions,
    /// The MQTT listener, which takes the same login.
    pub mqtt: Option<Server>,
    /// The management listener.
    pub semp_url: String,
    /// The message VPN.
    pub vpn: String,
    /// The client profile of the users that Weir creates.
    pub client_profile: String,
}
