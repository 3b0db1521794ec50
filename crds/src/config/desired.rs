//! The desired state of a broker, which a provisioner compares with its actual state.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::sidecar::{Connection, Consumer, Destination, Login, TopicSettings};
use crate::{
    Id,
    resources::{DeletionPolicy, KafkaTopic, Qos},
};

/// The desired state of one broker.
#[derive(Clone, Debug, PartialEq)]
pub struct Broker {
    /// The Broker resource.
    pub id: Id,
    /// The connection, with the admin credentials.
    pub admin: Connection,
    /// The topics, by their resource. No two have the same name.
    pub topics: BTreeMap<Id, Topic>,
    /// The Subscriptions that use any of the topics.
    pub clients: BTreeMap<Id, Client>,
    /// The Subscriptions that have a fault. Their entries in `clients` may be incomplete for now,
    /// so none of their queues is removed.
    pub faulty: BTreeSet<Id>,
}

/// One topic on a broker.
#[derive(Clone, Debug, PartialEq)]
pub struct Topic {
    /// Its name on the broker.
    pub name: String,
    /// How long messages are kept, if the spec says.
    pub retention: Option<Duration>,
    /// The settings for Kafka.
    pub kafka: KafkaTopic,
    /// The settings for queue-based brokers.
    pub settings: TopicSettings,
    /// The schemas that must be registered for it.
    pub registrations: Vec<Registration>,
    /// What happens to the data when the resource is deleted.
    pub deletion_policy: DeletionPolicy,
    /// The resource is being deleted: apply `deletion_policy`, and nothing else.
    pub deleting: bool,
}

/// A schema that a topic needs under one subject.
#[derive(Clone, Debug, PartialEq)]
pub struct Registration {
    /// Whether it describes keys or values.
    pub part: crate::expr::schema::Part,
    /// Its text. It is empty if somebody else registers it.
    pub schema: String,
    /// The registry to register it in. `None` means the embedded log.
    pub registry: Option<super::sidecar::Registry>,
    /// Its language. `None` means that somebody else registers it.
    pub format: Option<crate::expr::schema::Format>,
    /// The other schemas that it uses.
    pub references: Vec<crate::expr::schema::Reference>,
    /// The subject.
    pub subject: super::sidecar::Subject,
    /// The version that somebody else must have registered. `None` means any.
    pub version: Option<i32>,
}

/// What one Subscription needs on one broker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Client {
    /// The users to keep, each with all of the rights below. There are two during a rotation, and
    /// none where access is unmanaged.
    pub logins: Vec<Login>,
    /// The user that its sidecars log in as, whether or not access is managed.
    pub active_login: Option<Login>,
    /// The topics that it writes to.
    pub produce: Vec<Destination>,
    /// The topics that it reads, with their groups.
    pub consume: Vec<Consumer>,
    /// Named consumers that are no longer polled. Each is deleted with its messages.
    pub expired: Vec<Consumer>,
    /// The prefixes of the groups of its named consumers.
    pub group_prefixes: Vec<String>,
    /// The prefix of its generated names, if it is in another namespace than the Broker and those
    /// names lack the `guestPrefix`. Existing users and queues with this prefix are never adopted.
    pub guarded_prefix: Option<String>,
}

impl Client {
    /// Whether it may adopt an existing user or queue called `name` that Weir did not create.
    pub fn may_adopt(&self, name: &str) -> bool {
        self.guarded_prefix.as_ref().is_none_or(|prefix| !name.starts_with(prefix))
    }

    /// The consumers whose messages the broker must keep while nobody polls.
    pub fn queues(&self) -> impl Iterator<Item = &Consumer> {
        self.consume.iter().filter(|consumer| consumer.qos != Qos::None)
    }
}
