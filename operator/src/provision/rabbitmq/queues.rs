//! Compares `consume` entries with queues and their bindings.

use serde_json::json;
use weir_crds::{
    config::{desired, sidecar::Consumer},
    resources::{Ordering, Qos},
};

use super::{
    Action, Draft, Load, RabbitMq, adopted, exchanges, holding, policies,
    queue_ops::{self, type_name},
    state::State,
};
use crate::provision::{
    Failure, Owner, Verb,
    inventory::{ADDED_BINDING, BINDING, QUEUE},
    sequential::{consume_field, stalled},
};

/// The argument that marks a queue as Weir's, and names its exchange. No other queue is deleted.
pub(super) const ORIGIN: &str = "x-weir-topic";
const SINGLE_ACTIVE: &str = "x-single-active-consumer";

pub(super) fn ensure_exists(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    client: &desired::Client,
) {
    for consumer in client.queues() {
        let queue = &consumer.group;
        draft.own(owner, QUEUE, queue, "");
        let found = state.queues.get(queue);
        if exchanges::has_other_type(state, &consumer.source) {
            // The Topic is stalled, and bindings for the type that it asks for would lose messages.
            draft.keep_entries(owner, queue, &[BINDING, ADDED_BINDING]);
            if found.is_none() {
                let topic = &consumer.source.topic;
                return draft.fail(
                    owner,
                    Failure::Retry(format!("Topic {topic} is not ready; see its status")),
                );
            }
        } else if found.is_some_and(|found| !found.arguments[ORIGIN].is_string()) {
            adopted::compare(rabbit, draft, state, owner, consumer);
        } else {
            compare_own(rabbit, draft, state, owner, consumer);
        }
        holding::ensure_exists(rabbit, draft, state, owner, consumer);
    }
}

fn compare_own(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    consumer: &Consumer,
) {
    let (queue, source) = (&consumer.group, &consumer.source);
    if !state.queues.contains_key(queue) {
        let mut arguments = json!({ORIGIN: source.name});
        if consumer.ordering == Ordering::Key {
            arguments[SINGLE_ACTIVE] = true.into();
        }
        let queue_type = consumer.settings.rabbitmq.queue_type.unwrap_or_default();
        queue_ops::create(rabbit, draft, owner, queue, queue_type, arguments);
    }
    policies::compare(rabbit, draft, state, owner, queue, source.settings.retention);
    let wanted = consumer.settings.rabbitmq.bindings(&source.name, &source.settings.rabbitmq);
    for binding in &wanted {
        draft.own(owner, BINDING, queue, &json!(binding).to_string());
        queue_ops::bind(rabbit, draft, state, owner, queue, binding);
    }
    queue_ops::unbind(rabbit, draft, state, owner, (BINDING, queue), &wanted);
}

pub(super) fn check_origin(
    draft: &Draft<'_>,
    state: &State,
    owner: &Owner,
    consumer: &Consumer,
) -> Result<(), Failure> {
    match state.queues.get(&consumer.group).filter(|_| consumer.qos != Qos::None) {
        Some(found) if !found.arguments[ORIGIN].is_string() => {
            draft.check_adoption(owner, QUEUE, &consumer.group)
        }
        _ => Ok(()),
    }
}

/// A queue's options cannot change, and re-creating it would drop its messages.
pub(super) fn check(state: &State, consumer: &Consumer) -> Result<(), Failure> {
    let found = state.queues.get(&consumer.group).filter(|_| consumer.qos != Qos::None);
    let Some(found) = found else { return Ok(()) };
    let wanted_type = consumer.settings.rabbitmq.queue_type.map(type_name);
    let (field, difference) = if !found.durable || found.auto_delete {
        ("group", "is transient or auto-delete".to_owned())
    } else if found.kind == "stream" {
        ("group", "is a stream".to_owned())
    } else if let Some(wanted) = wanted_type.filter(|wanted| *wanted != found.kind) {
        ("rabbitmq.queueType", format!("is {}, not {wanted}", found.kind))
    } else if consumer.ordering == Ordering::Key && found.arguments[SINGLE_ACTIVE] != true {
        ("ordering", format!("lacks {SINGLE_ACTIVE}, which key order needs"))
    } else {
        return Ok(());
    };
    let message = format!(
        "queue {} exists, but {difference}; drain and delete it, or name a new one in group",
        consumer.group
    );
    Err(stalled(&consume_field(field), message))
}

/// Detaches or deletes the queues that `owner` no longer needs. Unless it `is_quiet`, other changes
/// are still to be made, such as the removal of the users that might read them.
pub(super) async fn retire(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    client: &desired::Client,
    is_quiet: bool,
) -> Result<(), Failure> {
    for queue in draft.abandoned_queues(owner) {
        let (found, waiting) = (state.queues.get(queue), Consumer::holding_queue_of(queue));
        let is_own = found.is_some_and(|found| found.arguments[ORIGIN].is_string());
        if found.is_none() && !state.queues.contains_key(&waiting) {
            continue;
        }
        let delete_all = |draft: &mut Draft<'_>, with_messages| {
            holding::delete(rabbit, draft, state, owner, &waiting, with_messages);
            if is_own {
                queue_ops::delete(rabbit, draft, state, owner, queue, with_messages);
            }
        };
        let steps = draft.steps.len();
        if !is_own && !draft.is_faulty(owner) {
            adopted::give_back(rabbit, draft, state, owner, queue);
        }
        if draft.is_faulty(owner) {
            draft.keep_entries(owner, queue, &[BINDING, ADDED_BINDING]);
        } else if !is_own && !state.queues.contains_key(&waiting) {
            if draft.steps.len() == steps {
                continue;
            }
        } else if client.expired.iter().any(|expired| expired.group == queue) {
            delete_all(draft, true);
        } else {
            if is_own {
                queue_ops::unbind(rabbit, draft, state, owner, (BINDING, queue), &[]);
            }
            // Only a queue with no bindings and no consumers can be known to be empty.
            if is_quiet && draft.steps.len() == steps {
                // Messages move to the holding queue, so that is asked last.
                let own = if is_own { rabbit.load(state, queue).await? } else { Load::default() };
                let held = rabbit.load(state, &waiting).await?;
                if own.is_unused() && held.is_unused() {
                    delete_all(draft, false);
                } else if !is_own && found.is_some() {
                    // The queue's other consumers would never get what waits there.
                    if held.ready > 0 {
                        let summary =
                            format!("move the messages of queue {waiting} back to {queue}");
                        draft.write(owner, Verb::Update, summary, Action::ReturnHeld(queue.into()));
                    }
                } else if own.ready + held.ready > 0 || *client == desired::Client::default() {
                    continue;
                }
            }
        }
        draft.own(owner, QUEUE, queue, "");
    }
    Ok(())
}
