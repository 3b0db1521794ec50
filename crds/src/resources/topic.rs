//! The `Topic` resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Access, KafkaTopic, NAME_ON_BROKER_PATTERN, NAME_PATTERN, NAMESPACE_PATTERN, Owned, Progress,
    RabbitMqTopic, SolaceTopic, Validate,
};
use crate::{Fault, HumanDuration, Id};

/// Which broker holds the topic, how it keeps messages, and which other namespaces may use it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "weir.dev",
    version = "v1",
    kind = "Topic",
    namespaced,
    category = "weir",
    status = "TopicStatus",
    derive = "PartialEq",
    doc = "A named stream of messages on a Broker.",
    printcolumn = r#"{"name": "Broker", "type": "string", "jsonPath": ".spec.brokerRef.name"}"#,
    printcolumn = r#"{"name": "Topic Name", "type": "string", "jsonPath": ".status.topicName", "priority": 1}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Status", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "has(self.topicName) ? has(oldSelf.topicName) && self.topicName == oldSelf.topicName : !has(oldSelf.topicName)",
        "message": "topicName cannot change, since the messages would stay behind; create a new Topic",
    },
    {
        "rule": "self.brokerRef == oldSelf.brokerRef",
        "message": "brokerRef cannot change, since the messages would stay behind; create a new Topic",
    },
    {
        "rule": "!has(self.retention) || !has(self.kafka) || !has(self.kafka.config) || !('retention.ms' in self.kafka.config)",
        "message": "retention and kafka.config['retention.ms'] set the same thing; keep one",
    },
]))]
pub struct TopicSpec {
    /// The Broker that holds the topic. It cannot change.
    pub broker_ref: BrokerRef,
    /// The name on the broker, which cannot change. An existing topic of that name is adopted with
    /// its data. By default it is `metadata.name`, with the `guestPrefix` in front if the Broker is
    /// in another namespace. On MQTT and Solace it may have levels, as in `shop/orders`, and then
    /// includes the topics beneath it. A level `+`, as in `+/telemetry`, stands for any one level.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 249), regex(pattern = NAME_ON_BROKER_PATTERN))]
    pub topic_name: Option<String>,
    /// On MQTT and Solace, the topics beneath `topicName` that producers may publish to, such as
    /// `+/cmd` for `devices/42/cmd` beneath `devices`. `+` is any one level, and a last `#` is all
    /// further levels. By default producers may publish only to `topicName` itself. With subtopics, a
    /// `consume` entry that lists no filters reads all topics beneath it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(
        length(max = 100),
        inner(length(max = 200), regex(pattern = r"^(#|[^/#*>][^#*>]*(/#)?)$"))
    )]
    pub subtopics: Vec<String>,
    /// How long a message is kept, read or not, such as `90m` or `7d`. If unset, the broker's own
    /// setting applies, and the embedded log keeps everything.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retention: Option<HumanDuration>,
    /// The schemas of keys and bodies. A message that does not match is rejected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schema: Option<super::TopicSchemas>,
    /// What deleting this resource does: `Retain` leaves the topic and its messages on the broker,
    /// and `Delete` removes them permanently.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// Settings that apply when the Broker is Kafka. Other brokers ignore them, so the same Topic
    /// works on a laptop and in production.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kafka: Option<KafkaTopic>,
    /// Settings that apply when the Broker is RabbitMQ. Other brokers ignore them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rabbitmq: Option<RabbitMqTopic>,
    /// Settings that apply when the Broker is Solace. Other brokers ignore them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub solace: Option<SolaceTopic>,
    /// On RabbitMQ and MQTT, accept a message that is routed to no queue or subscriber, which the
    /// broker then drops. By default it is rejected with 503.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_unroutable: bool,
    /// The other namespaces whose Subscriptions may use this topic, which they call
    /// `namespace/name`. The Topic's own namespace needs no grant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub grants: Vec<Grant>,
    /// Set by Weir on a Topic that a caller created over REST. It says which callers may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<super::TopicOrigin>,
}

/// Names a Broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BrokerRef {
    /// The Broker's name.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub name: String,
    /// The Broker's namespace, if it differs from this resource's. For a Topic, the Broker's
    /// `allowedNamespaces` must select the Topic's namespace.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), regex(pattern = NAMESPACE_PATTERN))]
    pub namespace: Option<String>,
}

/// What happens to the data when its resource is deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    /// It stays on the broker.
    #[default]
    Retain,
    /// It is removed.
    Delete,
}

/// Access for one other namespace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Grant {
    /// The namespace whose Subscriptions may use the topic.
    #[schemars(length(max = 63), regex(pattern = NAMESPACE_PATTERN))]
    pub namespace: String,
    /// What they may do: `Produce`, `Consume` or both.
    #[schemars(length(min = 1, max = 2))]
    pub access: Vec<Access>,
}

/// The topic's state, as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TopicStatus {
    /// The conditions.
    #[serde(flatten)]
    pub progress: Progress,
    /// The name on the broker. Once set it stays the same, even if the Broker's `guestPrefix`
    /// changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topic_name: Option<String>,
    /// What Weir created or set on the broker for this Topic.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inventory: Vec<Owned>,
}

impl Topic {
    /// The Broker that `brokerRef` names.
    pub fn broker(&self) -> Id {
        let BrokerRef { name, namespace } = &self.spec.broker_ref;
        Id::new(namespace.clone().unwrap_or_else(|| Id::of(self).namespace), name)
    }
}

impl Validate for Topic {
    fn validate(&self) -> Vec<Fault> {
        let schemas = self.spec.schema.iter();
        let mut faults: Vec<_> = schemas.flat_map(super::TopicSchemas::faults).collect();
        if self.spec.retention.is_some_and(|retention| retention.get().is_zero()) {
            faults.push(Fault::invalid(
                "spec.retention",
                "a retention of zero would drop every message; give a longer one, or leave it out",
            ));
        }
        if let Some(name) = self.spec.topic_name.as_deref().filter(|name| is_reserved(name)) {
            faults.push(Fault::invalid(
                "spec.topicName",
                format!("{name:?} is reserved for the broker's own use; choose another name"),
            ));
        }
        faults
    }
}

/// Whether brokers, or the services beside them, keep their own state under this name.
pub(crate) fn is_reserved(name: &str) -> bool {
    matches!(name, "." | ".." | "_schemas")
        || ["__", "_confluent"].iter().any(|prefix| name.starts_with(prefix))
        || (name.starts_with("amq.") && !RabbitMqTopic::is_predeclared(name))
}
