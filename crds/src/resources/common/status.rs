//! The status fields that the resources share.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The state of a resource, in the form that kstatus, Flux and `kubectl wait` read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    /// The `metadata.generation` that the conditions describe; -1 until the operator has seen the
    /// resource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready` is true once the broker matches the spec. `Reconciling` is present while the
    /// operator waits or retries, and `Stalled` when only a change to the spec can help. `Warning`
    /// is present while the spec works but may do harm, such as to other clients of the broker.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The last spec that the operator accepted, as JSON. It stays in effect while the resource is
    /// paused, and while a newer spec is refused by Weir or by the broker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accepted_spec: Option<String>,
}

/// Something that Weir created or set on a broker. Weir removes only what is recorded like this.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Owned {
    /// The Broker that holds it, as `namespace/name`.
    pub broker: String,
    /// What it is, such as `Topic`, `TopicSetting`, `User` or `Acl`.
    pub kind: String,
    /// Its name on the broker.
    pub name: String,
    /// Further data needed to find it again, or to detect that it changed.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub detail: String,
}
