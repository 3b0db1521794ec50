//! Compares each entry's holding queue, with the exchange that routes to it and its policy.
//!
//! With this exchange, sidecars need no access to the default exchange, which reaches every queue.
//! All three are named after the entry's queue, so the inventory does not list them.

use reqwest::Method;
use serde_json::json;
use weir_crds::{
    config::{desired, sidecar::Consumer},
    resources::{Binding, QueueType},
};

use super::{Draft, RabbitMq, policies, queue_ops, state::State};
use crate::provision::{Failure, Owner, Verb, rest::Call};

pub(super) fn ensure_exists(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    consumer: &Consumer,
) {
    let name = consumer.holding_queue();
    // The policy comes first, so that no other ever applies.
    policies::compare_holding(
        rabbit,
        draft,
        state,
        owner,
        &name,
        consumer.source.settings.retention,
    );
    if !state.queues.contains_key(&name) {
        let is_classic = match state.queues.get(&consumer.group) {
            Some(found) => found.kind == "classic",
            None => consumer.settings.rabbitmq.queue_type == Some(QueueType::Classic),
        };
        // Only a classic queue is exempt from the delivery limit of an operator policy.
        let is_classic = is_classic || state.delivery_limit_on(&name).is_some();
        let queue_type = if is_classic { QueueType::Classic } else { QueueType::Quorum };
        queue_ops::create(rabbit, draft, owner, &name, queue_type, json!({}));
    }
    if !state.exchanges.contains_key(&name) {
        let body = json!({"type": "fanout", "durable": true});
        let call = Call::with(Method::PUT, rabbit.path("exchanges", &[&name]), body);
        draft.write(owner, Verb::Create, format!("create fanout exchange {name}"), call);
    }
    let binding = Binding { exchange: name.clone(), key: String::new(), arguments: [].into() };
    queue_ops::bind(rabbit, draft, state, owner, &name, &binding);
}

/// Deletes the holding queues that an operator policy would drop messages from, so that they are
/// recreated as classic queues. It fails for one that is in use.
pub(super) async fn replace_delivery_limited(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    client: &desired::Client,
) -> Result<(), Failure> {
    for name in client.queues().map(Consumer::holding_queue) {
        let is_quorum = state.queues.get(&name).is_some_and(|found| found.kind == "quorum");
        let Some(policy) = state.delivery_limit_on(&name).filter(|_| is_quorum) else { continue };
        if !rabbit.load(state, &name).await?.is_unused() {
            return Err(Failure::Retry(format!(
                "the operator policy {policy} sets a delivery-limit on the holding queue {name}, \
                 which can drop waiting messages; have its pattern leave out names that end in \
                 :waiting, or stop polling once that queue is empty, and Weir replaces it"
            )));
        }
        draft.delete_queue(owner, &name, false, Call::delete(rabbit.path("queues", &[&name])));
    }
    Ok(())
}

/// Deletes what is left of the holding queue `name`.
pub(super) fn delete(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    name: &str,
    with_messages: bool,
) {
    if state.exchanges.contains_key(name) {
        let call = Call::delete(rabbit.path("exchanges", &[name]));
        draft.write(owner, Verb::Delete, format!("delete exchange {name}"), call);
    }
    queue_ops::delete(rabbit, draft, state, owner, name, with_messages);
}
