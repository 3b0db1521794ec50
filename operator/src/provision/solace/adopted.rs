//! Compares `consume` entries with queues that Weir did not create, and gives those back as they
//! were.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use weir_crds::{
    config::{desired, sidecar::Consumer},
    resources::Ordering,
};

use super::{
    Draft,
    queue_ops::{ExistingQueue, change, overlaps, subscribe, topic_settings, unsubscribe},
    semp::Semp,
};
use crate::provision::{
    Failure, Owner,
    adoption::Routes,
    inventory::{ADDED_SUBSCRIPTION, ORIGINAL_SETTING, USER},
    sequential::{consume_field, stalled},
};

fn lets_everyone_consume(settings: &Value) -> bool {
    matches!(settings["permission"].as_str(), Some("consume" | "modify-topic" | "delete"))
}

/// Whether the queue's owner is one of the client's users, present or past.
fn is_owned(draft: &Draft<'_>, owner: &Owner, client: &desired::Client, settings: &Value) -> bool {
    let logins = client.logins.iter().chain(&client.active_login).map(|login| &login.username);
    let mut users = logins.chain(draft.recorded(owner, USER).map(|entry| &entry.name));
    users.any(|user| settings["owner"] == *user)
}

/// Fails if the entry could use the queue only after a change that would affect its other clients.
pub(super) fn check(
    draft: &Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
    consumer: &Consumer,
    ExistingQueue { settings, .. }: &ExistingQueue,
) -> Result<(), Failure> {
    let can_own = is_owned(draft, owner, client, settings)
        || (settings["owner"] == "" && client.active_login.is_some());
    let (field, difference, remedy) = if !lets_everyone_consume(settings) && !can_own {
        ("group", "lets only its owner consume", "set its permission to consume")
    } else if settings["ingressEnabled"] != true || settings["egressEnabled"] != true {
        ("group", "is shut down", "set ingressEnabled and egressEnabled")
    } else if consumer.ordering == Ordering::Key && settings["accessType"] != "exclusive" {
        ("ordering", "is not exclusive, which key order needs", "change its accessType")
    } else {
        return Ok(());
    };
    let message = format!(
        "queue {} exists, but {difference}; {remedy}, or name another queue in group",
        consumer.group
    );
    Err(stalled(&consume_field(field), message))
}

pub(super) fn compare(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
    consumer: &Consumer,
    found: &ExistingQueue,
) {
    let (queue, topic) = (&consumer.group, &consumer.source.name);
    let added = draft.recorded(owner, ADDED_SUBSCRIPTION).filter(|entry| entry.name == *queue);
    let listed = &consumer.settings.solace.topic_subscriptions;
    let routes = Routes {
        specified: consumer.settings.solace.subscriptions(topic),
        is_explicit: !listed.is_empty() && *listed != consumer.source.default_filters('>'),
        found: found.subscriptions.iter().filter(|it| overlaps(it, topic)).cloned().collect(),
        added: added.map(|entry| entry.detail.clone()).collect(),
    };
    let additions = BTreeSet::from_iter(routes.additions());
    for topic in &additions {
        draft.own(owner, ADDED_SUBSCRIPTION, queue, topic);
        if !found.subscriptions.contains(topic) {
            subscribe(semp, draft, owner, queue, topic);
        }
        let message = format!(
            "Weir subscribes the existing queue {queue} to {topic}, so its other consumers get those \
             messages too; to avoid that, leave out group"
        );
        draft.warn_of_others(owner, message);
    }
    unsubscribe(
        semp,
        draft,
        owner,
        (ADDED_SUBSCRIPTION, queue),
        &(&found.subscriptions - &additions),
    );
    compare_settings(semp, draft, owner, client, consumer, found);
}

fn compare_settings(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
    consumer: &Consumer,
    found: &ExistingQueue,
) {
    let queue = &consumer.group;
    let mut wanted = topic_settings(consumer);
    for (name, value) in wanted.as_object().into_iter().flatten() {
        let original = originals(draft, owner, queue).find(|(known, _)| known == name);
        let original = original.map_or_else(|| found.settings[name].clone(), |(_, value)| value);
        if original != *value {
            draft.own(owner, ORIGINAL_SETTING, queue, &json!([name, original]).to_string());
            let message = format!(
                "Weir changes {name} of the existing queue {queue} from {original} to {value}, for \
                 its other clients too; to avoid that, leave it out of the Topic"
            );
            draft.warn_of_others(owner, message);
        }
    }
    restore(draft, owner, queue, &found.settings, &mut wanted);
    if let Some(login) = &client.active_login
        && (!lets_everyone_consume(&found.settings)
            || is_owned(draft, owner, client, &found.settings))
    {
        wanted["owner"] = json!(login.username);
    }
    change(semp, draft, owner, queue, &found.settings, &wanted);
}

/// Removes what Weir has added to `queue`, and restores the settings that it changed.
pub(super) fn give_back(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    queue: &str,
    found: &ExistingQueue,
) {
    let mut wanted = json!({});
    restore(draft, owner, queue, &found.settings, &mut wanted);
    change(semp, draft, owner, queue, &found.settings, &wanted);
    unsubscribe(semp, draft, owner, (ADDED_SUBSCRIPTION, queue), &found.subscriptions);
}

fn originals<'a>(
    draft: &Draft<'a>,
    owner: &Owner,
    queue: &str,
) -> impl Iterator<Item = (String, Value)> + use<'a> {
    let queue = queue.to_owned();
    let recorded = draft.recorded(owner, ORIGINAL_SETTING).filter(move |entry| entry.name == queue);
    recorded.filter_map(|entry| serde_json::from_str(&entry.detail).ok())
}

/// Adds to `wanted` the original value of each setting that it no longer has.
fn restore(draft: &mut Draft<'_>, owner: &Owner, queue: &str, found: &Value, wanted: &mut Value) {
    for (name, original) in originals(draft, owner, queue) {
        if wanted.get(&name).is_none() && found[&name] != original {
            draft.own(owner, ORIGINAL_SETTING, queue, &json!([name, original]).to_string());
            wanted[name] = original;
        }
    }
}
