//! Plans the creation, binding and deletion of one queue, which may be a holding queue.

use reqwest::Method;
use serde_json::{Value, json};
use weir_crds::resources::{Binding, QueueType};

use super::{Draft, RabbitMq, policies, state::State};
use crate::provision::{Owner, Verb, rest::Call};

/// RabbitMQ 4 drops a message after 20 returns by default, counting those of a prefetch, and
/// RabbitMQ 3 has no value for "never".
const DELIVERY_LIMIT: u32 = 1_000_000_000;

pub(super) fn type_name(queue_type: QueueType) -> &'static str {
    match queue_type {
        QueueType::Quorum => "quorum",
        QueueType::Classic => "classic",
    }
}

pub(super) fn create(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    owner: &Owner,
    queue: &str,
    queue_type: QueueType,
    mut arguments: Value,
) {
    let kind = type_name(queue_type);
    arguments["x-queue-type"] = kind.into();
    if queue_type == QueueType::Quorum {
        arguments["x-delivery-limit"] = DELIVERY_LIMIT.into();
    }
    let body = json!({"durable": true, "arguments": arguments});
    let call = Call::with(Method::PUT, rabbit.path("queues", &[queue]), body);
    draft.write(owner, Verb::Create, format!("create {kind} queue {queue}"), call);
}

pub(super) fn bind(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    binding: &Binding,
) {
    if state.binding_key(queue, binding).is_none() {
        let path = rabbit.path("bindings", &["e", &binding.exchange, "q", queue]);
        let body = json!({"routing_key": binding.key, "arguments": binding.arguments});
        let summary = format!("bind queue {queue} to {}", describe(binding));
        draft.write(owner, Verb::Create, summary, Call::with(Method::POST, path, body));
    }
}

pub(super) fn recorded_bindings(
    draft: &Draft<'_>,
    owner: &Owner,
    kind: &'static str,
    queue: &str,
) -> Vec<Binding> {
    let recorded = draft.recorded(owner, kind).filter(|entry| entry.name == queue);
    recorded.filter_map(|entry| serde_json::from_str(&entry.detail).ok()).collect()
}

/// Removes the bindings of `queue` that are recorded as `kind`, and are not `wanted`.
pub(super) fn unbind(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    (kind, queue): (&'static str, &str),
    wanted: &[Binding],
) {
    for binding in recorded_bindings(draft, owner, kind, queue) {
        if let Some(key) = state.binding_key(queue, &binding).filter(|_| !wanted.contains(&binding))
        {
            draft.own(owner, kind, queue, &json!(binding).to_string());
            let path = rabbit.path("bindings", &["e", &binding.exchange, "q", queue, key]);
            let summary = format!("unbind queue {queue} from {}", describe(&binding));
            draft.write(owner, Verb::Delete, summary, Call::delete(path));
        }
    }
}

pub(super) fn describe(Binding { exchange, key, arguments }: &Binding) -> String {
    if arguments.is_empty() {
        format!("exchange {exchange} with the key {key:?}")
    } else {
        format!("exchange {exchange} with the headers {}", json!(arguments))
    }
}

/// Deletes `queue` and its policy, as far as they exist.
pub(super) fn delete(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    with_messages: bool,
) {
    policies::compare(rabbit, draft, state, owner, queue, None);
    if state.queues.contains_key(queue) {
        draft.delete_queue(
            owner,
            queue,
            with_messages,
            Call::delete(rabbit.path("queues", &[queue])),
        );
    }
}
