//! Compares `consume` entries with queues and their topic subscriptions.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed};

use reqwest::Method;
use serde_json::{Value, json};
use weir_crds::{
    config::{desired, sidecar::Consumer},
    resources::Ordering,
};

use super::{
    Draft, Solace,
    semp::{Semp, differences},
};
use crate::provision::{
    Owner, Verb,
    inventory::{QUEUE, QUEUE_SETTING, SUBSCRIPTION, TOPIC, USER},
    rest::Call,
    sequential::CallError,
};

/// A queue has no description field. So a queue that Weir creates subscribes to this prefix plus
/// its Topic's name, where nothing is published. Only such queues are deleted.
const ORIGIN: &str = "weir/queue-of/";

const DEFAULT_MAX_MESSAGE_SIZE: u32 = 10_000_000;
const LARGEST_MESSAGE_SIZE: u32 = 30_000_000;
/// A sidecar keeps every waiting copy unsettled. The setting is raised where the broker shows it.
const MAX_UNSETTLED: (&str, u32) = ("maxDeliveredUnackedMsgsPerFlow", 1_000_000);

pub(super) async fn ensure_exists(
    solace: &Solace,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
) -> Result<(), CallError> {
    let semp = &solace.semp;
    for consumer in client.queues() {
        let (queue, topic) = (&consumer.group, &consumer.source.name);
        draft.own(owner, QUEUE, queue, "");
        let mut settings = settings(draft, owner, client, consumer);
        ensure_holding_exists(solace, draft, owner, consumer, settings.clone()).await?;
        let mut wanted = consumer.settings.solace.subscriptions(topic);
        let mut found = BTreeSet::new();
        if let Some(existing) = semp.get(&["queues", queue]).await? {
            restore_defaults(draft, owner, queue, &existing, &mut settings);
            change(semp, draft, owner, queue, &existing, &settings);
            found = subscriptions(semp, queue).await?;
            let is_marked = found.iter().any(|topic| topic.starts_with(ORIGIN));
            if let (false, Err(failure)) = (is_marked, draft.check_adoption(owner, QUEUE, queue)) {
                draft.fail(owner, failure);
            }
        } else {
            create(semp, draft, owner, queue, settings);
            subscribe(semp, draft, owner, queue, &format!("{ORIGIN}{topic}"));
        }
        wanted.sort_unstable();
        wanted.dedup();
        for topic in &wanted {
            draft.own(owner, SUBSCRIPTION, queue, topic);
            if !found.remove(topic) {
                subscribe(semp, draft, owner, queue, topic);
            }
        }
        unsubscribe(semp, draft, owner, queue, &found);
    }
    Ok(())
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
fn settings(
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
    consumer: &Consumer,
) -> Value {
    let is_ordered = consumer.ordering == Ordering::Key;
    let mut settings = json!({
        "accessType": if is_ordered { "exclusive" } else { "non-exclusive" },
        "ingressEnabled": true,
        "egressEnabled": true,
        "owner": client.active_login.as_ref().map_or("", |login| &login.username),
        "permission": if client.active_login.is_some() { "no-access" } else { "consume" },
    });
    let topic = &consumer.source.settings;
    if let Some(retention) = topic.retention {
        draft.own(owner, QUEUE_SETTING, &consumer.group, "maxTtl");
        settings["maxTtl"] = json!(retention.whole_seconds());
        settings["respectTtlEnabled"] = json!(true);
    }
    if let Some(limit) = topic.solace.max_message_size {
        draft.own(owner, QUEUE_SETTING, &consumer.group, "maxMsgSize");
        settings["maxMsgSize"] = json!(limit);
    }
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

fn change(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    queue: &str,
    found: &Value,
    wanted: &Value,
) {
    let Some((summary, body)) = differences(wanted, found) else { return };
    let lifetime = |queue: &Value| queue["maxTtl"].as_u64().filter(|seconds| *seconds > 0);
    let is_shorter = lifetime(&body).is_some_and(|to| lifetime(found).is_none_or(|from| to < from));
    let call = Call::with(Method::PATCH, semp.path(&["queues", queue]), body);
    let step = draft.write(owner, Verb::Update, format!("change queue {queue}: {summary}"), call);
    step.change.destructive = is_shorter;
}

async fn subscriptions(semp: &Semp, queue: &str) -> Result<BTreeSet<String>, CallError> {
    let all = semp.list(&["queues", queue, "subscriptions"]).await?;
    Ok(all.iter().filter_map(|one| Some(one["subscriptionTopic"].as_str()?.to_owned())).collect())
}

fn subscribe(semp: &Semp, draft: &mut Draft<'_>, owner: &Owner, queue: &str, topic: &str) {
    let path = semp.path(&["queues", queue, "subscriptions"]);
    let call = Call::with(Method::POST, path, json!({"subscriptionTopic": topic}));
    draft.write(owner, Verb::Create, format!("subscribe queue {queue} to {topic}"), call);
}

/// Removes those of the `unwanted` subscriptions that are recorded, and returns whether there are
/// any.
fn unsubscribe(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    queue: &str,
    unwanted: &BTreeSet<String>,
) -> bool {
    let recorded = draft.recorded(owner, SUBSCRIPTION).filter(|entry| entry.name == queue);
    let stale: Vec<_> =
        recorded.map(|entry| &entry.detail).filter(|t| unwanted.contains(*t)).collect();
    for topic in &stale {
        draft.own(owner, SUBSCRIPTION, queue, topic);
        let call = Call::delete(semp.path(&["queues", queue, "subscriptions", topic]));
        draft.write(owner, Verb::Delete, format!("unsubscribe queue {queue} from {topic}"), call);
    }
    !stale.is_empty()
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
            (subscriptions(semp, queue).await?, Consumer::holding_queue_of(queue));
        let is_own = found.iter().any(|topic| topic.starts_with(ORIGIN));
        let has_holding = semp.get(&["queues", &holding]).await?.is_some();
        let made = [is_own.then_some(queue), has_holding.then_some(&*holding)];
        let made: Vec<_> = made.into_iter().flatten().collect();
        let is_expired = client.expired.iter().any(|expired| expired.group == queue);
        let steps = draft.steps.len();
        if draft.is_faulty(owner) {
            draft.keep_entries(owner, queue, &[SUBSCRIPTION, QUEUE_SETTING]);
            remove_owner(semp, draft, owner, queue).await?;
            remove_owner(semp, draft, owner, &holding).await?;
        } else if is_own && !is_expired && unsubscribe(semp, draft, owner, queue, &found) {
            // Only a queue with no subscriptions can be known to be empty, so that waits for the
            // next plan.
        } else {
            let is_deleted = is_expired || are_empty(semp, &made).await?;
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
