//! The two ways to log in to Kafka with a token.
//!
//! A spec names no file and no address to which a pod's own identity is read or exchanged for AWS
//! keys. Those come from the process's environment, which only the pod's author sets.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Fault,
    resources::{HTTP_URL_PATTERN, ensure, url_fault},
};

/// Where OAuth 2 access tokens come from.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KafkaOAuth {
    /// The token endpoint. The Broker's and the Subscriptions' Secrets then hold a `clientId` and a
    /// `clientSecret`, for the client credentials grant.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), regex(pattern = HTTP_URL_PATTERN))]
    pub token_url: Option<String>,
    /// The scopes to ask `tokenUrl` for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256)))]
    pub scopes: Vec<String>,
    /// The CA certificates for `tokenUrl`, in PEM. Defaults to the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65_536))]
    pub ca: Option<String>,
    /// An operator or a sidecar that is given no Secret logs in with its pod's projected service
    /// account token.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub projected_token: bool,
    /// Exchange the projected token at `tokenUrl`, as the assertion of this client, as Entra
    /// requires. If unset, Kafka gets the projected token itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub assertion_client_id: Option<String>,
    /// SASL extensions, such as Confluent Cloud's `logicalCluster` and `identityPoolId`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub extensions: BTreeMap<String, String>,
}

/// How to log in to Amazon MSK with IAM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KafkaAwsIam {
    /// The cluster's region, such as `eu-west-1`.
    #[schemars(length(max = 32), regex(pattern = r"^[a-z]+(-[a-z]+)+-[0-9]+$"))]
    pub region: String,
    /// Where an operator or a sidecar that is given no Secret gets its keys: `WebIdentity` (IAM
    /// roles for service accounts) or `PodIdentity` (EKS Pod Identity). No other source is tried.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<AwsIdentity>,
}

/// How a pod gets temporary keys from AWS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
// Otherwise kube replaces an optional field's own description with the line above.
#[schemars(description = "")]
pub enum AwsIdentity {
    /// From STS, for its service account token.
    WebIdentity,
    /// From the EKS Pod Identity agent.
    PodIdentity,
}

impl KafkaOAuth {
    pub(super) fn check(&self) -> Result<(), Fault> {
        const URL: &str = "spec.kafka.oauth.tokenUrl";
        if let Some(cause) = self.token_url.as_deref().and_then(url_fault) {
            return Err(Fault::invalid(URL, cause));
        }
        let has_url = self.token_url.is_some();
        ensure(has_url || self.projected_token, URL, "set this, or projectedToken: true")?;
        ensure(
            has_url || (self.scopes.is_empty() && self.ca.is_none()),
            URL,
            "scopes and ca apply to the token endpoint; set it, or remove them",
        )?;
        ensure(
            self.assertion_client_id.is_none() || (has_url && self.projected_token),
            "spec.kafka.oauth.assertionClientId",
            "this needs tokenUrl and projectedToken: true",
        )?;
        // The syntax of RFC 7628.
        for (name, value) in &self.extensions {
            let is_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphabetic());
            let is_text = value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic());
            ensure(
                is_name && name != "auth" && is_text,
                "spec.kafka.oauth.extensions",
                &format!(
                    "{name:?} cannot be sent; give it a name of letters only, other than auth, and \
                     a value of printable ASCII"
                ),
            )?;
        }
        Ok(())
    }
}
