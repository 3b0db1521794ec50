//! The fields that apply on Kafka.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Fault;

/// How to reach a Kafka cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KafkaBroker {
    /// Some of the cluster's nodes, each as `host:port`.
    #[schemars(
        length(min = 1, max = 32),
        inner(
            length(max = 260),
            regex(pattern = r"^([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}$")
        )
    )]
    pub bootstrap_servers: Vec<String>,
    /// The SASL mechanism: `SCRAM-SHA-512`, `SCRAM-SHA-256` or `PLAIN`. Users that Weir creates
    /// always use SCRAM, with SHA-512 unless this is `SCRAM-SHA-256`.
    #[serde(default)]
    pub sasl_mechanism: SaslMechanism,
}

/// A SASL mechanism of Kafka.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum SaslMechanism {
    /// A challenge and response, with SHA-512.
    #[default]
    #[serde(rename = "SCRAM-SHA-512")]
    ScramSha512,
    /// A challenge and response, with SHA-256.
    #[serde(rename = "SCRAM-SHA-256")]
    ScramSha256,
    /// Sends the password unhashed. Use it only over TLS.
    #[serde(rename = "PLAIN")]
    Plain,
}

/// A topic's settings on Kafka.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KafkaTopic {
    /// The number of partitions, which limits how many replicas can consume at once. It can grow,
    /// which moves keys between partitions, but never shrink. Defaults to the broker's setting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100_000))]
    pub partitions: Option<i32>,
    /// The replication factor. It applies when the topic is created; an existing topic with fewer
    /// replicas is `Stalled`. Defaults to the broker's setting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 32_767))]
    pub replicas: Option<i32>,
    /// Kafka topic settings, such as `cleanup.policy: compact`. A setting that you remove returns
    /// to the broker's default. Settings that were never listed here are not touched.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub config: BTreeMap<String, Setting>,
}

/// The value of a broker's setting. Unlike `IntOrString`, it holds numbers past 32 bits.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Setting {
    /// A number.
    Number(serde_json::Number),
    /// Anything else.
    Text(String),
}

impl JsonSchema for Setting {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Setting".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"x-kubernetes-int-or-string": true})
    }
}

impl std::fmt::Display for Setting {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl KafkaBroker {
    pub(super) fn faults(&self) -> impl Iterator<Item = Fault> {
        let servers = self.bootstrap_servers.iter().enumerate();
        servers.filter(|(_, server)| !has_port(server)).map(|(index, server)| {
            Fault::invalid(
                format!("spec.kafka.bootstrapServers[{index}]"),
                format!("{server:?} needs a port from 1 to 65535, as in kafka:9092"),
            )
        })
    }
}

fn has_port(server: &str) -> bool {
    server.rsplit_once(':').is_some_and(|(_, port)| port.parse::<std::num::NonZeroU16>().is_ok())
}
