//! Topics, ACLs and API keys that the callers of an ApiEndpoint create over REST.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Fault, HumanDuration, Id,
    resources::{ApiEndpoint, BrokerRef},
};

/// The label on a resource that was created over REST. Its value is the name of the ApiEndpoint.
/// Callers can change only resources with this label.
pub const ENDPOINT_LABEL: &str = "weir.dev/endpoint";

/// The longest value of a label.
const MAX_ENDPOINT_NAME: usize = 63;
/// Each caller may use each topic, and a sidecar's configuration must hold all of that.
const MAX_GRANTS: usize = 20_000;

/// Where topics that callers create are placed, and how many there may be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Provisioning {
    /// The Broker of new topics.
    pub broker_ref: BrokerRef,
    /// The most topics created by callers that may exist at once.
    #[serde(default = "default_max_topics")]
    #[schemars(range(min = 0, max = 500))]
    pub max_topics: i32,
    /// The most partitions that a caller may ask for.
    #[serde(default = "default_max_partitions")]
    #[schemars(range(min = 1, max = 1000))]
    pub max_partitions: i32,
    /// The most API keys created by callers that may exist at once.
    #[serde(default = "default_max_keys")]
    #[schemars(range(min = 0, max = 500))]
    pub max_keys: i32,
    /// The default `retention` of a new topic.
    #[serde(default = "default_retention")]
    pub retention: HumanDuration,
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

fn default_retention() -> HumanDuration {
    HumanDuration::seconds(7 * 86_400)
}

impl Provisioning {
    /// The Broker that `brokerRef` names, for an endpoint in the namespace `home`.
    pub(crate) fn broker(&self, home: &str) -> Id {
        Id::new(self.broker_ref.namespace.as_deref().unwrap_or(home), &self.broker_ref.name)
    }

    /// The checks that the schema cannot express. `endpoint` has these settings.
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

/// A topic that was created and then deleted over REST.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DeletedTopic {
    /// The name that callers used.
    pub name: String,
    /// Its last generation.
    pub generation: i32,
}
