//! Compares Topics with Kafka's topics.

use std::collections::{BTreeMap, BTreeSet};

use rdkafka::error::RDKafkaErrorCode as Code;
use weir_crds::{Fault, Reason, config::desired};

use super::{
    Action, Kafka, READ_TIMEOUT,
    admin::{Layout, NewTopic, Reply, Setting, Settings},
    found_settings::{FoundSetting, Restorations},
    settings::{describe, is_equivalent, may_drop_messages},
};
use crate::provision::{
    Draft, Failure, Owner, Verb,
    inventory::{TOPIC, TOPIC_SETTING},
};

/// Kafka describes some forty settings for each topic, so large replies are taken in parts.
const TOPICS_PER_READ: usize = 500;
/// The detail of a topic's entry in the inventory, if Weir created it.
const CREATED: &str = "created";

pub(super) async fn compare(
    kafka: &Kafka,
    draft: &mut Draft<'_, Action>,
    layouts: &BTreeMap<String, Layout>,
) -> Reply {
    let topics = draft.topics();
    let existing = topics.iter().filter(|(_, topic)| layouts.contains_key(&topic.name));
    let keys = existing.map(|(owner, topic)| {
        let keys = wanted_settings(topic).into_keys().chain(recorded_keys(draft, owner, topic));
        (topic.name.clone(), keys.collect::<BTreeSet<_>>())
    });
    let restorations = Restorations::of(draft, |name| layouts.contains_key(name));
    let keys = keys.filter(|(_, keys)| !keys.is_empty()).chain(restorations.keys()).collect();
    let mut settings = read_settings(kafka, keys).await?;
    restorations.compare(draft, &settings);

    for (owner, topic) in topics {
        let is_created =
            !layouts.contains_key(&topic.name) || is_created(draft, &owner, &topic.name);
        draft.own(&owner, TOPIC, &topic.name, if is_created { CREATED } else { "" });
        for key in wanted_settings(topic).keys() {
            draft.own(&owner, TOPIC_SETTING, &topic.name, key);
        }
        let Some(layout) = layouts.get(&topic.name) else {
            create(draft, &owner, topic);
            continue;
        };
        compare_layout(draft, &owner, topic, *layout);
        match settings.remove(&topic.name) {
            Some(Ok(current)) => compare_settings(draft, &owner, topic, &current),
            // The node that was asked does not know a new topic yet.
            Some(Err(rejection)) if rejection.code == Code::UnknownTopicOrPartition => {
                compare_settings(draft, &owner, topic, &Settings::new());
            }
            Some(Err(rejection)) => {
                draft.fail(&owner, rejection.retry("read the topic's settings"));
            }
            None => {}
        }
    }
    for (owner, topic) in draft.topics_to_delete() {
        if layouts.contains_key(&topic.name) {
            draft.delete_topic(&owner, topic, Action::DeleteTopic(topic.name.clone()));
        }
    }
    Ok(())
}

/// Whether the inventory of `owner` says that Weir created the topic `name`.
pub(super) fn is_created(draft: &Draft<'_, Action>, owner: &Owner, name: &str) -> bool {
    draft.recorded(owner, TOPIC).any(|entry| entry.name == name && entry.detail == CREATED)
}

/// The current values of some `keys` of each topic.
async fn read_settings(
    kafka: &Kafka,
    keys: BTreeMap<String, BTreeSet<String>>,
) -> Reply<BTreeMap<String, Reply<Settings>>> {
    let read = kafka.session(READ_TIMEOUT, move |session| {
        let wanted =
            |topic: &str, key: &str| keys.get(topic).is_some_and(|keys| keys.contains(key));
        let names: Vec<_> = keys.keys().map(String::as_str).collect();
        let mut settings = BTreeMap::new();
        for names in names.chunks(TOPICS_PER_READ) {
            let replies = session.settings(names, wanted)?;
            settings.extend(names.iter().map(ToString::to_string).zip(replies));
        }
        Ok(settings)
    });
    read.await
}

fn wanted_settings(topic: &desired::Topic) -> BTreeMap<String, String> {
    let config = topic.kafka.config.iter().map(|(key, value)| (key.clone(), value.to_string()));
    let retention = topic.retention.map(|r| ("retention.ms".to_owned(), r.as_millis().to_string()));
    config.chain(retention).collect()
}

fn recorded_keys(draft: &Draft<'_, Action>, owner: &Owner, topic: &desired::Topic) -> Vec<String> {
    let entries = draft.recorded(owner, TOPIC_SETTING).filter(|entry| entry.name == topic.name);
    entries.map(|entry| entry.detail.clone()).collect()
}

