//! The topics and API keys that an endpoint lists to its callers.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{
    HumanDuration, Id,
    resources::{KeyOrigin, TopicOrigin},
};

/// The topics and keys of an endpoint whose dialect manages them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Catalog {
    /// The topics that callers created over REST, and those that any caller has a grant for.
    pub topics: Vec<ListedTopic>,
    /// The API keys that callers created, by the name of their Subscription.
    pub keys: BTreeMap<String, KeyOrigin>,
    /// The callers whose grants and named consumers in this configuration are not yet provisioned.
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
    pub retention: Option<HumanDuration>,
    /// Set if the topic was created through this endpoint.
    pub origin: Option<TopicOrigin>,
    /// Whether it exists on its broker.
    pub is_ready: bool,
}

impl Catalog {
    /// The topic that was created through this endpoint as `name`.
    pub fn dynamic_topic(&self, name: &str) -> Option<(&ListedTopic, &TopicOrigin)> {
        let mut dynamic =
            self.topics.iter().filter_map(|topic| Some((topic, topic.origin.as_ref()?)));
        dynamic.find(|(_, origin)| origin.name == name)
    }

    /// The API key `key_id`, with the name of its Subscription.
    pub fn key(&self, key_id: &str) -> Option<(&String, &KeyOrigin)> {
        self.keys.iter().find(|(_, key)| key.key_id == key_id)
    }
}
