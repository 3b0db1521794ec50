//! Reads one queue, and plans changes to its settings and subscriptions.

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::{Value, json};
use weir_crds::config::{desired, sidecar::Consumer};

use super::{
    Draft,
    semp::{Semp, differences},
};
use crate::provision::{Owner, Verb, rest::Call, sequential::CallError};

/// A queue has no description field. So a queue that Weir creates subscribes to this prefix plus
/// its Topic's name, where nothing is published. Only such queues are deleted.
pub(super) const ORIGIN: &str = "weir/queue-of/";

pub(super) struct ExistingQueue {
    pub(super) settings: Value,
    pub(super) subscriptions: BTreeSet<String>,
}

impl ExistingQueue {
    pub(super) async fn read(semp: &Semp, queue: &str) -> Result<Option<Self>, CallError> {
        let Some(settings) = semp.get(&["queues", queue]).await? else { return Ok(None) };
        let listed = semp.list(&["queues", queue, "subscriptions"]).await?;
        let topics = listed.iter().filter_map(|one| one["subscriptionTopic"].as_str());
        Ok(Some(Self { settings, subscriptions: topics.map(str::to_owned).collect() }))
    }

    /// Whether Weir created it for `client`, and failed before it could mark it. An adopted queue
    /// gets a subscription before it gets an owner.
    pub(super) fn is_unfinished(&self, client: &desired::Client) -> bool {
        self.subscriptions.is_empty()
            && client.logins.iter().any(|it| self.settings["owner"] == it.username)
    }

    /// Whether Weir created it.
    pub(super) fn is_own(&self) -> bool {
        self.subscriptions.iter().any(|topic| topic.starts_with(ORIGIN))
    }
}

/// The settings that the Topic of `consumer` asks of its queues.
pub(super) fn topic_settings(consumer: &Consumer) -> Value {
    let (topic, mut settings) = (&consumer.source.settings, json!({}));
    if let Some(retention) = topic.retention {
        settings["maxTtl"] = json!(retention.whole_seconds());
        settings["respectTtlEnabled"] = json!(true);
    }
    if let Some(limit) = topic.solace.max_message_size {
        settings["maxMsgSize"] = json!(limit);
    }
    settings
}

pub(super) fn change(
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

pub(super) fn subscribe(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    queue: &str,
    topic: &str,
) {
    let path = semp.path(&["queues", queue, "subscriptions"]);
    let call = Call::with(Method::POST, path, json!({"subscriptionTopic": topic}));
    draft.write(owner, Verb::Create, format!("subscribe queue {queue} to {topic}"), call);
}

/// Removes those of the `unwanted` subscriptions that are recorded as `kind`, and returns whether there are
/// any.
pub(super) fn unsubscribe(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    (kind, queue): (&'static str, &str),
    unwanted: &BTreeSet<String>,
) -> bool {
    let recorded = draft.recorded(owner, kind).filter(|entry| entry.name == queue);
    let stale: Vec<_> =
        recorded.map(|entry| &entry.detail).filter(|t| unwanted.contains(*t)).collect();
    for topic in &stale {
        draft.own(owner, kind, queue, topic);
        let call = Call::delete(semp.path(&["queues", queue, "subscriptions", topic]));
        draft.write(owner, Verb::Delete, format!("unsubscribe queue {queue} from {topic}"), call);
    }
    !stale.is_empty()
}

/// Whether `subscription` matches the Topic called `topic`, or anything beneath it.
pub(super) fn overlaps(subscription: &str, topic: &str) -> bool {
    let mut levels = subscription.split('/');
    for part in topic.split('/') {
        match levels.next() {
            Some(">") => return true,
            Some(level) if part == "+" || level == part => {}
            Some(level) if level.strip_suffix('*').is_some_and(|start| part.starts_with(start)) => {
            }
            _ => return false,
        }
    }
    true
}
