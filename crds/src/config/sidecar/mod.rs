//! A sidecar's configuration. The operator streams it as JSON, one document per line.
//!
//! This is a stored format: sidecars outlive operator upgrades, and keep their last configuration
//! in a file. Add only fields that have a default and that an older sidecar may safely ignore;
//! anything else raises [`VERSION`].

mod brokers;
mod catalog;
mod dead_letters;
mod delivery;
mod endpoints;
mod requests;
mod server;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub use self::{
    brokers::*, catalog::*, dead_letters::*, delivery::*, endpoints::*, requests::*, server::*,
};
pub use crate::resources::common::denial::Denial;
use crate::{
    HumanDuration, Id, Sensitive,
    resources::{Ordering, Qos, Retry, StartFrom, is_default},
};

/// The newest version of the format.
pub const VERSION: u32 = 1;

/// The path of the configuration stream on the operator. A sidecar adds `?version=`, and presents
/// its token as a bearer token. Empty lines in the stream are heartbeats.
pub const STREAM_PATH: &str = "/v1/config";

/// The longest that the stream stays silent. A sidecar reconnects after three times as long.
pub const HEARTBEAT: HumanDuration = HumanDuration::seconds(10);

/// Everything that one sidecar serves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Config {
    /// The version of the format.
    pub version: u32,
    /// The clients that the sidecar acts for.
    #[serde(default)]
    pub subscriptions: Vec<Subscription>,
    /// The Subscriptions that only callers of exposed endpoints may act as, not the workload
    /// itself.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub guests: BTreeSet<Id>,
    /// The endpoints to serve. If two claim the same path, the earlier one wins.
    #[serde(default)]
    pub endpoints: Vec<Endpoint>,
    /// All Topics in the clients' namespaces, by namespace. They let an error distinguish a missing
    /// grant from a misspelt name.
    #[serde(default)]
    pub declared_topics: BTreeMap<String, BTreeSet<String>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            version: VERSION,
            subscriptions: Vec::new(),
            guests: BTreeSet::new(),
            endpoints: Vec::new(),
            declared_topics: BTreeMap::new(),
        }
    }
}

impl Config {
    /// The named consumers of the `consume` entry that `subscription` has for `topic`.
    pub fn fan_out(&self, subscription: &Id, topic: &Id) -> Option<&FanOut> {
        let own = self.subscriptions.iter().find(|own| own.id == *subscription)?;
        own.fan_out.iter().find(|fan_out| fan_out.topic == *topic)
    }

    /// The endpoint `id`. Fails unless this sidecar serves it.
    pub fn endpoint(&self, id: &Id) -> Result<&Endpoint, Denial> {
        let found = self.endpoints.iter().find(|endpoint| endpoint.id == *id);
        found.ok_or_else(|| Denial::Forbidden(format!("ApiEndpoint {id} is not served here")))
    }
}

/// One client and its grants.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Subscription {
    /// The Subscription resource.
    pub id: Id,
    /// Signs the client's receipts. All of its replicas have the same one.
    pub receipt_key: Sensitive,
    /// How the client reaches each of its Brokers, by `namespace/name`.
    pub connections: BTreeMap<String, Connection>,
    /// How its connections are named.
    #[serde(default, skip_serializing_if = "is_default")]
    pub client_naming: ClientNaming,
    /// What it may write to.
    pub produce: Vec<Destination>,
    /// The topics that it reads.
    pub consume: Vec<Consumer>,
    /// The schemas of its Topics.
    pub schemas: Vec<Schemas>,
    /// One for each `consume` entry that allows named consumers.
    pub fan_out: Vec<FanOut>,
}

/// A broker user.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Login {
    /// Its name.
    pub username: String,
    /// Its password.
    pub password: Sensitive,
}

/// The certificates for a TLS connection, in PEM.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tls {
    /// The CA certificates to trust. `None` means the system's.
    pub ca: Option<String>,
    /// The client certificate, for mutual TLS.
    pub identity: Option<TlsIdentity>,
}

/// A certificate and its key, in PEM.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TlsIdentity {
    /// The certificate, then its chain.
    pub certificate: String,
    /// The private key.
    pub key: Sensitive,
}

/// A Topic, with its Broker and its name there.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Destination {
    /// The Topic resource.
    pub topic: Id,
    /// The Broker resource.
    pub broker: Id,
    /// The topic's name on the broker.
    pub name: String,
    /// Its broker-specific settings.
    #[serde(default, skip_serializing_if = "is_default")]
    pub settings: TopicSettings,
}

/// One `consume` entry of a Subscription.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Consumer {
    /// The topic to read.
    pub source: Destination,
    /// The consumer group or queue that holds the position.
    pub group: String,
    /// The entry's broker-specific settings.
    #[serde(default, skip_serializing_if = "is_default")]
    pub settings: ConsumeSettings,
    /// Where to begin while no position is stored.
    pub start_from: StartFrom,
    /// When a message counts as consumed.
    pub qos: Qos,
    /// How long a lease lasts.
    pub ack_timeout: HumanDuration,
    /// Which messages must be delivered in order.
    pub ordering: Ordering,
    /// The dead-letter policy, if any.
    pub dead_letters: Option<DeadLetters>,
    /// The retry policy, if the entry sets one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    /// The most messages that a replica holds, if the entry sets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefetch: Option<u16>,
    /// The CEL expression that selects its messages.
    pub filter: Option<String>,
    /// Where its messages are posted, if they are not polled.
    pub push: Option<Push>,
    /// The entries whose dead letters it reads.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub origins: Vec<DeadLetterOrigin>,
}

impl Consumer {
    /// The retry policy in force. Without `retry`, a push backs off from its first failure.
    pub fn retry_policy(&self) -> Retry {
        let usual = Retry::default();
        let Some(push) = &self.push else { return self.retry.unwrap_or(usual) };
        let mut retry = self.retry.unwrap_or(Retry { immediate: 0, ..usual });
        if push.backoff != usual.backoff {
            (retry.immediate, retry.backoff) = (0, push.backoff);
            retry.max_backoff = retry.max_backoff.max(push.backoff);
        }
        if push.max_backoff != usual.max_backoff {
            retry.max_backoff = push.max_backoff;
        }
        retry
    }

    /// The most messages that a replica holds on a `broker`, leased or fetched ahead.
    pub fn max_prefetch(&self, broker: crate::BrokerType) -> u16 {
        self.prefetch.unwrap_or(broker.max_unsettled()).max(1)
    }
}

/// When a message is dead-lettered, and to which topic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetters {
    /// The number of failed deliveries after which it is dead-lettered.
    pub max_deliveries: u32,
    /// The dead-letter topic.
    pub to: Destination,
}