fn create(draft: &mut Draft<'_, Action>, owner: &Owner, topic: &desired::Topic) {
    let new = NewTopic {
        name: topic.name.clone(),
        partitions: topic.kafka.partitions,
        replicas: topic.kafka.replicas,
        settings: wanted_settings(topic),
    };
    let layout = [("partitions", new.partitions), ("replicas", new.replicas)];
    let layout = layout.into_iter().filter_map(|(what, count)| Some(format!("{what}={}", count?)));
    let settings = new.settings.iter().map(|(key, value)| format!("{key}={value}"));
    let details: Vec<_> = layout.chain(settings).collect();
    let with = if details.is_empty() { "" } else { " with " };
    let summary = format!("create topic {}{with}{}", new.name, details.join(", "));
    draft.step(owner, Verb::Create, summary, Action::CreateTopic(new));
}

fn compare_layout(
    draft: &mut Draft<'_, Action>,
    owner: &Owner,
    topic: &desired::Topic,
    is: Layout,
) {
    let name = &topic.name;
    let impossible =
        |field, message| Failure::Stalled(Fault::new(Reason::Unsupported, field, message));
    match topic.kafka.partitions {
        Some(partitions) if partitions > is.partitions => {
            let summary =
                format!("grow topic {name} from {} to {partitions} partitions", is.partitions);
            let action = Action::GrowTopic { name: name.clone(), partitions };
            draft.step(owner, Verb::Update, summary, action);
        }
        Some(partitions) if partitions < is.partitions => {
            let message = format!(
                "topic {name} has {0} partitions, and Kafka cannot go down to {partitions}; \
                 ask for {0} or more, or create a new Topic",
                is.partitions
            );
            draft.fail(owner, impossible("spec.kafka.partitions", message));
        }
        _ => {}
    }
    // More replicas than requested are harmless, and are normal while partitions move.
    if let Some(replicas) = topic.kafka.replicas.filter(|replicas| *replicas > is.replicas) {
        let message = format!(
            "topic {name} has a replication factor of {0}, not {replicas}, and Weir does not move \
             partitions; raise it with kafka-reassign-partitions, or ask for {0}",
            is.replicas
        );
        draft.fail(owner, impossible("spec.kafka.replicas", message));
    }
}

fn compare_settings(
    draft: &mut Draft<'_, Action>,
    owner: &Owner,
    topic: &desired::Topic,
    current: &Settings,
) {
    let name = &topic.name;
    let on_topic = |key: &str| current.get(key).filter(|setting| setting.on_topic);
    let (wanted, recorded) = (wanted_settings(topic), recorded_keys(draft, owner, topic));
    let is_adopted = !is_created(draft, owner, name);
    let found = FoundSetting::recorded(draft, owner).into_iter().filter(|(of, _)| of == name);
    let mut found: BTreeMap<_, _> = found.map(|(_, found)| (found.key.clone(), found)).collect();

    let mut edits = BTreeMap::new();
    for key in recorded.iter().filter(|key| !wanted.contains_key(*key)) {
        let found = found.remove(key);
        let is_due = found
            .as_ref()
            .map_or(on_topic(key).is_some(), |found| found.is_changed_by_weir(current.get(key)));
        if is_due {
            draft.own(owner, TOPIC_SETTING, name, key);
            found.as_ref().inspect(|found| found.record(draft, owner, name));
            edits.insert(key.clone(), found.and_then(|found| found.original()));
        }
    }
    for (key, value) in wanted {
        let is_first_set = is_adopted && !recorded.contains(&key);
        let first = || FoundSetting::new(&key, current.get(&key).filter(|_| is_first_set)?, &value);
        let holds =
            |setting: &Setting| setting.value.as_ref().is_none_or(|is| is_equivalent(is, &value));
        let holds = on_topic(&key).is_some_and(holds);
        if let Some(mut found) = found.remove(&key).or_else(first) {
            // Kafka may refuse the new value, and Weir's earlier one is then still there.
            if holds {
                found.set.clone_from(&value);
            }
            found.record(draft, owner, name);
        }
        if !holds {
            edits.insert(key, Some(value));
        }
    }
    if edits.is_empty() {
        return;
    }

    let before = |key: &str| current.get(key).and_then(|setting| setting.value.as_deref());
    let destructive =
        edits.iter().any(|(key, to)| may_drop_messages(key, before(key), to.as_deref()));
    let summary = format!("change topic {name}: {}", describe(&edits, current));
    let action = Action::EditSettings { name: name.clone(), edits };
    draft.step(owner, Verb::Update, summary, action).change.destructive = destructive;
}
