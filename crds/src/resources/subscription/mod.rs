//! The `Subscription` resource.

mod broker_logins;
mod clients;
mod gravitee;
mod push;
mod retry;

use std::collections::BTreeSet;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{
    broker_logins::{BrokerLogin, ClientCertificate},
    clients::*,
    gravitee::*,
    push::*,
    retry::*,
};
use super::{
    MqttConsume, NAME_ON_BROKER_PATTERN, NAME_PATTERN, Owned, Progress, RabbitMqConsume,
    SolaceConsume, TOPIC_REFERENCE_PATTERN, Validate,
};
use crate::{Fault, HumanDuration, Id};

/// Who the client is, and which topics it may write and read.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "weir.dev",
    version = "v1",
    kind = "Subscription",
    namespaced,
    category = "weir",
    status = "SubscriptionStatus",
    derive = "PartialEq",
    doc = "One client of Weir: who it is and what it may do.",
    printcolumn = r#"{"name": "Service Account", "type": "string", "jsonPath": ".spec.serviceAccountName"}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Status", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
pub struct SubscriptionSpec {
    /// Pods of this namespace that run as this service account act as this client on port 7420.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub service_account_name: Option<String>,
    /// The credentials that authenticate this client on an exposed ApiEndpoint.
    #[serde(default, skip_serializing_if = "super::is_default")]
    pub credentials: super::Credentials,
    /// The client's own logins, for Brokers on which Weir does not create its users.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub broker_logins: Vec<BrokerLogin>,
    /// Keep the names that Gravitee gave this client on its brokers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gravitee: Option<GraviteeSubscription>,
    /// The topics that the client may write to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub produce: Vec<Produce>,
    /// The topics that the client reads. Its replicas share the messages of each.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub consume: Vec<Consume>,
    /// Set by Weir on a Subscription that represents an API key created over REST.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<super::KeyOrigin>,
}

/// A topic to write to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Produce {
    /// The Topic: `name` in this namespace, or `namespace/name` in one that grants `Produce`.
    #[schemars(length(max = 317), regex(pattern = TOPIC_REFERENCE_PATTERN))]
    pub topic: String,
}

/// A topic to read, and how.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "!has(self.maxDeliveries) || has(self.deadLetterTopic)",
        "message": "maxDeliveries needs deadLetterTopic, so that nothing is dropped silently",
    },
]))]
pub struct Consume {
    /// The Topic: `name` in this namespace, or `namespace/name` in one that grants `Consume`.
    #[schemars(length(max = 317), regex(pattern = TOPIC_REFERENCE_PATTERN))]
    pub topic: String,
    /// Where to begin while no position is stored: `Earliest` is the oldest message kept, and
    /// `Latest` the first one published after this entry is provisioned.
    #[serde(default)]
    pub start_from: StartFrom,
    /// When a message counts as consumed. `AtLeastOnce`: when the client acknowledges it.
    /// `AtMostOnce`: before it is sent, so it never comes twice but may be lost. `Auto`: as it is
    /// sent, with the position stored soon after. `None`: as it is sent, with no position stored.
    #[serde(default)]
    pub qos: Qos,
    /// How long the client has to acknowledge a message before it is delivered again, up to 12h.
    #[serde(default = "default_ack_timeout")]
    pub ack_timeout: HumanDuration,
    /// How many times a message is delivered before it goes to `deadLetterTopic`; 5 by default. A
    /// delivery fails when it is nacked, or when its lease expires.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub max_deliveries: Option<i32>,
    /// The Topic for messages that cannot be delivered. It needs no `produce` entry, but a Topic in
    /// another namespace must grant `Produce`. If unset, messages are retried for ever.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 317), regex(pattern = TOPIC_REFERENCE_PATTERN))]
    pub dead_letter_topic: Option<String>,
    /// How long a failed message waits before it comes again. By default the first retry comes at
    /// once, and later ones back off from 1s to 1m. A nack's own `delay` takes precedence, and so do
    /// `push.backoff` and `push.maxBackoff` where they differ from their defaults.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<super::Retry>,
    /// The most messages that one replica holds, leased or fetched ahead. Below this limit it
    /// fetches about what its callers are taking. By default 2000 on a log, and 500 on a queue.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10_000))]
    pub prefetch: Option<i32>,
    /// With `Key`, a message waits until the previous message with the same key is settled; other
    /// keys are not held up. With `None`, a retried message may be overtaken.
    #[serde(default)]
    pub ordering: Ordering,
    /// A CEL expression over `message` and `subscription`, such as `message.json.total > 100`. If
    /// it is false, the message is acknowledged without being delivered. If it fails, the message
    /// goes to `deadLetterTopic`, or, if that is unset, is delivered with the header `weir-error`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048))]
    pub filter: Option<String>,
    /// Deliver messages by `POST` instead of waiting for polls.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub push: Option<super::Push>,
    /// The limits on consumers that callers name with `Weir-Client-Id`, each of which gets every
    /// message. By default there may be 100, and each is kept for 7 days after its last poll.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clients: Option<super::Clients>,
    /// An existing consumer group or queue to use instead of one that Weir names. On a Broker in
    /// another namespace it must start with the `guestPrefix`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 200), regex(pattern = NAME_ON_BROKER_PATTERN))]
    pub group: Option<String>,
    /// Settings that apply when the Broker is Kafka. Other brokers ignore them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kafka: Option<super::KafkaConsume>,
    /// Settings that apply when the Broker is RabbitMQ. Other brokers ignore them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rabbitmq: Option<RabbitMqConsume>,
    /// Settings that apply when the Broker is MQTT. Other brokers ignore them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mqtt: Option<MqttConsume>,
    /// Settings that apply when the Broker is Solace. Other brokers ignore them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub solace: Option<SolaceConsume>,
}

