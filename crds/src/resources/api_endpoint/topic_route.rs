//! The `produce` and `consume` fields of routes and backends.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Where and what to publish. In its templates `{name}` stands for a placeholder of the path, and
/// `{#…}` for a CEL expression over `request`, `message` and `subscription`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProduceRoute {
    /// A template of the Topic's name, as written in the callers' Subscriptions. The caller needs a
    /// grant for it.
    #[schemars(length(min = 1, max = 1024))]
    pub topic: String,
    /// A template of the message's key. Without it the caller's `Weir-Key` header is the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub key: Option<String>,
    /// A template of the routing key, which overrides the Topic's. Brokers without routing keys
    /// ignore it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub routing_key: Option<String>,
    /// Templates of headers for the message. They replace any that the caller gave.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
}

/// What to read.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ConsumeRoute {
    /// A template of the Topic's name, as written in the callers' Subscriptions. The caller needs a
    /// grant for it.
    #[schemars(length(min = 1, max = 1024))]
    pub topic: String,
    /// For the dialect `Gravitee`: a template of a routing key, which may contain `*` and `#`. Each
    /// key gets its own consumer, which receives the entry's messages that match the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub routing_key: Option<String>,
}
