//! The sidecar configuration for Kafka.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    Sensitive,
    config::sidecar::{Login, Tls},
    resources::{AwsIdentity, KafkaOAuth, SaslMechanism, is_default},
};

/// How to reach Kafka.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct KafkaConnection {
    /// Nodes, as `host:port`.
    pub bootstrap_servers: Vec<String>,
    /// The SASL mechanism used to send `login`, or the tokens.
    pub sasl_mechanism: SaslMechanism,
    /// `None` on a listener without SASL, and with `tokens`.
    pub login: Option<Login>,
    /// `None` on a listener without TLS.
    pub tls: Option<Tls>,
    /// Where the tokens for `OAUTHBEARER` come from.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tokens: Option<Box<KafkaTokens>>,
    /// librdkafka's settings for every client.
    #[serde(default, skip_serializing_if = "is_default")]
    pub client_config: BTreeMap<String, String>,
    /// Its further settings for producers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub producer_config: BTreeMap<String, String>,
    /// The cluster's setting of this name, if the spec gives it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_everyone_if_no_acl_found: Option<bool>,
}

/// The one source of a client's tokens.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum KafkaTokens {
    /// OAuth 2 access tokens.
    #[serde(rename = "oauth")]
    OAuth {
        /// The Broker's settings.
        settings: KafkaOAuth,
        /// The client's id and secret. `None` means the pod's projected token.
        client: Option<Login>,
    },
    /// Amazon MSK's tokens, which are signed with AWS keys.
    AwsIam {
        /// The cluster's region.
        region: String,
        /// Where the keys come from.
        credentials: AwsCredentials,
    },
}

/// Where AWS keys come from.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum AwsCredentials {
    /// A Secret.
    Keys(AwsKeys),
    /// The pod's identity.
    Identity(AwsIdentity),
}

/// An access key of AWS.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AwsKeys {
    /// Its id.
    pub access_key_id: String,
    /// Its secret.
    pub secret_access_key: Sensitive,
    /// Only a temporary key has one.
    pub session_token: Option<Sensitive>,
}

/// How the sidecars of a `consume` entry take part in its group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct KafkaGroup {
    /// The spec names the group, so it may have members that are not Weir's.
    #[serde(skip_serializing_if = "is_default")]
    pub is_shared: bool,
    /// Whether Weir may put the first ACL on it.
    #[serde(skip_serializing_if = "is_default")]
    pub restrict_access: bool,
    /// librdkafka's further settings for its members.
    #[serde(skip_serializing_if = "is_default")]
    pub member_config: BTreeMap<String, String>,
}

impl KafkaConnection {
    /// Whether it logs in as the pod that it is used in, with nothing from a Secret.
    pub fn uses_workload_identity(&self) -> bool {
        matches!(
            self.tokens.as_deref(),
            Some(
                KafkaTokens::OAuth { client: None, .. }
                    | KafkaTokens::AwsIam { credentials: AwsCredentials::Identity(_), .. }
            )
        )
    }
}
