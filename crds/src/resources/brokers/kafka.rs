//! The fields that apply on Kafka.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{BrokerSpec, KafkaAwsIam, KafkaOAuth, kafka_client_config};
use crate::{Fault, resources::ensure};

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
    /// The SASL mechanism: `SCRAM-SHA-512`, `SCRAM-SHA-256`, `PLAIN`, or `OAUTHBEARER` with `oauth`
    /// or `awsIam`. Users that Weir creates always use SCRAM, with SHA-512 unless this is
    /// `SCRAM-SHA-256`.
    #[serde(default)]
    pub sasl_mechanism: SaslMechanism,
    /// Log in with OAuth 2 access tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oauth: Option<KafkaOAuth>,
    /// Log in to Amazon MSK with IAM. The Broker's and the Subscriptions' Secrets then hold an
    /// `accessKeyId`, a `secretAccessKey` and, for temporary keys, a `sessionToken`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aws_iam: Option<KafkaAwsIam>,
    /// Client settings under librdkafka's names, such as `compression.type: zstd`. Those that could
    /// break a guarantee of Weir's are refused.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub client_config: BTreeMap<String, Setting>,
    /// The cluster's `allow.everyone.if.no.acl.found`, whose value Kafka does not reveal. If unset,
    /// Weir assumes `true` unless Kafka shows that the cluster does not set it at all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow_everyone_if_no_acl_found: Option<bool>,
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
    /// Sends a token that expires. Use it only over TLS.
    #[serde(rename = "OAUTHBEARER")]
    OAuthBearer,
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
    /// Let Weir put the first ACL on this topic although it did not create it. On a cluster with
    /// `allow.everyone.if.no.acl.found=true`, that locks out every client without an ACL.
    #[serde(rename = "restrictAccess", default, skip_serializing_if = "std::ops::Not::not")]
    pub restrict_access: bool,
}

/// A `consume` entry's settings on Kafka.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KafkaConsume {
    /// Let Weir put the first ACL on a group that exists already. On a cluster with
    /// `allow.everyone.if.no.acl.found=true`, that locks out every member without an ACL.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub restrict_access: bool,
    /// How sidecars take part in the group, such as `group.protocol: consumer`. It replaces all
    /// such settings in the Broker's `kafka.clientConfig`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub client_config: BTreeMap<String, Setting>,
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
    /// `broker` is the spec that this is part of.
    pub(super) fn faults(&self, broker: &BrokerSpec) -> Vec<Fault> {
        let servers = self.bootstrap_servers.iter().enumerate();
        let servers = servers.filter(|(_, server)| !has_port(server)).map(|(index, server)| {
            Fault::invalid(
                format!("spec.kafka.bootstrapServers[{index}]"),
                format!("{server:?} needs a port from 1 to 65535, as in kafka:9092"),
            )
        });
        let config =
            kafka_client_config::faults(&self.client_config, None, "spec.kafka.clientConfig");
        servers.chain(config).chain(self.check_tokens(broker).err()).collect()
    }

    fn check_tokens(&self, broker: &BrokerSpec) -> Result<(), Fault> {
        let sources = usize::from(self.oauth.is_some()) + usize::from(self.aws_iam.is_some());
        ensure(
            sources == usize::from(self.sasl_mechanism == SaslMechanism::OAuthBearer),
            "spec.kafka.saslMechanism",
            "OAUTHBEARER goes with exactly one of oauth and awsIam; set it and one of them, or none",
        )?;
        ensure(
            self.aws_iam.is_none() || !broker.is_managed(),
            "spec.kafka.awsIam",
            "a listener for IAM takes no SCRAM users; set accessControl: Unmanaged",
        )?;
        self.oauth.as_ref().map_or(Ok(()), KafkaOAuth::check)
    }
}

impl KafkaConsume {
    /// `field` is that of its `consume` entry.
    pub(in crate::resources) fn faults(&self, field: &str) -> Vec<Fault> {
        let only = Some(kafka_client_config::Scope::GroupMembers);
        let field = format!("{field}.kafka.clientConfig");
        kafka_client_config::faults(&self.client_config, only, &field)
    }
}

fn has_port(server: &str) -> bool {
    server.rsplit_once(':').is_some_and(|(_, port)| port.parse::<std::num::NonZeroU16>().is_ok())
}
