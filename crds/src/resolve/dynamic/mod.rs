//! Dynamic resources: the topics and API keys that callers create over REST.
//!
//! The operator and `weir dev` both turn a [`Change`] into an [`Edit`] here, and differ only in
//! where they store it.

pub(super) mod grants;

use std::collections::BTreeMap;

use kube::{Resource, ResourceExt};
use serde::{Deserialize, Serialize};

use super::compat;
use crate::{
    HumanDuration, Id,
    config::sidecar::{Change, Denial, Endpoint, NewTopic},
    resources::{
        Access, DeletedTopic, DeletionPolicy, ENDPOINT_LABEL, KafkaTopic, KeyOrigin, Properties,
        Provisioning, Subscription, SubscriptionSpec, Topic, TopicOrigin, TopicSpec,
    },
};

/// The longest name that a caller may give a topic.
const MAX_NAME: usize = 400;
/// How much of that name appears in the name of its Topic resource.
const SHOWN_NAME: usize = 100;
const MAX_PROPERTY_BYTES: usize = 4096;
const REMEMBERED_DELETIONS: usize = 500;

/// Everything that was created through one endpoint. `weir dev` stores it in this form.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DynamicResources {
    /// The Topics, including those that are being deleted.
    pub topics: Vec<Topic>,
    /// The Subscriptions that represent API keys, including those that are being deleted.
    pub keys: Vec<Subscription>,
    /// The most recently deleted topics, oldest first.
    pub deleted: Vec<DeletedTopic>,
}

/// A change to the stored resources.
#[derive(Debug)]
pub enum Edit {
    /// Create this Topic, or replace the one that it was read from.
    PutTopic(Box<Topic>),
    /// Store this list as [`DynamicResources::deleted`], and then delete the Topic.
    DeleteTopic(Box<Topic>, Vec<DeletedTopic>),
    /// Create this Subscription, or replace the one that it was read from.
    PutKey(Box<Subscription>),
    /// Delete this Subscription.
    DeleteKey(Box<Subscription>),
}

impl DynamicResources {
    /// Checks that `caller` may make `change` through `endpoint`, and returns the edit to store.
    /// Nothing in the request is trusted, except which of the endpoint's callers sent it.
    pub fn decide(&self, endpoint: &Endpoint, caller: &Id, change: Change) -> Result<Edit, Denial> {
        let limits = endpoint.provisioning()?;
        if !endpoint.subscriptions.contains(caller) {
            return Err(Denial::Forbidden(format!("{caller} is not a caller of {}", endpoint.id)));
        }
        let request = ChangeRequest { dynamic: self, endpoint, limits, caller: &caller.name };
        match change {
            Change::CreateTopic(new) => request.create_topic(new),
            Change::UpdateTopic { name, retention, properties } => {
                let (topic, origin) = request.own_topic(&name)?;
                let origin = TopicOrigin { properties: bounded(properties)?, ..origin };
                let mut topic = with_origin(topic, origin);
                topic.spec.retention = Some(request.retention(Some(retention))?);
                Ok(Edit::PutTopic(topic))
            }
            Change::DeleteTopic { name } => request.delete_topic(name),
            Change::SetAccess { name, subscription, access, is_allowed } => {
                request.set_access(&name, subscription, access, is_allowed)
            }
            Change::CreateKey { key_id, properties } => request.create_key(key_id, properties),
            Change::UpdateKey { key_id, properties } => {
                let (mut key, origin) = request.own_key(&key_id)?;
                key.spec.origin = Some(KeyOrigin { properties: bounded(properties)?, ..origin });
                Ok(Edit::PutKey(key))
            }
            Change::DeleteKey { key_id } => Ok(Edit::DeleteKey(request.own_key(&key_id)?.0)),
        }
    }

