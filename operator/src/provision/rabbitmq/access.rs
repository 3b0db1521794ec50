//! Compares Subscriptions with RabbitMQ's users and their permissions.

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::json;
use weir_crds::{
    config::{desired, sidecar::Consumer},
    resources::Qos,
};

use super::{
    Draft, RabbitMq,
    state::{Permissions, State},
};
use crate::provision::{
    Failure, Owner, Verb,
    inventory::{QUEUE, USER},
    rest::{Call, escape},
    sequential::{consume_field, stalled},
};

pub(super) fn compare(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    client: &desired::Client,
) -> Result<(), Failure> {
    let Some(users) = state.users.as_ref().filter(|_| draft.has_users(owner, client)) else {
        return Ok(());
    };
    let users = users.as_ref().map_err(Clone::clone)?;
    let path = |user: &str| format!("users/{}", escape(user));
    let wanted = permissions(client);
    for login in &client.logins {
        let user = &login.username;
        let body = json!({"password": login.password, "tags": ""});
        let call = Call::with(Method::PUT, path(user), body);
        draft.put_user(owner, login, users.names.contains(user), call);

        let found = users.permissions.get(user);
        if found != Some(&wanted) {
            let verb = if found.is_some() { Verb::Update } else { Verb::Create };
            permit(rabbit, draft, owner, verb, user, &wanted);
        }
    }
    draft.remove_users(owner, client, |user| {
        users.names.contains(user).then(|| Call::delete(path(user)).into())
    });
    Ok(())
}

/// The entries that sidecars may still be serving in place of the `impossible` one: those with the
/// same topic, on a queue that its users can already read.
pub(super) fn still_served(
    draft: &Draft<'_>,
    state: &State,
    owner: &Owner,
    client: &desired::Client,
    impossible: &Consumer,
) -> Vec<Consumer> {
    let exchange = &impossible.source.name;
    let queues = draft.recorded(owner, QUEUE).map(|entry| &entry.name);
    let durable = queues
        .filter(|queue| state.bindings_of(queue).any(|it| state.leads_to(exchange, &it.exchange)));
    let durable = durable.map(|queue| Consumer {
        group: queue.clone(),
        qos: Qos::AtLeastOnce,
        ..impossible.clone()
    });
    let transient = Consumer { qos: Qos::None, ..impossible.clone() };
    let name = regex::escape(&transient.transient_queue());
    let granted = state.users.iter().flatten().flat_map(|users| {
        draft.recorded(owner, USER).filter_map(|user| users.permissions.get(&user.name))
    });
    let was_transient =
        granted.flat_map(|it| it.configure.split(['(', '|', ')'])).any(|it| it == name);
    let all = durable.chain(was_transient.then_some(transient));
    all.filter(|entry| check_name_collisions(state, client, entry).is_ok()).collect()
}

/// Returns the `stall` of a Subscription, once its users are restricted to the `served` entries.
/// Being stalled must not let it keep a revoked grant.
pub(super) fn stall_and_restrict(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    state: &State,
    owner: &Owner,
    served: &desired::Client,
    stall: Failure,
) -> Result<(), Failure> {
    let Some(Ok(users)) = &state.users else { return Err(stall) };
    let (wanted, steps) = (permissions(served), draft.steps.len());
    for user in draft.recorded(owner, USER) {
        if users.permissions.get(&user.name).is_some_and(|found| *found != wanted) {
            permit(rabbit, draft, owner, Verb::Update, &user.name, &wanted);
        }
    }
    draft.stall_after(owner, steps, stall)
}

fn permit(
    rabbit: &RabbitMq,
    draft: &mut Draft<'_>,
    owner: &Owner,
    verb: Verb,
    user: &str,
    to: &Permissions,
) {
    let call = Call::with(Method::PUT, rabbit.path("permissions", &[user]), json!(to));
    draft.write(
        owner,
        verb,
        format!("let user {user} write {} and read {}", to.write, to.read),
        call,
    );
}

/// The minimum permissions that the client's sidecars need. At `None` they declare and bind a queue
/// themselves.
fn permissions(client: &desired::Client) -> Permissions {
    let transient = || client.consume.iter().filter(|consumer| consumer.qos == Qos::None);
    let declared = || transient().map(Consumer::transient_queue);
    let produced = client.produce.iter().map(|destination| destination.name.clone());
    let bound = transient().map(|consumer| consumer.source.name.clone());
    let queues = client.queues().map(|consumer| consumer.group.clone());
    let holding = || client.queues().map(Consumer::holding_queue);
    Permissions {
        configure: pattern(declared()),
        write: pattern(produced.chain(declared()).chain(holding())),
        read: pattern(queues.chain(declared()).chain(bound).chain(holding())),
    }
}

/// A regular expression that matches `names` and nothing else.
pub(super) fn pattern(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let names: BTreeSet<_> = names.into_iter().map(|name| regex::escape(name.as_ref())).collect();
    format!("^({})$", Vec::from_iter(names).join("|"))
}

/// A permission matches queues and exchanges alike, so one for either would also cover the other of
/// the same name.
pub(super) fn check_name_collisions(
    state: &State,
    client: &desired::Client,
    consumer: &Consumer,
) -> Result<(), Failure> {
    let (queue, exchange) = (&consumer.group, &consumer.source.name);
    let (field, message) = match consumer.qos {
        _ if queue == exchange || client.logins.is_empty() => return Ok(()),
        Qos::None if state.queues.contains_key(exchange) => (
            "qos",
            format!("None would also open the queue {exchange} to this client; choose another qos"),
        ),
        Qos::AtLeastOnce | Qos::AtMostOnce | Qos::Auto if opens_more(state, queue) => (
            "group",
            format!("this would also open the exchange {queue} to this client; name another queue"),
        ),
        _ => return Ok(()),
    };
    Err(stalled(&consume_field(field), message))
}

/// Whether an exchange with the name of `queue` may carry messages that the queue does not get. A
/// fanout exchange that is bound to it, as some frameworks declare for each queue, carries none.
fn opens_more(state: &State, queue: &str) -> bool {
    state.exchanges.get(queue).is_some_and(|namesake| {
        namesake.kind != "fanout" || state.bindings_of(queue).all(|it| it.exchange != queue)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_only_itself() {
        let granted = regex::Regex::new(&pattern(["shop.orders", "a"])).unwrap();
        assert!(granted.is_match("shop.orders") && granted.is_match("a"));
        for other in ["shopXorders", "shop.orders2", "ba", "ab", "amq.default"] {
            assert!(!granted.is_match(other), "{other}");
        }
    }
}
