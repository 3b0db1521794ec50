//! The `origin` field of the Topics and Subscriptions that callers create over REST.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Access, NAME_PATTERN};

/// Metadata that callers attach to a topic or an API key. Weir only stores it.
pub type Properties = BTreeMap<String, String>;

/// Marks a Topic that was created over REST, and lists which of the endpoint's callers may use it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TopicOrigin {
    /// The ApiEndpoint, in this namespace.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub endpoint: String,
    /// The name that callers use for the topic.
    #[schemars(length(min = 1, max = 512))]
    pub name: String,
    /// Starts at 1, and grows each time a topic of this name is deleted and created again.
    #[schemars(range(min = 1, max = 2_147_483_647))]
    pub generation: i32,
    /// The Subscription that may use, change and delete the topic. If unset, every caller may.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub owner: Option<String>,
    /// The Subscriptions besides the owner that may write to it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1500), inner(length(max = 253)))]
    pub producers: Vec<String>,
    /// The Subscriptions besides the owner that may read it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1500), inner(length(max = 253)))]
    pub consumers: Vec<String>,
    /// Metadata from the caller, such as a description.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub properties: Properties,
}

impl TopicOrigin {
    /// The Subscriptions that have `access` besides the owner.
    pub fn members(&self, access: Access) -> &[String] {
        match access {
            Access::Produce => &self.producers,
            Access::Consume => &self.consumers,
        }
    }

    /// Whether the endpoint's caller `subscription` may change and delete the topic.
    pub(crate) fn may_manage(&self, subscription: &str) -> bool {
        self.owner.as_ref().is_none_or(|owner| owner == subscription)
    }

    /// Whether the endpoint's caller `subscription` has `access`.
    pub(crate) fn admits(&self, subscription: &str, access: Access) -> bool {
        self.may_manage(subscription)
            || self.members(access).iter().any(|name| name == subscription)
    }
}

/// Marks a Subscription that represents an API key created over REST. The key's secret is generated
/// in the same way as a broker password.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyOrigin {
    /// The ApiEndpoint that accepts the key, in this namespace.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub endpoint: String,
    /// The key's public id.
    #[schemars(length(min = 1, max = 64))]
    pub key_id: String,
    /// The Subscription that created the key, directly or through another key. The key is accepted
    /// only while this is listed in the endpoint's `subscriptions`.
    #[schemars(length(max = 253))]
    pub sponsor: String,
    /// Metadata from the caller, such as a description.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub properties: Properties,
}