    /// Applies `edit` to this copy.
    pub fn apply(&mut self, edit: Edit) {
        fn remove<K: Resource>(all: &mut Vec<K>, one: &K) {
            all.retain(|other| other.meta().name != one.meta().name);
        }
        match edit {
            Edit::PutTopic(topic) => {
                remove(&mut self.topics, &topic);
                self.topics.push(*topic);
            }
            Edit::DeleteTopic(topic, deleted) => {
                remove(&mut self.topics, &topic);
                self.deleted = deleted;
            }
            Edit::PutKey(key) => {
                remove(&mut self.keys, &key);
                self.keys.push(*key);
            }
            Edit::DeleteKey(key) => remove(&mut self.keys, &key),
        }
    }
}

/// One caller's request.
struct ChangeRequest<'a> {
    dynamic: &'a DynamicResources,
    endpoint: &'a Endpoint,
    limits: &'a Provisioning,
    caller: &'a str,
}

impl ChangeRequest<'_> {
    fn topic(&self, name: &str) -> Option<(&Topic, &TopicOrigin)> {
        let mut all = live(&self.dynamic.topics).filter_map(|t| Some((t, t.spec.origin.as_ref()?)));
        all.find(|(_, origin)| origin.name == name)
    }

    fn own_topic(&self, name: &str) -> Result<(&Topic, TopicOrigin), Denial> {
        let missing = || {
            Denial::Missing(format!(
                "no topic {name:?} was created through this endpoint; see the list"
            ))
        };
        let (topic, origin) = self.topic(name).ok_or_else(missing)?;
        if !origin.may_manage(self.caller) {
            return Err(Denial::Forbidden(format!("only its owner may change the topic {name:?}")));
        }
        Ok((topic, origin.clone()))
    }

    fn retention(&self, asked: Option<HumanDuration>) -> Result<HumanDuration, Denial> {
        Some(asked.unwrap_or(self.limits.retention))
            .filter(|retention| !retention.get().is_zero())
            .ok_or_else(|| Denial::Invalid("a retention of zero drops every message".to_owned()))
    }

    fn create_topic(&self, new: NewTopic) -> Result<Edit, Denial> {
        let NewTopic { name, is_owned, partitions, retention, properties } = new;
        if self.topic(&name).is_some() {
            return Err(Denial::Exists(format!("the topic {name:?} already exists")));
        }
        if !(1..=MAX_NAME).contains(&name.len()) {
            return Err(Denial::Invalid(format!("a topic's name has 1 to {MAX_NAME} bytes")));
        }
        let most = self.limits.max_partitions;
        if partitions.is_some_and(|count| !(1..=most).contains(&count)) {
            let cause =
                format!("ask for 1 to {most} partitions, or raise provisioning.maxPartitions");
            return Err(Denial::Invalid(cause));
        }
        check_limit(&self.dynamic.topics, self.limits.max_topics, "topics", "maxTopics")?;

        let deleted = self.dynamic.deleted.iter().find(|deleted| deleted.name == name);
        let generation = deleted.map_or(1, |deleted| deleted.generation.saturating_add(1));
        let resource_name = topic_resource_name(&self.endpoint.id.name, &name, generation);
        let spec = TopicSpec {
            subtopics: Vec::new(),
            broker_ref: self.limits.broker_ref.clone(),
            // The name on the broker derives from the resource's, so a caller cannot adopt an
            // existing topic.
            topic_name: None,
            retention: Some(self.retention(retention)?),
            schema: None,
            deletion_policy: DeletionPolicy::Delete,
            kafka: Some(KafkaTopic {
                partitions,
                replicas: None,
                config: compat::kafka_config(self.endpoint.settings.dialect),
                restrict_access: false,
            }),
            rabbitmq: None,
            solace: None,
            allow_unroutable: false,
            grants: Vec::new(),
            origin: Some(TopicOrigin {
                endpoint: self.endpoint.id.name.clone(),
                name,
                generation,
                owner: is_owned.then(|| self.caller.to_owned()),
                producers: Vec::new(),
                consumers: Vec::new(),
                properties: bounded(properties)?,
            }),
        };
        Ok(Edit::PutTopic(self.labelled(Topic::new(&resource_name, spec), &self.dynamic.topics)?))
    }

    fn delete_topic(&self, name: String) -> Result<Edit, Denial> {
        let (topic, origin) = self.own_topic(&name)?;
        let mut deleted = self.dynamic.deleted.clone();
        deleted.retain(|earlier| earlier.name != name);
        deleted.push(DeletedTopic { name, generation: origin.generation });
        deleted.drain(..deleted.len().saturating_sub(REMEMBERED_DELETIONS));
        Ok(Edit::DeleteTopic(topic.clone().into(), deleted))
    }

    fn set_access(
        &self,
        name: &str,
        subscription: String,
        access: Access,
        is_allowed: bool,
    ) -> Result<Edit, Denial> {
        let (topic, mut origin) = self.own_topic(name)?;
        if origin.owner.is_none() {
            let cause = format!("the topic {name:?} has no owner, and so is open to every caller");
            return Err(Denial::Forbidden(cause));
        }
        let members = match access {
            Access::Produce => &mut origin.producers,
            Access::Consume => &mut origin.consumers,
        };
        if is_allowed && self.endpoint.subscriptions.iter().all(|id| id.name != subscription) {
            return Err(Denial::Missing(format!(
                "{subscription} is not a caller of this endpoint"
            )));
        }
        // Deleted keys are pruned, or the list would grow without limit.
        let is_deleted_key = |name: &String| {
            name.starts_with(&self.key_prefix())
                && live(&self.dynamic.keys).all(|key| key.name_any() != *name)
        };
        members.retain(|member| *member != subscription && !is_deleted_key(member));
        members.extend(is_allowed.then_some(subscription));
        members.sort();
        Ok(Edit::PutTopic(with_origin(topic, origin)))
    }

    /// The name prefix of the Subscriptions that represent API keys.
    fn key_prefix(&self) -> String {
        format!("{}.key-", self.endpoint.id.name)
    }

    fn own_key(&self, key_id: &str) -> Result<(Box<Subscription>, KeyOrigin), Denial> {
        let mut all =
            live(&self.dynamic.keys).filter_map(|key| Some((key, key.spec.origin.as_ref()?)));
        let found = all.find(|(_, origin)| origin.key_id == key_id);
        let (key, origin) = found.ok_or_else(|| {
            Denial::Missing(format!("no key {key_id:?} was created through this endpoint"))
        })?;
        if key.name_any() != self.caller {
            return Err(Denial::Forbidden("sign the request with the key that it changes".into()));
        }
        Ok((key.clone().into(), origin.clone()))
    }

    fn create_key(&self, key_id: String, properties: Properties) -> Result<Edit, Denial> {
        if self.endpoint.exposed.is_none() {
            let cause = "this endpoint asks for no credentials; keys need exposure: Cluster";
            return Err(Denial::Forbidden(cause.to_owned()));
        }
        if !(1..=64).contains(&key_id.len()) || !key_id.bytes().all(|b| b.is_ascii_alphanumeric()) {
            return Err(Denial::Invalid("a key's id has 1 to 64 letters and digits".to_owned()));
        }
        check_limit(&self.dynamic.keys, self.limits.max_keys, "keys", "maxKeys")?;
        let creator = self.endpoint.catalog.as_ref().and_then(|all| all.keys.get(self.caller));
        let name = self.key_prefix() + &key_id.to_ascii_lowercase();
        let origin = KeyOrigin {
            endpoint: self.endpoint.id.name.clone(),
            key_id,
            sponsor: creator.map_or(self.caller, |key| &key.sponsor).to_owned(),
            properties: bounded(properties)?,
        };
        let spec = SubscriptionSpec { origin: Some(origin), ..SubscriptionSpec::default() };
        Ok(Edit::PutKey(self.labelled(Subscription::new(&name, spec), &self.dynamic.keys)?))
    }

    /// Labels `new` as belonging to the endpoint. Fails if one of `others` has its name.
    fn labelled<K: Resource>(&self, mut new: K, others: &[K]) -> Result<Box<K>, Denial> {
        if others.iter().any(|other| other.meta().name == new.meta().name) {
            return Err(Edit::name_taken(&new));
        }
        let Id { namespace, name } = self.endpoint.id.clone();
        new.meta_mut().namespace = Some(namespace);
        new.meta_mut().labels = Some(BTreeMap::from([(ENDPOINT_LABEL.to_owned(), name)]));
        Ok(new.into())
    }
}

