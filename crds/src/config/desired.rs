//! What a broker must hold. A provisioner compares it with what the broker does hold.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::sidecar::{Connection, Consumer, Destination, Login, TopicSettings};
use crate::{
    Id,
    resources::{DeletionPolicy, KafkaTopic, Qos},
};

/// Everything that the resources ask of one broker.
#[derive(Clone, Debug, PartialEq)]
pub struct Broker {
    /// The Broker resource.
    pub id: Id,
    /// How to reach it, with the rights to provision.
    pub admin: Connection,
    /// The topics, by their resource. No two have the same name.
    pub topics: BTreeMap<Id, Topic>,
    /// The Subscriptions that use any of the topics.
    pub clients: BTreeMap<Id, Client>,
    /// The Subscriptions that have a fault. What they lack in `clients` may come back, so no queue of
    /// theirs is given up.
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
    /// The settings for brokers of queues.
    pub settings: TopicSettings,
    /// The Avro schemas that must be registered for it.
    pub registrations: Vec<Registration>,
    /// What becomes of the data when the resource goes.
    pub deletion_policy: DeletionPolicy,
    /// The resource is being deleted: apply `deletion_policy`, and nothing else.
    pub deleting: bool,
}

/// An Avro schema of a topic.
#[derive(Clone, Debug, PartialEq)]
pub struct Registration {
    /// What it is the schema of.
    pub part: crate::expr::schema::Part,
    /// Its text.
    pub schema: String,
    /// Where it belongs; in the embedded log if absent.
    pub registry: Option<super::sidecar::Registry>,
}

/// What one Subscription needs on one broker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Client {
    /// The users to keep, each with all of the rights below. There are two during a rotation, and
    /// none where access is unmanaged.
    pub logins: Vec<Login>,
    /// The user that its sidecars are told to be, managed or not.
    pub active_login: Option<Login>,
    /// The topics that it writes to.
    pub produce: Vec<Destination>,
    /// The topics that it reads, with their groups.
    pub consume: Vec<Consumer>,
    /// Consumers that callers named and no longer poll. Each goes, with its messages.
    pub expired: Vec<Consumer>,
    /// What the groups of the consumers that callers may name start with.
    pub group_prefixes: Vec<String>,
    /// What the names that Weir gives it start with, if it is a guest and they lack the `guestPrefix`.
    pub guarded_prefix: Option<String>,
}

impl Client {
    /// Whether it may take over a user or a queue called `name` that Weir has not made.
    pub fn may_adopt(&self, name: &str) -> bool {
        self.guarded_prefix.as_ref().is_none_or(|prefix| !name.starts_with(prefix))
    }

    /// The consumers whose messages the broker must keep while nobody polls.
    pub fn queues(&self) -> impl Iterator<Item = &Consumer> {
        self.consume.iter().filter(|consumer| consumer.qos != Qos::None)
    }
}
