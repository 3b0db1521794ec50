//! Compares `consume` entries with queues and their topic subscriptions.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use reqwest::Method;
use serde_json::{Value, json};
use weir_crds::{
    config::{desired, sidecar::Consumer},
    resources::{Ordering, Qos},
};

use super::{
    Draft, Solace, adopted,
    queue_ops::{ExistingQueue, ORIGIN, change, overlaps, subscribe, topic_settings, unsubscribe},
    semp::Semp,
};
use crate::provision::{
    Failure, Owner, Verb,
    inventory::{
        ADDED_SUBSCRIPTION, ORIGINAL_SETTING, QUEUE, QUEUE_SETTING, SUBSCRIPTION, TOPIC, USER,
    },
    rest::Call,
    sequential::CallError,
};

const DEFAULT_MAX_MESSAGE_SIZE: u32 = 10_000_000;
const LARGEST_MESSAGE_SIZE: u32 = 30_000_000;
/// A sidecar keeps every waiting copy unsettled. The setting is raised where the broker shows it.
const MAX_UNSETTLED: (&str, u32) = ("maxDeliveredUnackedMsgsPerFlow", 1_000_000);

/// Fails if `consumer` cannot have the queue that was `found`.
pub(super) fn check(
    draft: &Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
    consumer: &Consumer,
    found: Option<&ExistingQueue>,
) -> Result<(), Failure> {
    let Some(found) = found.filter(|found| !found.is_own()) else { return Ok(()) };
    draft.check_adoption(owner, QUEUE, &consumer.group)?;
    adopted::check(draft, owner, client, consumer, found)
}

pub(super) async fn ensure_exists(
    solace: &Solace,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
    consumer: &Consumer,
    found: Option<ExistingQueue>,
) -> Result<(), CallError> {
    let (semp, queue, topic) = (&solace.semp, &consumer.group, &consumer.source.name);
    draft.own(owner, QUEUE, queue, "");
    let mut settings = settings(client, consumer);
    ensure_holding_exists(solace, draft, owner, consumer, settings.clone()).await?;
    if let Some(found) = found.as_ref().filter(|it| !it.is_own() && !it.is_unfinished(client)) {
        adopted::compare(semp, draft, owner, client, consumer, found);
        return Ok(());
    }
    for name in ["maxTtl", "maxMsgSize"].into_iter().filter(|name| settings.get(name).is_some()) {
        draft.own(owner, QUEUE_SETTING, queue, name);
    }
    let mut subscribed = BTreeSet::new();
    if let Some(found) = found {
        restore_defaults(draft, owner, queue, &found.settings, &mut settings);
        change(semp, draft, owner, queue, &found.settings, &settings);
        subscribed = found.subscriptions;
    } else {
        create(semp, draft, owner, queue, settings);
    }
    if subscribed.is_empty() {
        subscribe(semp, draft, owner, queue, &format!("{ORIGIN}{topic}"));
    }
    for topic in BTreeSet::from_iter(consumer.settings.solace.subscriptions(topic)) {
        draft.own(owner, SUBSCRIPTION, queue, &topic);
        if !subscribed.remove(&topic) {
            subscribe(semp, draft, owner, queue, &topic);
        }
    }
    unsubscribe(semp, draft, owner, (SUBSCRIPTION, queue), &subscribed);
    Ok(())
}

/// The entries that sidecars may be serving while `client` is stalled: one for each recorded queue
/// of a topic that it still consumes. The other recorded queues are closed to it.
pub(super) async fn still_served(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
) -> Result<Vec<Consumer>, CallError> {
    let mut served: Vec<_> =
        client.consume.iter().filter(|it| it.qos == Qos::None).cloned().collect();
    for queue in draft.recorded(owner, QUEUE).map(|entry| &entry.name) {
        let Some(found) = ExistingQueue::read(semp, queue).await? else { continue };
        let reads = |consumer: &&Consumer| {
            found.subscriptions.iter().any(|topic| overlaps(topic, &consumer.source.name))
        };
        if let Some(consumer) = client.consume.iter().find(reads) {
            served.push(Consumer {
                group: queue.clone(),
                qos: Qos::AtLeastOnce,
                ..consumer.clone()
            });
        } else {
            remove_owner(semp, draft, owner, queue).await?;
            remove_owner(semp, draft, owner, &Consumer::holding_queue_of(queue)).await?;
        }
    }
    Ok(served)
}

/// A holding queue has the settings of its entry's queue, and no limit that would drop or stop a copy.
/// It is named after that queue, so the inventory does not list it.
async fn ensure_holding_exists(
    solace: &Solace,
    draft: &mut Draft<'_>,
    owner: &Owner,
    consumer: &Consumer,
    mut settings: Value,
) -> Result<(), CallError> {
    let (semp, queue) = (&solace.semp, consumer.holding_queue());
    settings["maxMsgSize"] = json!(LARGEST_MESSAGE_SIZE);
    settings["maxRedeliveryCount"] = json!(0);
    settings["maxTtl"] = json!(settings["maxTtl"].as_u64().unwrap_or(0));
    let existing = semp.get(&["queues", &queue]).await?;
    let shows_limit = existing.as_ref().is_some_and(|found| found.get(MAX_UNSETTLED.0).is_some());
    if solace.limits_unsettled.fetch_or(shows_limit, Relaxed) || shows_limit {
        settings[MAX_UNSETTLED.0] = json!(MAX_UNSETTLED.1);
    }
    match existing {
        Some(existing) => change(semp, draft, owner, &queue, &existing, &settings),
        None => create(semp, draft, owner, &queue, settings),
    }
    Ok(())
}

