//! What an endpoint tells its callers about topics and keys.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{
    Id, Span,
    resources::{KeyOrigin, TopicOrigin},
};

/// The topics and keys of an endpoint whose dialect manages them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Catalog {
    /// The topics that its callers have made, and those that any of them has a grant for.
    pub topics: Vec<ListedTopic>,
    /// The keys that its callers have made, by the names of their Subscriptions.
    pub keys: BTreeMap<String, KeyOrigin>,
    /// The callers whose grants and named consumers, as this configuration has them, have not been
    /// seen on the brokers yet.
    pub pending: BTreeSet<Id>,
}

/// One topic of a [`Catalog`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ListedTopic {
    /// The Topic resource.
    pub id: Id,
    /// Its name on the broker.
    pub topic_name: String,
    /// How long it keeps a message, if its spec says.
    pub retention: Option<Span>,
    /// Present if this endpoint's callers made it.
    pub origin: Option<TopicOrigin>,
    /// Whether it has been seen on its broker.
    pub is_ready: bool,
}

impl Catalog {
    /// The topic that the endpoint's callers made as `name`.
    pub fn made(&self, name: &str) -> Option<(&ListedTopic, &TopicOrigin)> {
        let mut made = self.topics.iter().filter_map(|topic| Some((topic, topic.origin.as_ref()?)));
        made.find(|(_, origin)| origin.name == name)
    }

    /// The name of the Subscription that stands for the key `key_id`, and the key.
    pub fn key(&self, key_id: &str) -> Option<(&String, &KeyOrigin)> {
        self.keys.iter().find(|(_, key)| key.key_id == key_id)
    }
}
