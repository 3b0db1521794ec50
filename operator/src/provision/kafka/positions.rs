//! Gives a group that starts from `Latest` its position when it is provisioned.
//!
//! In Kafka itself, `Latest` would mean the moment of the first poll, and whatever was published
//! between the two would never be read. For the same reason a group that has lost its position,
//! with its topic or because it expired, gets one at the oldest message.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rdkafka::error::RDKafkaErrorCode as Code;
use weir_crds::resources::{Qos, StartFrom};

use super::{
    Action, Kafka, READ_TIMEOUT,
    admin::{Edge, Groups, Layout, Partition, Reply, Session},
};
use crate::provision::{Draft, Verb, inventory::POSITION};

pub(super) async fn compare(
    kafka: &Kafka,
    draft: &mut Draft<'_, Action>,
    layouts: &BTreeMap<String, Layout>,
) -> Reply {
    let (mut groups, mut shared) = (Vec::new(), BTreeSet::new());
    for (owner, client) in draft.clients() {
        let consumers = client.consume.iter();
        for consumer in
            consumers.filter(|c| c.start_from == StartFrom::Latest && c.qos != Qos::None)
        {
            let (group, topic) = (consumer.group.clone(), consumer.source.name.clone());
            let count = layouts.get(&topic).map(|layout| layout.partitions);
            if count.is_some() || is_being_created(draft, &topic) {
                shared.extend(consumer.settings.kafka.is_shared.then(|| group.clone()));
                groups.push((owner.clone(), group, topic, count));
            }
        }
    }

    let Some(any_group) = groups.first().map(|(_, group, ..)| group.clone()) else {
        return Ok(());
    };
    // An unreadable position counts as missing: pinning reads it again, and reports the error.
    let checked = kafka.session(READ_TIMEOUT, move |session| {
        session.with_groups(&any_group, |client| {
            let checked = groups.into_iter().map(|(owner, group, topic, count)| {
                let positioned = count.is_some_and(|count| {
                    let all = partitions(&topic, count);
                    client.positions(&group, &all).is_ok_and(|stored| stored.len() == all.len())
                });
                (owner, group, topic, count, positioned)
            });
            checked.collect::<Vec<_>>()
        })
    });
    let checked = checked.await?;
    shared.retain(|name| {
        checked.iter().any(|(_, group, .., positioned)| group == name && !positioned)
    });
    let in_use = with_members(kafka, shared).await;
    for (owner, group, topic, count, positioned) in checked {
        let name = format!("{group} {topic}");
        let detail = count.map(|count| count.to_string());
        if let Some(detail) = detail.as_ref().filter(|_| positioned) {
            draft.own(&owner, POSITION, &name, detail);
            continue;
        }
        let recorded = draft.recorded(&owner, POSITION).find(|entry| entry.name == name);
        if let Some(entry) = recorded {
            draft.own(&owner, POSITION, &name, detail.as_ref().unwrap_or(&entry.detail));
        }
        // Its members keep its position. Those of other clients may never commit in an idle partition.
        if in_use.contains(&group) {
            continue;
        }
        let starts_at_oldest = recorded.is_some() || count.is_none();
        let receipt = detail
            .filter(|_| recorded.is_none())
            .map(|detail| draft.entry(POSITION, &name, &detail));
        let summary = format!("give group {group} its starting position in topic {topic}");
        let pin = Action::Pin { group, topic, starts_at_oldest };
        draft.step(&owner, Verb::Create, summary, pin).receipt = receipt;
    }
    Ok(())
}

/// Those of `groups` that are known to have members.
async fn with_members(kafka: &Kafka, mut groups: BTreeSet<String>) -> BTreeSet<String> {
    if !groups.is_empty() {
        #[expect(clippy::redundant_closure_for_method_calls, reason = "any lifetime of Session")]
        let all = kafka.session(READ_TIMEOUT, |session| session.groups()).await.unwrap_or_default();
        groups.retain(|name| all.get(name) == Some(&true));
    }
    groups
}

