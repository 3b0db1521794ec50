//! Compares `consume` entries with queues, their bindings and their policies.

use reqwest::Method;
use serde_json::json;
use weir_crds::{
    Span, desired,
    resources::{Binding, Ordering, Qos, QueueType},
    sidecar::Consumer,
};

use super::{Draft, RabbitMq, state::State};
use crate::provision::{
    Failure, Owner, Verb,
    inventory::{BINDING, QUEUE},
    rest::Call,
    sequence::{consume_field, stalled},
};

/// The argument that marks a queue as Weir's, and names its exchange. No other queue is deleted.
pub(super) const ORIGIN: &str = "x-weir-topic";
const SINGLE_ACTIVE: &str = "x-single-active-consumer";

/// RabbitMQ 4 drops a message after 20 returns by default, counting those of a prefetch, and
/// RabbitMQ 3 has no value for "never".
const DELIVERY_LIMIT: u32 = 1_000_000_000;
/// Only one policy applies to a queue.
const POLICY_PRIORITY: u32 = 100;

fn policy_name(queue: &str) -> String {
    format!("weir_{queue}")
}

pub(super) fn provide(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    client: &desired::Client,
) {
    for consumer in client.queues() {
        let (queue, source) = (&consumer.group, &consumer.source);
        draft.own(owner, QUEUE, queue, "");
        if !state.queues.contains_key(queue) {
            create(rabbit, draft, owner, consumer);
        }
        compare_policy(rabbit, draft, state, owner, queue, source.settings.retention);
        let wanted = consumer.settings.rabbitmq.bindings(&source.name, &source.settings.rabbitmq);
        for binding in &wanted {
            draft.own(owner, BINDING, queue, &json!(binding).to_string());
            if state.binding_key(queue, binding).is_none() {
                let path = rabbit.path("bindings", &["e", &binding.exchange, "q", queue]);
                let body = json!({"routing_key": binding.key, "arguments": binding.arguments});
                let summary = format!("bind queue {queue} to {}", describe(binding));
                draft.write(owner, Verb::Create, summary, Call::with(Method::POST, path, body));
            }
        }
        unbind(rabbit, draft, state, owner, queue, &wanted);
    }
}

fn type_name(queue_type: QueueType) -> &'static str {
    match queue_type {
        QueueType::Quorum => "quorum",
        QueueType::Classic => "classic",
    }
}

fn create(rabbit: &RabbitMq, draft: &mut Draft<'_>, owner: &Owner, consumer: &Consumer) {
    let queue_type = consumer.settings.rabbitmq.queue_type.unwrap_or_default();
    let (queue, kind) = (&consumer.group, type_name(queue_type));
    let mut arguments = json!({"x-queue-type": kind, ORIGIN: consumer.source.name});
    if queue_type == QueueType::Quorum {
        arguments["x-delivery-limit"] = DELIVERY_LIMIT.into();
    }
    if consumer.ordering == Ordering::Key {
        arguments[SINGLE_ACTIVE] = true.into();
    }
    let body = json!({"durable": true, "arguments": arguments});
    let call = Call::with(Method::PUT, rabbit.path("queues", &[queue]), body);
    draft.write(owner, Verb::Create, format!("create {kind} queue {queue}"), call);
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

/// A queue's options cannot change, and making it anew would drop its messages.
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

/// Retention is a policy, since that can change while a queue's arguments cannot.
fn compare_policy(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    retention: Option<Span>,
) {
    let name = policy_name(queue);
    let (path, found) = (rabbit.path("policies", &[&name]), state.policies.get(&name));
    let Some(retention) = retention else {
        if found.is_some() {
            let summary = format!("delete policy {name}");
            draft.write(owner, Verb::Delete, summary, Call::delete(path));
        }
        return;
    };
    let millis = u64::try_from(retention.get().as_millis()).unwrap_or(u64::MAX);
    let (pattern, definition) = (super::access::pattern([queue]), json!({"message-ttl": millis}));
    if found.is_some_and(|found| found.pattern == pattern && found.definition == definition) {
        return;
    }
    let before = found.and_then(|found| found.definition["message-ttl"].as_u64());
    let body = json!({
        "pattern": pattern, "definition": definition, "apply-to": "queues", "priority": POLICY_PRIORITY,
    });
    let verb = if found.is_some() { Verb::Update } else { Verb::Create };
    let summary = format!("keep the messages of queue {queue} for {retention}");
    draft.write(owner, verb, summary, Call::with(Method::PUT, path, body)).change.destructive =
        state.queues.contains_key(queue) && before.is_none_or(|before| millis < before);
}

/// Removes the recorded bindings of `queue` that are not `wanted`.
fn unbind(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    wanted: &[Binding],
) {
    for entry in draft.recorded(owner, BINDING).filter(|entry| entry.name == queue) {
        if let Ok(binding) = serde_json::from_str::<Binding>(&entry.detail)
            && !wanted.contains(&binding)
            && let Some(key) = state.binding_key(queue, &binding)
        {
            draft.own(owner, BINDING, queue, &entry.detail);
            let path = rabbit.path("bindings", &["e", &binding.exchange, "q", queue, key]);
            let summary = format!("unbind queue {queue} from {}", describe(&binding));
            draft.write(owner, Verb::Delete, summary, Call::delete(path));
        }
    }
}

fn describe(Binding { exchange, key, arguments }: &Binding) -> String {
    if arguments.is_empty() {
        format!("exchange {exchange} with the key {key:?}")
    } else {
        format!("exchange {exchange} with the headers {}", json!(arguments))
    }
}

/// Deals with the queues that `owner` no longer asks for. Unless it `is_quiet`, other changes are
/// still to be made, such as the removal of the users that might read them.
pub(super) async fn retire(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    client: &desired::Client,
    is_quiet: bool,
) -> Result<(), Failure> {
    for queue in draft.abandoned_queues(owner) {
        let Some(found) = state.queues.get(queue) else { continue };
        let is_own = found.arguments[ORIGIN].is_string();
        if draft.is_faulty(owner) {
            draft.keep_entries(owner, queue, &[BINDING]);
        } else if is_own && client.expired.iter().any(|expired| expired.group == queue) {
            delete(rabbit, draft, state, owner, queue, true);
        } else if !is_own {
            // It was taken over as it was, and is given back so.
            continue;
        } else {
            let steps = draft.steps.len();
            unbind(rabbit, draft, state, owner, queue, &[]);
            // Only a queue that nothing feeds or reads can be known to be empty.
            if is_quiet && draft.steps.len() == steps {
                let load = rabbit.load(queue).await?;
                match (load.ready, load.consumers) {
                    (0, 0) => delete(rabbit, draft, state, owner, queue, false),
                    (0, _) if *client != desired::Client::default() => {}
                    _ => continue,
                }
            }
        }
        draft.own(owner, QUEUE, queue, "");
    }
    Ok(())
}

pub(super) fn delete(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    queue: &str,
    with_messages: bool,
) {
    compare_policy(rabbit, draft, state, owner, queue, None);
    draft.delete_queue(owner, queue, with_messages, Call::delete(rabbit.path("queues", &[queue])));
}
