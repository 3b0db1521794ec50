//! The `Broker` resource.

pub(crate) mod capabilities;
mod kafka;
pub(crate) mod kafka_client_config;
mod kafka_tokens;
mod mqtt;
mod rabbitmq;
mod secret_keys;
mod solace;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{kafka::*, kafka_tokens::*, mqtt::*, rabbitmq::*, secret_keys::*, solace::*};
use super::{NAME_PATTERN, Progress, Selector, Validate};
use crate::{BrokerType, Fault};

/// Where the broker is, how Weir logs in to it, and which namespaces may use it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "weir.dev",
    version = "v1",
    kind = "Broker",
    namespaced,
    category = "weir",
    status = "BrokerStatus",
    derive = "PartialEq",
    doc = "An existing message broker on which Weir manages topics and users.",
    printcolumn = r#"{"name": "Type", "type": "string", "jsonPath": ".status.type"}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Status", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "[has(self.kafka), has(self.rabbitmq), has(self.mqtt), has(self.solace), has(self.embedded)].exists_one(set, set)",
        "message": "set exactly one of kafka, rabbitmq, mqtt, solace and embedded",
    },
    {
        "rule": "has(self.kafka) == has(oldSelf.kafka) && has(self.rabbitmq) == has(oldSelf.rabbitmq) && has(self.mqtt) == has(oldSelf.mqtt) && has(self.solace) == has(oldSelf.solace) && has(self.embedded) == has(oldSelf.embedded)",
        "message": "a Broker's type cannot change; make a new Broker",
    },
    {
        "rule": "!has(self.accessControl) || self.accessControl != 'Managed' || has(self.adminSecretName)",
        "message": "accessControl: Managed needs adminSecretName, to create users with",
    },
    {
        "rule": "!has(self.clientSecretName) || !has(self.adminSecretName) || (has(self.accessControl) && self.accessControl == 'Unmanaged')",
        "message": "with adminSecretName, sidecars get users of their own; remove clientSecretName, or set accessControl: Unmanaged",
    },
    {
        "rule": "!has(self.embedded) || !(has(self.tls) || has(self.adminSecretName) || has(self.clientSecretName))",
        "message": "the embedded log has no connection to secure; remove tls, adminSecretName and clientSecretName",
    },
]))]
pub struct BrokerSpec {
    /// An Apache Kafka cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kafka: Option<KafkaBroker>,
    /// A virtual host of RabbitMQ.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rabbitmq: Option<RabbitMqBroker>,
    /// An MQTT 5 broker. `Managed` access needs Mosquitto with its dynamic security plugin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mqtt: Option<MqttBroker>,
    /// A Solace message VPN. Weir has been tested only against stand-ins, never against a real
    /// Solace broker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub solace: Option<SolaceBroker>,
    /// A durable log in the data folder of `weir dev`. It has no settings, and works only there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub embedded: Option<EmbeddedBroker>,
    /// Connect over TLS. `tls: {}` trusts the system's CA certificates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<BrokerTls>,
    /// A Secret in this namespace with the `username` and `password` that Weir uses to create
    /// topics and users. They never leave the operator.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub admin_secret_name: Option<String>,
    /// The keys of that Secret, where they have other names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_secret_keys: Option<LoginKeys>,
    /// A Secret in this namespace with the `username` and `password` that sidecars share when
    /// `accessControl` is `Unmanaged`, unless their Subscription has `brokerLogins`. Without
    /// `adminSecretName`, topics are created with it too.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub client_secret_name: Option<String>,
    /// The keys of that Secret, where they have other names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_secret_keys: Option<LoginKeys>,
    /// `Managed` gives each Subscription a broker user that can access only its topics. It is the
    /// default when `adminSecretName` is set. With `Unmanaged`, sidecars log in with
    /// `clientSecretName`, or without a login.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_control: Option<AccessControl>,
    /// The schema registry for the schemas of this Broker's Topics.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schema_registry: Option<super::SchemaRegistry>,
    /// A label selector for the other namespaces whose Topics may use this Broker. `{}` allows all.
    /// By default only the Broker's own namespace may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowed_namespaces: Option<Selector>,
    /// The prefix that other namespaces must give their topic and group names, so that they cannot
    /// access each other's data. `{namespace}` is replaced by their namespace. `""` requires no
    /// prefix.
    #[serde(default = "default_guest_prefix")]
    #[schemars(length(max = 100), regex(pattern = r"^([A-Za-z0-9._-]|\{namespace\})*$"))]
    pub guest_prefix: String,
}