/// Lists for removal the groups of expired consumers that still have a position.
pub(super) async fn compare_expired(
    kafka: &Kafka,
    draft: &mut Draft<'_, Action>,
    layouts: &BTreeMap<String, Layout>,
) -> Reply {
    let mut expired = Vec::new();
    for (owner, client) in draft.clients() {
        for consumer in &client.expired {
            let topic = &consumer.source.name;
            let all = layouts.get(topic).map(|layout| partitions(topic, layout.partitions));
            expired.extend(all.map(|all| (owner.clone(), consumer.group.clone(), all)));
        }
    }
    let Some(any_group) = expired.first().map(|(_, group, _)| group.clone()) else { return Ok(()) };
    let remaining = kafka.session(READ_TIMEOUT, move |session| {
        session.with_groups(&any_group, |groups| {
            expired.retain(|(_, group, all)| {
                !groups.positions(group, all).is_ok_and(|at| at.is_empty())
            });
            expired
        })
    });
    for (owner, group, _) in remaining.await? {
        let summary = format!("delete the expired group {group}");
        draft.step(&owner, Verb::Delete, summary, Action::DeleteGroup(group));
    }
    Ok(())
}

pub(super) fn delete(session: &Session<'_>, names: &[&str]) -> Reply<Vec<Reply>> {
    let Some(any_group) = names.first() else { return Ok(Vec::new()) };
    session.with_groups(any_group, |groups| {
        names.iter().map(|name| with_retries(|| groups.delete(name))).collect()
    })
}

fn is_being_created(draft: &Draft<'_, Action>, topic: &str) -> bool {
    let mut actions = draft.steps.iter().map(|step| &step.action);
    actions.any(|action| matches!(action, Action::CreateTopic(new) if new.name == topic))
}

/// Gives each group a position in every partition of its topic, and moves none that it has.
pub(super) fn pin(session: &Session<'_>, pins: &[(&str, &str, bool)]) -> Reply<Vec<Reply>> {
    let Some((any_group, ..)) = pins.first() else { return Ok(Vec::new()) };
    let layouts = session.topics()?;
    session.with_groups(any_group, |groups| {
        let replies =
            pins.iter().map(|&(group, topic, starts_at_oldest)| match layouts.get(topic) {
                Some(layout) => with_retries(|| {
                    pin_one(groups, group, partitions(topic, layout.partitions), starts_at_oldest)
                }),
                // The topic was just created. The next plan finds it, and tries again.
                None => Ok(()),
            });
        replies.collect()
    })
}

fn pin_one(
    groups: &Groups<'_>,
    group: &str,
    mut partitions: Vec<Partition>,
    starts_at_oldest: bool,
) -> Reply {
    let stored = groups.positions(group, &partitions)?;
    partitions.retain(|partition| !stored.contains_key(partition));
    if partitions.is_empty() {
        return Ok(());
    }
    // The group must receive all messages of partitions that were added after it began.
    let edge = if stored.is_empty() && !starts_at_oldest { Edge::End } else { Edge::Start };
    match groups.set_positions(group, &groups.edges(&partitions, edge)?) {
        // The group has members, and they keep its position.
        Err(rejection)
            if matches!(rejection.code, Code::UnknownMemberId | Code::RebalanceInProgress) =>
        {
            Ok(())
        }
        reply => reply,
    }
}

/// Repeats `attempt` for some seconds while a new topic or a coordinator is still being set up.
fn with_retries(attempt: impl Fn() -> Reply) -> Reply {
    const PASSING: [Code; 9] = [
        Code::CoordinatorLoadInProgress,
        Code::CoordinatorNotAvailable,
        Code::NotCoordinator,
        Code::LeaderNotAvailable,
        Code::NotLeaderForPartition,
        Code::OffsetNotAvailable,
        Code::UnknownTopicOrPartition,
        Code::UnknownPartition,
        // No partition has a leader.
        Code::NoEnt,
    ];
    for _ in 0..100 {
        match attempt() {
            Err(rejection) if PASSING.contains(&rejection.code) => {
                std::thread::sleep(Duration::from_millis(100));
            }
            reply => return reply,
        }
    }
    attempt()
}

pub(super) fn partitions(topic: &str, count: i32) -> Vec<Partition> {
    (0..count).map(|number| (topic.to_owned(), number)).collect()
}