impl Edit {
    /// The denial for a resource whose name is already in use.
    pub fn name_taken(new: &impl Resource) -> Denial {
        let name = new.name_any();
        Denial::Forbidden(format!("another resource is called {name}; choose another name"))
    }
}

fn live<K: Resource>(all: &[K]) -> impl Iterator<Item = &K> {
    all.iter().filter(|one| one.meta().deletion_timestamp.is_none())
}

fn with_origin(topic: &Topic, origin: TopicOrigin) -> Box<Topic> {
    let mut topic = Box::new(topic.clone());
    topic.spec.origin = Some(origin);
    topic
}

fn check_limit<K: Resource>(all: &[K], max: i32, what: &str, field: &str) -> Result<(), Denial> {
    if i32::try_from(live(all).count()).is_ok_and(|count| count < max) {
        return Ok(());
    }
    Err(Denial::Forbidden(format!(
        "this endpoint allows {max} {what}; delete one, or raise provisioning.{field}"
    )))
}

fn bounded(properties: Properties) -> Result<Properties, Denial> {
    let size: usize = properties.iter().map(|(name, value)| name.len() + value.len() + 1).sum();
    let cause = || format!("the properties have over {MAX_PROPERTY_BYTES} bytes; give fewer");
    (size <= MAX_PROPERTY_BYTES).then_some(properties).ok_or_else(|| Denial::Invalid(cause()))
}