fn default_guest_prefix() -> String {
    "{namespace}.".to_owned()
}

/// The embedded log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct EmbeddedBroker {}

/// TLS between Weir and a broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BrokerTls {
    /// A Secret in this namespace with the `ca.crt` to trust and, for mutual TLS, `tls.crt` and
    /// `tls.key`. Sidecars use the same client certificate as the operator, unless their
    /// Subscription has one in `brokerLogins`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub secret_name: Option<String>,
    /// A Secret in this namespace with the `ca.crt` to trust. That of `secretName` is then ignored.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub ca_secret_name: Option<String>,
    /// The keys of those Secrets, where they have other names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_keys: Option<TlsKeys>,
}

/// Who manages the broker's users and permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
// Otherwise kube replaces an optional field's own description with the line above.
#[schemars(description = "")]
pub enum AccessControl {
    /// Weir manages them.
    Managed,
    /// They are managed outside Weir.
    Unmanaged,
}

/// The broker's state, as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BrokerStatus {
    /// The conditions.
    #[serde(flatten)]
    pub progress: Progress,
    /// The broker type, such as `Kafka`.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub broker_type: Option<String>,
}

impl BrokerSpec {
    /// The broker type.
    pub fn broker_type(&self) -> BrokerType {
        match self {
            Self { kafka: Some(_), .. } => BrokerType::Kafka,
            Self { rabbitmq: Some(_), .. } => BrokerType::RabbitMq,
            Self { mqtt: Some(_), .. } => BrokerType::Mqtt,
            Self { solace: Some(_), .. } => BrokerType::Solace,
            _ => BrokerType::Embedded,
        }
    }

    /// The names of the Secrets that the spec uses, all in its own namespace.
    pub fn secret_names(&self) -> impl Iterator<Item = &str> {
        let tls = self.tls.iter().flat_map(|tls| [&tls.secret_name, &tls.ca_secret_name]);
        [&self.admin_secret_name, &self.client_secret_name]
            .into_iter()
            .chain(tls)
            .filter_map(Option::as_deref)
            .chain(self.schema_registry.iter().flat_map(super::SchemaRegistry::secret_names))
    }

    pub(crate) fn is_managed(&self) -> bool {
        self.admin_secret_name.is_some() && self.access_control != Some(AccessControl::Unmanaged)
    }
}

impl Validate for Broker {
    fn validate(&self) -> Vec<Fault> {
        let spec = &self.spec;
        let tls_keys = spec.tls.as_ref().and_then(|tls| Some((tls, tls.secret_keys.as_ref()?)));
        let unused_keys = [
            (
                "spec.adminSecretKeys",
                spec.admin_secret_keys.is_some() && spec.admin_secret_name.is_none(),
            ),
            (
                "spec.clientSecretKeys",
                spec.client_secret_keys.is_some() && spec.client_secret_name.is_none(),
            ),
            (
                "spec.tls.secretKeys",
                tls_keys.is_some_and(|(tls, keys)| {
                    tls.secret_name.is_none()
                        && (tls.ca_secret_name.is_none() || !super::is_default(&keys.client))
                }),
            ),
        ];
        let unused_keys = unused_keys.into_iter().filter(|(_, is_unused)| *is_unused);
        let kafka = spec.kafka.iter().flat_map(|kafka| kafka.faults(spec));
        unused_keys
            .map(|(field, _)| Fault::invalid(field, KEYS_WITHOUT_SECRET))
            .chain(kafka)
            .collect()
    }
}