impl Consume {
    /// An entry for `topic` with the default settings.
    pub(crate) fn of(topic: String) -> Self {
        Self {
            topic,
            start_from: StartFrom::default(),
            qos: Qos::default(),
            ack_timeout: default_ack_timeout(),
            max_deliveries: None,
            dead_letter_topic: None,
            retry: None,
            prefetch: None,
            ordering: Ordering::default(),
            filter: None,
            push: None,
            clients: None,
            group: None,
            kafka: None,
            rabbitmq: None,
            mqtt: None,
            solace: None,
        }
    }
}

fn default_ack_timeout() -> HumanDuration {
    HumanDuration::seconds(30)
}

/// What a `filter` may use.
pub const FILTER_VARIABLES: &[&str] = &["message", "subscription"];

/// The longest single lease or delay.
pub const MAX_ACK_TIMEOUT: HumanDuration = HumanDuration::seconds(12 * 3600);

/// Where a consumer with no stored position begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum StartFrom {
    /// At the oldest message kept.
    #[default]
    Earliest,
    /// After the newest message.
    Latest,
}

/// Which messages must be delivered in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Ordering {
    /// Messages are independent of each other.
    #[default]
    None,
    /// Messages with the same key are delivered in order.
    Key,
}

/// When a message counts as consumed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Qos {
    /// When the client acknowledges it.
    #[default]
    AtLeastOnce,
    /// Before it is sent.
    AtMostOnce,
    /// As it is sent. The position is stored in the background.
    Auto,
    /// As it is sent. No position is stored.
    None,
}

/// The client's state on its brokers, as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SubscriptionStatus {
    /// The conditions.
    #[serde(flatten)]
    pub progress: Progress,
    /// The broker user that sidecars log in as, on Brokers whose access Weir manages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// The consumer groups or queues that hold the client's positions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<String>,
    /// The consumers that callers have named.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub clients: Vec<super::NamedClient>,
    /// A digest of the topics and named consumers that were last provisioned. It is set only for
    /// callers of DMaaP and CDAP endpoints, whose grants can change while their spec does not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_grants: Option<String>,
    /// The progress of the client's password rotation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rotation: Option<Rotation>,
    /// What Weir created on brokers for this Subscription.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inventory: Vec<Owned>,
}

