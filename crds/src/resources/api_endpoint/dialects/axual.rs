//! The settings of the dialect `Axual`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Fault, HumanDuration, resources::MAX_ACK_TIMEOUT};

/// How the proxy's names map to Weir's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AxualSettings {
    /// Maps each Axual environment to a namespace. If empty, the only environment has the name of
    /// the endpoint's namespace.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub environments: BTreeMap<String, String>,
    /// The pattern of a stream's Topic name, or of its topic name on the broker, such as
    /// `acme-main-{environment}-{topic}`. It is `{topic}` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 100), regex(pattern = r"^([A-Za-z0-9._-]|\{(environment|topic)\})+$"))]
    pub topic_pattern: Option<String>,
    /// The pattern of an application's group name, such as `acme-main-{environment}-{group}`. It is
    /// `{group}` by default. If the result equals the `group` of the caller's `consume` entry, the
    /// application reads in that group. Otherwise the result is used as a client id of that entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 100), regex(pattern = r"^([A-Za-z0-9._-]|\{(environment|group)\})+$"))]
    pub group_pattern: Option<String>,
    /// The cluster name in responses. Defaults to the endpoint's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub cluster: Option<String>,
    /// How long a producer or consumer instance (one UUID) lives after its last call; 6m by
    /// default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_timeout: Option<HumanDuration>,
    /// How many producers, and how many consumers, each Subscription may have in a pod; 1000 by
    /// default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100_000))]
    pub max_instances: Option<i32>,
}

impl AxualSettings {
    /// `idleTimeout`, with its default filled in.
    pub fn idle(&self) -> HumanDuration {
        self.idle_timeout.unwrap_or(HumanDuration::seconds(6 * 60))
    }

    /// The first fault. Its field is relative to `spec`.
    pub(super) fn check(&self) -> Result<(), Fault> {
        if self.idle().get().is_zero() || self.idle() > MAX_ACK_TIMEOUT {
            let message = format!("give 1ms to {MAX_ACK_TIMEOUT}");
            return Err(Fault::invalid("axual.idleTimeout", message));
        }
        for (field, pattern, placeholder) in [
            ("axual.topicPattern", &self.topic_pattern, "{topic}"),
            ("axual.groupPattern", &self.group_pattern, "{group}"),
        ] {
            if pattern.as_ref().is_some_and(|pattern| !pattern.contains(placeholder)) {
                return Err(Fault::invalid(field, format!("put {placeholder} in the pattern")));
            }
        }
        Ok(())
    }
}