fn create(semp: &Semp, draft: &mut Draft<'_>, owner: &Owner, queue: &str, mut settings: Value) {
    settings["queueName"] = json!(queue);
    let call = Call::with(Method::POST, semp.path(&["queues"]), settings);
    draft.write(owner, Verb::Create, format!("create queue {queue}"), call);
}

/// The fields that Weir sets. If the queue's readers have a user name, only its owner may read it.
fn settings(client: &desired::Client, consumer: &Consumer) -> Value {
    let (is_ordered, login) = (consumer.ordering == Ordering::Key, client.active_login.as_ref());
    let mut settings = topic_settings(consumer);
    settings["accessType"] = json!(if is_ordered { "exclusive" } else { "non-exclusive" });
    (settings["ingressEnabled"], settings["egressEnabled"]) = (json!(true), json!(true));
    settings["owner"] = json!(login.map_or("", |login| &login.username));
    settings["permission"] = json!(if login.is_some() { "no-access" } else { "consume" });
    settings
}

/// Adds the defaults of the settings that were removed from the Topic.
fn restore_defaults(
    draft: &mut Draft<'_>,
    owner: &Owner,
    queue: &str,
    found: &Value,
    wanted: &mut Value,
) {
    for entry in draft.recorded(owner, QUEUE_SETTING).filter(|entry| entry.name == queue) {
        let name = &entry.detail;
        let default = if name == "maxTtl" { 0 } else { DEFAULT_MAX_MESSAGE_SIZE };
        if wanted.get(name).is_none() && found[name] != default {
            draft.own(owner, QUEUE_SETTING, queue, name);
            wanted[name] = json!(default);
        }
    }
}

/// Detaches or deletes the queues that `owner` no longer needs.
pub(super) async fn retire(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
) -> Result<(), CallError> {
    for queue in draft.abandoned_queues(owner) {
        let (found, holding) =
            (ExistingQueue::read(semp, queue).await?, Consumer::holding_queue_of(queue));
        let is_own = found.as_ref().is_some_and(ExistingQueue::is_own);
        let has_holding = semp.get(&["queues", &holding]).await?.is_some();
        let made = [is_own.then_some(queue), has_holding.then_some(&*holding)];
        let made: Vec<_> = made.into_iter().flatten().collect();
        let is_expired = client.expired.iter().any(|expired| expired.group == queue);
        let steps = draft.steps.len();
        if draft.is_faulty(owner) {
            draft.keep_entries(
                owner,
                queue,
                &[SUBSCRIPTION, QUEUE_SETTING, ADDED_SUBSCRIPTION, ORIGINAL_SETTING],
            );
            remove_owner(semp, draft, owner, queue).await?;
            remove_owner(semp, draft, owner, &holding).await?;
        } else if let Some(found) = found.as_ref().filter(|_| is_own && !is_expired)
            && unsubscribe(semp, draft, owner, (SUBSCRIPTION, queue), &found.subscriptions)
        {
            // Only a queue with no subscriptions can be known to be empty, so that waits for the
            // next plan.
        } else {
            if let Some(found) = found.as_ref().filter(|_| !is_own) {
                adopted::give_back(semp, draft, owner, queue, found);
            }
            let is_deleted = is_expired || are_empty(semp, &made).await?;
            if !is_deleted && !is_own && found.is_some() {
                let message = format!(
                    "messages of the existing queue {queue} wait in {holding}, where its other \
                     consumers do not get them; keep the entry until they are consumed"
                );
                draft.warn_of_others(owner, message);
            }
            for name in [&holding, queue] {
                if is_deleted && made.contains(&name) {
                    delete(semp, draft, owner, name, is_expired);
                } else {
                    remove_owner(semp, draft, owner, name).await?;
                }
            }
            if draft.steps.len() == steps {
                continue;
            }
        }
        draft.own(owner, QUEUE, queue, "");
    }
    Ok(())
}

/// Messages move from a queue to its holding queue, so they are asked in that order.
async fn are_empty(semp: &Semp, queues: &[&str]) -> Result<bool, CallError> {
    for queue in queues {
        if !semp.is_empty(queue).await? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Removes the owner of a queue that is kept, if that owner is one of Weir's users.
async fn remove_owner(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    queue: &str,
) -> Result<(), CallError> {
    let found = semp.get(&["queues", queue]).await?.unwrap_or_default();
    if draft.recorded(owner, USER).any(|user| found["owner"] == user.name) {
        change(semp, draft, owner, queue, &found, &json!({"owner": ""}));
    }
    Ok(())
}

fn delete(semp: &Semp, draft: &mut Draft<'_>, owner: &Owner, queue: &str, with_messages: bool) {
    draft.delete_queue(owner, queue, with_messages, Call::delete(semp.path(&["queues", queue])));
}

/// Deletes the queues that Weir created for `topic`.
pub(super) async fn delete_topic(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    topic: &desired::Topic,
) -> Result<(), CallError> {
    let (origin, listed) = (format!("{ORIGIN}{}", topic.name), semp.list(&["queues"]).await?);
    let names: BTreeSet<_> =
        listed.iter().filter_map(|queue| queue["queueName"].as_str()).collect();
    for queue in names.iter().filter(|name| !Consumer::is_holding_queue(name)) {
        if semp.get(&["queues", queue, "subscriptions", &origin]).await?.is_some() {
            draft.own(owner, TOPIC, &topic.name, "");
            if let Some(holding) = names.get(&*Consumer::holding_queue_of(queue)) {
                delete(semp, draft, owner, holding, true);
            }
            delete(semp, draft, owner, queue, true);
        }
    }
    Ok(())
}
