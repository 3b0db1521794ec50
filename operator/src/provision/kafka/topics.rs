//! Compares Topics with Kafka's topics.

use std::collections::{BTreeMap, BTreeSet};

use rdkafka::error::RDKafkaErrorCode as Code;
use weir_crds::{Fault, Reason, config::desired};

use super::{
    Action, Kafka, READ_TIMEOUT,
    admin::{Layout, NewTopic, Reply, Setting, Settings},
};
use crate::provision::{
    Draft, Failure, Owner, Verb,
    inventory::{TOPIC, TOPIC_SETTING},
};

/// Kafka describes some forty settings for each topic, so large replies are taken in parts.
const TOPICS_PER_READ: usize = 500;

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
    let keys = keys.filter(|(_, keys)| !keys.is_empty()).collect();
    let mut settings = read_settings(kafka, keys).await?;

    for (owner, topic) in topics {
        draft.own(&owner, TOPIC, &topic.name, "");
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
    let on_topic = |key: &str| current.get(key).filter(|setting| setting.on_topic);
    let wanted = wanted_settings(topic);
    let mut edits = BTreeMap::new();
    for key in recorded_keys(draft, owner, topic) {
        if !wanted.contains_key(&key) && on_topic(&key).is_some() {
            draft.own(owner, TOPIC_SETTING, &topic.name, &key);
            edits.insert(key, None);
        }
    }
    for (key, value) in wanted {
        let holds =
            |setting: &Setting| setting.value.as_ref().is_none_or(|is| is_equivalent(is, &value));
        if !on_topic(&key).is_some_and(holds) {
            edits.insert(key, Some(value));
        }
    }
    if edits.is_empty() {
        return;
    }

    let before = |key: &str| current.get(key).and_then(|setting| setting.value.as_deref());
    let destructive =
        edits.iter().any(|(key, to)| may_drop_messages(key, before(key), to.as_deref()));
    let details = edits.iter().map(|(key, to)| {
        let (from, to) = (before(key).unwrap_or("unset"), to.as_deref().unwrap_or("the default"));
        format!("{key} from {from} to {to}")
    });
    let summary =
        format!("change topic {}: {}", topic.name, details.collect::<Vec<_>>().join(", "));
    let action = Action::EditSettings { name: topic.name.clone(), edits };
    draft.step(owner, Verb::Update, summary, action).change.destructive = destructive;
}

/// Whether a value that Kafka returns, in its normalised form, equals `written`.
fn is_equivalent(reported: &str, written: &str) -> bool {
    let same = |(a, b): (&str, &str)| {
        let (a, b) = (a.trim(), b.trim());
        match (a.parse::<i64>(), b.parse::<i64>(), a.parse::<f64>(), b.parse::<f64>()) {
            (Ok(a), Ok(b), ..) => a == b,
            (.., Ok(a), Ok(b)) => a.total_cmp(&b).is_eq(),
            _ => a.eq_ignore_ascii_case(b),
        }
    };
    reported.split(',').count() == written.split(',').count()
        && reported.split(',').zip(written.split(',')).all(same)
}

/// Whether Kafka may discard messages that it has kept so far. `to` is absent for the broker's
/// default, which is not known here and may be anything.
fn may_drop_messages(key: &str, from: Option<&str>, to: Option<&str>) -> bool {
    // A negative limit is no limit.
    let limit = |value: &str| value.trim().parse::<u64>().unwrap_or(u64::MAX);
    match (key, from, to) {
        ("retention.ms" | "retention.bytes", Some(from), Some(to)) => limit(to) < limit(from),
        ("cleanup.policy", Some(from), Some(to)) => to.split(',').any(|p| !from.contains(p.trim())),
        ("retention.ms" | "retention.bytes" | "cleanup.policy", ..) => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_that_kafka_normalizes_are_equal() {
        assert!(
            is_equivalent("0.5", "0.50")
                && is_equivalent("1.0", "1")
                && is_equivalent("true", "TRUE")
        );
        assert!(is_equivalent("compact,delete", "compact, delete"));
        assert!(!is_equivalent("compact", "compact,delete"));
        assert!(!is_equivalent("9223372036854775807", "9223372036854775806"));
    }

    #[test]
    fn only_tighter_limits_drop_messages() {
        assert!(may_drop_messages("retention.ms", Some("-1"), Some("1000")));
        assert!(may_drop_messages("retention.ms", Some("1000"), None));
        assert!(may_drop_messages("cleanup.policy", Some("compact"), Some("compact,delete")));
        assert!(!may_drop_messages("retention.ms", Some("1000"), Some("-1")));
        assert!(!may_drop_messages("cleanup.policy", Some("compact,delete"), Some("compact")));
        assert!(!may_drop_messages("segment.ms", Some("1000"), Some("1")));
    }
}
