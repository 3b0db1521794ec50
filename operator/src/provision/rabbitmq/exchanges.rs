//! Compares Topics with exchanges.

use reqwest::Method;
use serde_json::json;
use weir_crds::{
    config::{
        desired,
        sidecar::{Consumer, Destination},
    },
    resources::{DeletionPolicy, RabbitMqTopic},
};

use super::{
    Draft, RabbitMq, holding, queue_ops,
    queues::ORIGIN,
    state::{Exchange, Queue, State},
};
use crate::provision::{Failure, Owner, Verb, inventory::TOPIC, rest::Call, sequential::stalled};

pub(super) fn compare(rabbit: &RabbitMq, draft: &mut Draft<'_>, state: &State) {
    for (owner, topic) in draft.topics() {
        let (name, kind) = (&topic.name, topic.settings.rabbitmq.exchange_type);
        draft.own(&owner, TOPIC, name, "");
        if let Some(found) = state.exchanges.get(name) {
            if let Some(difference) = difference(topic, found) {
                draft.fail(&owner, difference);
            }
            warn_of_deletion(draft, state, &owner, topic);
        } else {
            let body = json!({"type": kind, "durable": true});
            let call = Call::with(Method::PUT, rabbit.path("exchanges", &[name]), body);
            draft.write(&owner, Verb::Create, format!("create {kind} exchange {name}"), call);
        }
    }
    for (owner, topic @ desired::Topic { name, .. }) in draft.topics_to_delete() {
        warn_of_deletion(draft, state, &owner, topic);
        let steps = draft.steps.len();
        for (queue, _) in state.queues.iter().filter(|(_, queue)| queue.arguments[ORIGIN] == *name)
        {
            holding::delete(rabbit, draft, state, &owner, &Consumer::holding_queue_of(queue), true);
            queue_ops::delete(rabbit, draft, state, &owner, queue, true);
        }
        if state.exchanges.contains_key(name) && !RabbitMqTopic::is_predeclared(name) {
            let call = Call::delete(rabbit.path("exchanges", &[name]));
            let summary = format!("delete exchange {name}");
            draft.write(&owner, Verb::Delete, summary, call).change.destructive = true;
        }
        if draft.steps.len() > steps {
            draft.own(&owner, TOPIC, name, "");
        }
    }
}

/// Whether the exchange of `topic` exists with another type than its spec has.
pub(super) fn has_other_type(state: &State, topic: &Destination) -> bool {
    let kind = topic.settings.rabbitmq.exchange_type.to_string();
    state.exchanges.get(&topic.name).is_some_and(|found| found.kind != kind)
}

fn warn_of_deletion(draft: &mut Draft<'_>, state: &State, owner: &Owner, topic: &desired::Topic) {
    let name = &topic.name;
    if topic.deletion_policy != DeletionPolicy::Delete || RabbitMqTopic::is_predeclared(name) {
        return;
    }
    let is_foreign = |(queue, found): &(&String, &Queue)| {
        !found.arguments[ORIGIN].is_string()
            && !queue.ends_with(":transient")
            && state.bindings_of(queue).any(|binding| binding.exchange == *name)
    };
    if let Some((queue, _)) = state.queues.iter().find(is_foreign) {
        let message = format!(
            "deleting this Topic deletes the exchange {name}, which the queue {queue} of another \
             client is bound to; to avoid that, set deletionPolicy: Retain"
        );
        draft.warn_of_others(owner, message);
    }
}

/// An exchange's options cannot change, and re-creating it would drop its bindings.
fn difference(topic: &desired::Topic, found: &Exchange) -> Option<Failure> {
    let (name, kind) = (&topic.name, topic.settings.rabbitmq.exchange_type.to_string());
    if found.kind != kind {
        let message = format!(
            "exchange {name} exists with the type {}, not {kind}; ask for that type, or delete \
             the exchange",
            found.kind
        );
        return Some(stalled("spec.rabbitmq.exchangeType", message));
    }
    let options = [
        (!found.durable, "not durable"),
        (found.auto_delete, "auto-delete"),
        (found.internal, "internal"),
    ];
    let (_, option) = options.into_iter().find(|(differs, _)| *differs)?;
    let message = format!(
        "exchange {name} exists, but is {option}; delete the exchange, or choose another topicName"
    );
    Some(stalled("spec.topicName", message))
}
