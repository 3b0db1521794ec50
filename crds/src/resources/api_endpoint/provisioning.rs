//! Topics, ACLs and keys that the callers of an ApiEndpoint make over REST.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Fault, Id, Span,
    resources::{Access, ApiEndpoint, BrokerRef, NAME_PATTERN},
};

/// The label of a resource that was made over REST. Its value is the name of the ApiEndpoint, whose
/// callers can change no resource without it.
pub const ENDPOINT_LABEL: &str = "weir.dev/endpoint";

/// The longest value of a label.
const MAX_ENDPOINT_NAME: usize = 63;
/// Each caller may use each topic, and a sidecar's configuration must hold all of that.
const MAX_GRANTS: usize = 20_000;

/// What callers have said about a topic or a key. Weir only keeps it.
pub type Properties = BTreeMap<String, String>;

/// Where the topics go that callers create, and how many there may be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Provisioning {
    /// The Broker of new topics.
    pub broker_ref: BrokerRef,
    /// How many topics callers may have made at one time.
    #[serde(default = "default_max_topics")]
    #[schemars(range(min = 0, max = 500))]
    pub max_topics: i32,
    /// The most partitions that a caller may ask for.
    #[serde(default = "default_max_partitions")]
    #[schemars(range(min = 1, max = 1000))]
    pub max_partitions: i32,
    /// How many API keys callers may have made at one time.
    #[serde(default = "default_max_keys")]
    #[schemars(range(min = 0, max = 500))]
    pub max_keys: i32,
    /// The `retention` of a topic whose caller names none.
    #[serde(default = "default_retention")]
    pub retention: Span,
}

fn default_max_topics() -> i32 {
    100
}

fn default_max_partitions() -> i32 {
    16
}

fn default_max_keys() -> i32 {
    50
}

fn default_retention() -> Span {
    Span::seconds(7 * 86_400)
}

impl Provisioning {
    /// The Broker that `brokerRef` names, for an endpoint in the namespace `home`.
    pub(crate) fn broker(&self, home: &str) -> Id {
        Id::new(self.broker_ref.namespace.as_deref().unwrap_or(home), &self.broker_ref.name)
    }

    /// What the schema cannot state. `endpoint` is the one that has these settings.
    pub(super) fn check(&self, endpoint: &ApiEndpoint) -> Result<(), Fault> {
        let count = |limit: i32| usize::try_from(limit).unwrap_or_default();
        let (name, spec) = (Id::of(endpoint).name, &endpoint.spec);
        let (field, cause) = if !spec.dialect.manages_topics() {
            ("spec.provisioning", "only DMaaP and CDAP have calls that create topics".to_owned())
        } else if name.len() > MAX_ENDPOINT_NAME || name.contains('.') {
            let limit = format!("no dots, and {MAX_ENDPOINT_NAME} characters at most");
            ("metadata.name", format!("the names of its topics start with this; use {limit}"))
        } else if self.retention.get().is_zero() {
            ("spec.provisioning.retention", "zero would drop every message; give more".to_owned())
        } else if count(self.max_topics) * (count(self.max_keys) + spec.subscriptions.len())
            > MAX_GRANTS
        {
            let product = "maxTopics times the sum of maxKeys and subscriptions";
            ("spec.provisioning.maxTopics", format!("{product} is over {MAX_GRANTS}; lower one"))
        } else {
            return Ok(());
        };
        Err(Fault::invalid(field, cause))
    }
}

/// Marks a Topic that a caller made over REST, and says which of the endpoint's callers may use it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TopicOrigin {
    /// The ApiEndpoint, in this namespace.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub endpoint: String,
    /// What its callers call the topic.
    #[schemars(length(min = 1, max = 512))]
    pub name: String,
    /// 1, and one more each time that a topic of this name was deleted and made again.
    #[schemars(range(min = 1, max = 2_147_483_647))]
    pub generation: i32,
    /// The Subscription that may use, change and delete it. Without one, every caller may.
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
    /// What the caller has said about it, such as a description.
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
    pub(crate) fn obeys(&self, subscription: &str) -> bool {
        self.owner.as_ref().is_none_or(|owner| owner == subscription)
    }

    /// Whether the endpoint's caller `subscription` has `access`.
    pub(crate) fn admits(&self, subscription: &str, access: Access) -> bool {
        self.obeys(subscription) || self.members(access).iter().any(|name| name == subscription)
    }
}

/// Marks a Subscription that stands for an API key which a caller made over REST. The key's secret
/// is generated as a broker's password is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyOrigin {
    /// The ApiEndpoint that admits the key, in this namespace.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub endpoint: String,
    /// What callers call the key.
    #[schemars(length(min = 1, max = 64))]
    pub key_id: String,
    /// The caller that made the key, or the key that made it. The key is admitted only while this
    /// is among the endpoint's `subscriptions`.
    #[schemars(length(max = 253))]
    pub sponsor: String,
    /// What the caller has said about it, such as a description.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub properties: Properties,
}

/// A topic that was made and deleted over REST.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DeletedTopic {
    /// What callers called it.
    pub name: String,
    /// Its last generation.
    pub generation: i32,
}
