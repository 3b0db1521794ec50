//! Resolves each Topic to a Broker and a unique name on it.

use std::collections::BTreeMap;

use super::{
    Faults, Resources,
    brokers::{self, settings},
    input::{is_deleting, not_found, oldest_first},
};
use crate::{
    Fault, HumanDuration, Id, Kind, Reason,
    config::{desired, sidecar::Destination},
    resources::{Topic, is_reserved},
};

const MAX_NAME: usize = 249;

pub(super) struct Resolved {
    pub(super) destination: Destination,
    pub(super) desired: desired::Topic,
    pub(super) schemas: Option<crate::config::sidecar::Schemas>,
}

pub(super) fn resolve(
    resources: &Resources,
    brokers: &BTreeMap<Id, brokers::Resolved<'_>>,
    faults: &mut Faults,
) -> BTreeMap<Id, Resolved> {
    let mut topics = oldest_first(&resources.topics);
    // Creation times are whole seconds, and a Topic may have waited for its Broker. So a Topic that
    // already has its name in status wins over one that does not.
    topics.sort_by_key(|(_, topic)| held_name(topic).is_none());

    let mut holders: BTreeMap<(Id, String), &Id> = BTreeMap::new();
    let mut resolved = BTreeMap::new();
    for (id, topic) in topics {
        if !faults.admit(Kind::Topic, id, topic) {
            continue;
        }
        let located = locate(id, topic, resources, brokers);
        let Some(destination) = faults.keep(Kind::Topic, id, located) else { continue };
        let Some(broker) = brokers.get(&destination.broker) else { continue };
        let (declared, registries) = (topic.spec.schema.as_ref(), broker.registries.as_ref());
        let prefix = broker.prefix_for(&destination.broker, &id.namespace);
        let schemas =
            super::schemas::resolve(declared, &destination, &prefix, broker.spec, registries);
        let Some((schemas, registrations)) = faults.keep(Kind::Topic, id, schemas) else {
            continue;
        };
        if let Some(holder) = holder_of(&holders, &destination) {
            faults.add(Kind::Topic, id, conflict(id, holder, &destination.name));
            continue;
        }
        holders.insert((destination.broker.clone(), destination.name.clone()), id);
        let desired = desired::Topic {
            name: destination.name.clone(),
            retention: topic.spec.retention.map(HumanDuration::get),
            kafka: topic.spec.kafka.clone().unwrap_or_default(),
            settings: destination.settings.clone(),
            registrations,
            deletion_policy: topic.spec.deletion_policy,
            deleting: is_deleting(topic),
        };
        resolved.insert(id.clone(), Resolved { destination, desired, schemas });
    }
    resolved
}

/// The Topic that has this name, or one above or beneath it: a grant covers the levels beneath.
fn holder_of<'a>(holders: &BTreeMap<(Id, String), &'a Id>, wanted: &Destination) -> Option<&'a Id> {
    let (name, key) = (&wanted.name, |name: &str| (wanted.broker.clone(), name.to_owned()));
    let ends = name.match_indices('/').map(|(at, _)| at).chain([name.len()]);
    let mut above = ends.filter_map(|end| holders.get(&key(&name[..end])));
    // `0` is the character after `/`.
    let mut beneath = holders.range(key(&format!("{name}/"))..key(&format!("{name}0")));
    above.next().or_else(|| beneath.next().map(|(_, holder)| holder)).copied()
}

fn held_name(topic: &Topic) -> Option<&String> {
    topic.status.as_ref()?.topic_name.as_ref()
}

fn locate(
    id: &Id,
    topic: &Topic,
    resources: &Resources,
    brokers: &BTreeMap<Id, brokers::Resolved<'_>>,
) -> Result<Destination, Fault> {
    let broker_id = topic.broker();
    check_consent(&id.namespace, &broker_id, resources)?;
    let broker = brokers.get(&broker_id).ok_or_else(|| {
        let message = format!("Broker {broker_id} has a fault of its own; fix that first");
        Fault::new(Reason::DependencyNotReady, "spec.brokerRef", message)
    })?;

    let prefix = broker.prefix_for(&broker_id, &id.namespace);
    let chosen = topic.spec.topic_name.as_ref().or(held_name(topic));
    let name = chosen.cloned().unwrap_or_else(|| format!("{prefix}{}", id.name));
    let cause = if !name.starts_with(&prefix) {
        format!("must start with {prefix:?}, the guestPrefix of Broker {broker_id}")
    } else if is_reserved(&name) {
        "is reserved for the broker's own use".to_owned()
    } else if name.len() > MAX_NAME {
        format!("is longer than {MAX_NAME} characters")
    } else {
        // A caller who creates a topic over REST does not own the Broker.
        let is_owner = broker_id.namespace == id.namespace && topic.spec.origin.is_none();
        let settings = settings::of_topic(broker.spec.broker_type(), &name, &topic.spec, is_owner)?;
        return Ok(Destination { topic: id.clone(), broker: broker_id, name, settings });
    };
    Err(Fault::invalid(
        "spec.topicName",
        format!("{name:?} {cause}; give the Topic another topicName"),
    ))
}

pub(super) fn check_consent(
    namespace: &str,
    broker_id: &Id,
    resources: &Resources,
) -> Result<(), Fault> {
    let broker = resources.brokers.get(broker_id);
    if broker_id.namespace == namespace {
        let missing = || not_found(broker_id, &resources.brokers, "spec.brokerRef.name");
        return broker.map(drop).ok_or_else(missing);
    }
    let selector = broker.and_then(|broker| broker.spec.allowed_namespaces.as_ref());
    if selector.is_some_and(|selector| resources.namespace_matches(namespace, selector)) {
        return Ok(());
    }
    let message = format!(
        "Broker {broker_id} does not exist, or does not admit the namespace {namespace:?}; \
         its owner can admit it in spec.allowedNamespaces"
    );
    Err(Fault::new(Reason::NotGranted, "spec.brokerRef", message))
}

fn conflict(id: &Id, holder: &Id, name: &str) -> Fault {
    let holder = if holder.namespace == id.namespace {
        format!("the older Topic {holder}")
    } else {
        "an older Topic of another namespace".to_owned()
    };
    let message = format!("{name:?} belongs to {holder}; use that Topic, or another topicName");
    Fault::new(Reason::Conflict, "spec.topicName", message)
}
