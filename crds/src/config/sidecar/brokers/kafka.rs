//! The sidecar configuration for Kafka.

use serde::{Deserialize, Serialize};

use crate::{
    config::sidecar::{Login, Tls},
    resources::SaslMechanism,
};

/// How to reach Kafka.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KafkaConnection {
    /// Nodes, as `host:port`.
    pub bootstrap_servers: Vec<String>,
    /// The SASL mechanism used to send `login`.
    pub sasl_mechanism: SaslMechanism,
    /// `None` on a listener without SASL.
    pub login: Option<Login>,
    /// `None` on a listener without TLS.
    pub tls: Option<Tls>,
}
