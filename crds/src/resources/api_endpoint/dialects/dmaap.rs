//! The settings of the dialect `DMaaP`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Fault, HumanDuration,
    resources::{ApiEndpointSpec, ensure, is_default},
};

/// Options of the Message Router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DmaapSettings {
    /// Create a missing topic on the first publish, open to every caller. This needs
    /// `provisioning`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub create_on_publish: bool,
    /// Apply a poll's `filter`, so that its group never gets the messages which do not match.
    /// Otherwise the parameter is ignored, as ONAP's server ignores it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub filters: bool,
    /// Add transaction ids on every topic, not only on those created with `transactionEnabled`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub transaction_ids: bool,
    /// A consumer with more empty polls per minute, averaged over five minutes, gets 429. 0 means
    /// no limit.
    #[serde(default = "default_max_empty_polls")]
    #[schemars(range(min = 0, max = 1_000_000))]
    pub max_empty_polls_per_minute: i32,
    /// How far the date of a signed request may be from now. A signature covers only its date, so
    /// an eavesdropper can replay it for this long.
    #[serde(default = "default_signature_leeway")]
    pub signature_leeway: HumanDuration,
}

fn default_max_empty_polls() -> i32 {
    10
}

fn default_signature_leeway() -> HumanDuration {
    HumanDuration::seconds(600)
}

impl Default for DmaapSettings {
    fn default() -> Self {
        Self {
            create_on_publish: false,
            filters: false,
            transaction_ids: false,
            max_empty_polls_per_minute: default_max_empty_polls(),
            signature_leeway: default_signature_leeway(),
        }
    }
}

impl DmaapSettings {
    pub(super) fn check(&self, spec: &ApiEndpointSpec) -> Result<(), Fault> {
        let message = "set spec.provisioning, which says where new topics are created";
        let is_valid = !self.create_on_publish || spec.provisioning.is_some();
        ensure(is_valid, "dmaap.createOnPublish", message)
    }
}
