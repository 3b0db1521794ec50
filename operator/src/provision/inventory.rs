//! The inventory: the record of what Weir has created on brokers.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::{Deserialize, Serialize};
use weir_crds::{Fault, Id, Kind, Reason, config::sidecar::Login, resources::Owned};

/// A resource that causes things to exist on a broker. It prints as `Topic shop/orders`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) kind: Kind,
    #[serde(flatten)]
    pub(crate) id: Id,
}

impl Owner {
    pub(crate) fn topic(id: &Id) -> Self {
        Self { kind: Kind::Topic, id: id.clone() }
    }

    pub(crate) fn subscription(id: &Id) -> Self {
        Self { kind: Kind::Subscription, id: id.clone() }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.id)
    }
}

/// What Weir created or set for each resource. A resource that is not listed owns nothing.
///
/// A Subscription may use several brokers, while a plan returns the entries of one. To record a
/// plan, replace only the entries whose `broker` is that one.
pub(crate) type Inventory = BTreeMap<Owner, BTreeSet<Owned>>;

// The values of `Owned::kind`. They are stored, and each stands for one form of name and detail. So
// they are the format's version: another form takes a new kind.
/// On Kafka its detail says whether Weir created the topic. Release 0.1 ignores that.
pub(super) const TOPIC: &str = "Topic";
pub(super) const USER: &str = "User";
/// Named after a queue, or after the group of an MQTT subscription.
pub(super) const QUEUE: &str = "Queue";
/// Kafka: named after the user, with a detail such as `Write on topic orders`.
pub(super) const ACL: &str = "Acl";
/// Kafka: named `group topic`, with the number of partitions that were given a position. It saves
/// later plans a call for each group.
pub(super) const POSITION: &str = "Position";
/// Kafka: named after the topic, with the key of a setting.
pub(super) const TOPIC_SETTING: &str = "TopicSetting";
/// Kafka: named after an adopted topic, with what a setting was before Weir changed it, in JSON.
pub(super) const FOUND_SETTING: &str = "FoundTopicSetting";
/// RabbitMQ: named after the queue, with a binding in JSON.
pub(super) const BINDING: &str = "Binding";
/// Solace: named after an ACL profile.
pub(super) const PROFILE: &str = "AclProfile";
/// Solace: named after the queue, with a topic subscription.
pub(super) const SUBSCRIPTION: &str = "TopicSubscription";
/// Solace: named after the queue, with a setting that a Topic asked for.
pub(super) const QUEUE_SETTING: &str = "QueueSetting";
/// RabbitMQ: as [`BINDING`], on an adopted queue.
pub(super) const ADDED_BINDING: &str = "AddedBinding";
/// Solace: as [`SUBSCRIPTION`], on an adopted queue.
pub(super) const ADDED_SUBSCRIPTION: &str = "AddedTopicSubscription";
/// Solace: named after an adopted queue, with a setting's name and its value from before Weir
/// changed it, as a JSON pair.
pub(super) const ORIGINAL_SETTING: &str = "OriginalQueueSetting";

const KINDS: &[&str] = &[
    TOPIC,
    USER,
    QUEUE,
    ACL,
    POSITION,
    TOPIC_SETTING,
    FOUND_SETTING,
    BINDING,
    PROFILE,
    SUBSCRIPTION,
    QUEUE_SETTING,
    ADDED_BINDING,
    ADDED_SUBSCRIPTION,
    ORIGINAL_SETTING,
];

/// Rejects `entries` if a newer Weir wrote any of them. A plan would drop those, and so lose track
/// of them.
pub(super) fn check_format(entries: &BTreeSet<Owned>) -> Result<(), Fault> {
    let unknown = entries.iter().find(|entry| !KINDS.contains(&entry.kind.as_str()));
    let Some(Owned { kind, .. }) = unknown else { return Ok(()) };
    let message = format!("it lists a {kind:?}, which this Weir does not know; upgrade Weir");
    Err(Fault::new(Reason::Unsupported, "status.inventory", message))
}

/// Whether a Topic with these `entries` has something to put back when it is deleted.
pub(crate) fn has_settings_to_restore(entries: &[Owned]) -> bool {
    entries.iter().any(|entry| entry.kind == FOUND_SETTING)
}

/// Detects a changed password, since brokers do not return passwords. It reveals nothing, because
/// the passwords are 256 random bits.
pub(super) fn fingerprint(login: &Login) -> String {
    blake3::hash(login.password.expose().as_bytes()).to_hex()[..12].to_owned()
}