/// The numbered broker users of a Subscription. All from `oldest` to `newest` exist; outside a
/// rotation the three numbers are equal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Rotation {
    /// The value of the annotation `weir.dev/rotate` that was last acted on.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub requested: String,
    /// The oldest user that a sidecar may still be using.
    pub oldest: i32,
    /// The user that sidecars are told to use.
    pub active: i32,
    /// The newest user.
    pub newest: i32,
}

impl Default for Rotation {
    fn default() -> Self {
        Self { requested: String::new(), oldest: 1, active: 1, newest: 1 }
    }
}

impl SubscriptionSpec {
    /// The names of the Secrets that the spec uses, all in its own namespace.
    pub fn secret_names(&self) -> impl Iterator<Item = &str> {
        let pushes = self.consume.iter().filter_map(|entry| entry.push.as_ref());
        let pushes = pushes.flat_map(super::Push::secret_names);
        let logins = self.broker_logins.iter().flat_map(BrokerLogin::secret_names);
        pushes.chain(logins).chain(self.credentials.secret_names())
    }
}

impl Validate for Subscription {
    fn validate(&self) -> Vec<Fault> {
        let home = Id::of(self).namespace;
        let mut faults = broker_logins::faults(&self.spec.broker_logins, &home);
        if let Some(Err(cause)) =
            self.spec.credentials.mtls.as_ref().map(super::MtlsCredential::attributes)
        {
            faults.push(Fault::invalid("spec.credentials.mtls.subject", cause));
        }
        let mut consumed = BTreeSet::new();
        for (index, entry) in self.spec.consume.iter().enumerate() {
            let kafka = entry.kafka.iter();
            faults.extend(kafka.flat_map(|it| it.faults(&format!("spec.consume[{index}]"))));
            let mut refuse = |field: &str, message: String| {
                faults.push(Fault::invalid(format!("spec.consume[{index}].{field}"), message));
            };
            if !consumed.insert(Id::parse(&entry.topic, &home)) {
                let topic = &entry.topic;
                refuse(
                    "topic",
                    format!(
                        "{topic:?} is consumed twice; keep one entry, or make a second Subscription"
                    ),
                );
            }
            // These are dot segments in the URL of a management API, even when escaped.
            if matches!(entry.group.as_deref(), Some("." | "..")) {
                refuse("group", "brokers read this as a path segment; name another".into());
            }
            let dead_letters = entry.dead_letter_topic.as_ref();
            if dead_letters.is_some_and(|to| Id::parse(to, &home) == Id::parse(&entry.topic, &home))
            {
                refuse("deadLetterTopic", "dead letters would loop; name another Topic".into());
            }
            let compile =
                |filter: &String| crate::expr::Expression::compile(filter, FILTER_VARIABLES);
            if let Some(Err(cause)) = entry.filter.as_ref().map(compile) {
                refuse("filter", cause);
            }
            if let Some((field, cause)) =
                entry.push.as_ref().and_then(|push| push.fault(entry.ack_timeout))
            {
                refuse(field, cause);
            }
            if let Some((field, cause)) = entry.retry.as_ref().and_then(super::Retry::fault) {
                refuse(field, cause);
            }
            let need_acks = [
                ("retry", entry.retry.is_some()),
                ("maxDeliveries", entry.max_deliveries.is_some()),
                ("ordering", entry.ordering == Ordering::Key),
                (
                    "push",
                    entry
                        .push
                        .as_ref()
                        .is_some_and(|push| push.dialect == super::PushDialect::Weir),
                ),
            ];
            for (field, is_set) in need_acks {
                if is_set && entry.effective_qos() != Qos::AtLeastOnce {
                    refuse(field, "this needs acknowledgements; set qos: AtLeastOnce".into());
                }
            }
            if entry.ack_timeout.get().is_zero() || entry.ack_timeout > MAX_ACK_TIMEOUT {
                let timeout = entry.ack_timeout;
                refuse(
                    "ackTimeout",
                    format!("{timeout} is out of range; give 1ms to {MAX_ACK_TIMEOUT}"),
                );
            }
        }
        faults
    }
}