/// The endpoint's name, a dot, and as much of the topic's name as Kubernetes allows. A hash is
/// appended if the name was altered or the generation is above 1, so a re-created topic is also a
/// new topic on the broker.
fn topic_resource_name(endpoint: &str, name: &str, generation: i32) -> String {
    let dotted = name.replacen('/', ".", 1);
    let plain = |c: char| if c.is_ascii_alphanumeric() || c == '.' { c } else { '-' };
    let shown: String = dotted.to_ascii_lowercase().chars().take(SHOWN_NAME).map(plain).collect();
    let labels = shown.split('.').map(|label| label.trim_matches('-'));
    let labels: Vec<_> = labels.filter(|label| !label.is_empty()).collect();
    let shown = labels.join(".");
    if shown == dotted && generation == 1 {
        return format!("{endpoint}.{shown}");
    }
    let hash = blake3::hash(format!("{generation} {name}").as_bytes()).to_hex();
    format!("{endpoint}.{shown}{}{}", if shown.is_empty() { "" } else { "-" }, &hash[..10])
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_plain_name_stays_and_every_other_gets_one_of_its_own() {
        assert_eq!(topic_resource_name("mr", "org.onap.meters", 1), "mr.org.onap.meters");
        assert_eq!(topic_resource_name("tms", "default/meters", 1), "tms.default.meters");
        let long = "a".repeat(MAX_NAME);
        let awkward = ["a-b", "a_b", "A-b", "a-b.", "-a-b", "a..b", "a.b", "_", "..", &long];
        let names =
            awkward.iter().flat_map(|name| [1, 2].map(|n| topic_resource_name("mr", name, n)));
        let names: BTreeSet<_> = names.collect();
        assert_eq!(names.len(), 2 * awkward.len());
        for label in names.iter().flat_map(|name| name.split('.')) {
            let is_fit = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
            assert!(!label.is_empty() && label == label.trim_matches('-'), "{names:?}");
            assert!(label.len() < 120 && label.chars().all(is_fit), "{names:?}");
        }
    }
}
