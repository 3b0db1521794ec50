//! Compares the policies of queues. Retention is a policy, since that can change while a queue's
//! arguments cannot.

use reqwest::Method;
use serde_json::{Value, json};
use weir_crds::HumanDuration;

use super::{Draft, RabbitMq, access, state::State};
use crate::provision::{Owner, Verb, rest::Call};

/// Only one policy applies to a queue.
const PRIORITY: i64 = 100;
/// No other policy may apply to a holding queue, because each read of a copy counts as a return.
const HOLDING_PRIORITY: i64 = 1_000_000_000;

const TTL: &str = "message-ttl";

fn name_of(queue: &str) -> String {
    format!("weir_{queue}")
}

pub(super) fn compare(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    retention: Option<HumanDuration>,
) {
    if retention.is_some() {
        put(rabbit, draft, state, owner, queue, retention, (PRIORITY, json!({})));
    } else if state.policies.contains_key(&name_of(queue)) {
        let name = name_of(queue);
        let call = Call::delete(rabbit.path("policies", &[&name]));
        draft.write(owner, Verb::Delete, format!("delete policy {name}"), call);
    }
}

/// As [`compare`], on a queue that Weir did not create. Weir's policy displaces the owner's, and so
/// repeats its settings.
pub(super) fn compare_adopted(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    retention: Option<HumanDuration>,
) {
    let theirs = state.foreign_policy_on(queue);
    let their_millis = theirs.and_then(|policy| policy.definition[TTL].as_u64());
    let is_shorter = |ours: &HumanDuration| {
        their_millis.is_none_or(|theirs| ours.get().as_millis() < theirs.into())
    };
    let Some(retention) = retention.filter(is_shorter) else {
        return compare(rabbit, draft, state, owner, queue, None);
    };
    let base = theirs.map_or((PRIORITY, json!({})), |policy| {
        (PRIORITY.max(policy.priority.saturating_add(1)), policy.definition.clone())
    });
    put(rabbit, draft, state, owner, queue, Some(retention), base);
    let copied = theirs.map(|it| format!(", and repeats the policy {} in its own", it.name));
    let message = format!(
        "Weir has the existing queue {queue} drop messages after {retention}, for its other \
         consumers too{}; to avoid that, leave out the Topic's retention",
        copied.unwrap_or_default()
    );
    draft.warn_of_others(owner, message);
}

pub(super) fn compare_holding(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    retention: Option<HumanDuration>,
) {
    // Where an operator policy limits its length, a copy is refused and none is dropped.
    let definition = json!({"overflow": "reject-publish"});
    put(rabbit, draft, state, owner, queue, retention, (HOLDING_PRIORITY, definition));
}

fn put(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    retention: Option<HumanDuration>,
    (priority, mut definition): (i64, Value),
) {
    let (name, pattern) = (name_of(queue), access::pattern([queue]));
    let millis = retention.map(|span| u64::try_from(span.get().as_millis()).unwrap_or(u64::MAX));
    if let (Some(millis), Some(settings)) = (millis, definition.as_object_mut()) {
        settings.insert(TTL.to_owned(), millis.into());
    }
    let found = state.policies.get(&name);
    if found.is_some_and(|found| {
        found.pattern == pattern && found.definition == definition && found.priority == priority
    }) {
        return;
    }
    let before = found.and_then(|found| found.definition[TTL].as_u64());
    let body = json!({
        "pattern": pattern, "definition": definition, "apply-to": "queues", "priority": priority,
    });
    let verb = if found.is_some() { Verb::Update } else { Verb::Create };
    let summary = match retention {
        Some(retention) => format!("keep the messages of queue {queue} for {retention}"),
        None => format!("prevent other policies from applying to queue {queue}"),
    };
    let call = Call::with(Method::PUT, rabbit.path("policies", &[&name]), body);
    let is_shorter = millis.is_some_and(|millis| before.is_none_or(|before| millis < before));
    draft.write(owner, verb, summary, call).change.destructive =
        is_shorter && state.queues.contains_key(queue);
}
