//! Compares `consume` entries with the MQTT sessions that keep their messages.
//!
//! Inspecting a session would disconnect its client. So a plan relies on the group's membership
//! record, and on the inventory for what Weir last did to the session.

use std::{collections::BTreeMap, time::Duration};

use tokio::{sync::watch, time::timeout};
use weir_crds::config::{
    desired,
    sidecar::{Consumer, MqttConnection},
};
use weir_dataplane::{
    broker::mqtt::{GroupState, MqttClient, SessionOptions, seconds, session_id, share},
    runtime::net::NetError,
};

use super::{Action, Draft, RetainedState};
use crate::provision::{
    Owner, Verb,
    inventory::{QUEUE, TOPIC},
};

// The details of inventory entries. They are stored, so they never change.
/// Followed by the broker's start time, if it reports one.
const OPEN: &str = "open";
const PARKED: &str = "parked";
const CLOSED: &str = "closed";

/// How much two readings of the same broker start time may differ, in seconds.
const START_TOLERANCE: u64 = 15;

/// How long a broker other than Mosquitto may take to send the first message of a session.
const FIRST_MESSAGE_WAIT: Duration = Duration::from_secs(3);

/// What to do with a session that the provisioner's own user takes over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::provision) enum SessionAction {
    /// It keeps collecting messages.
    Park,
    /// It is deleted if it is empty. Otherwise it collects no more on Mosquitto, and is kept as it is
    /// on other brokers, which may delete the messages of a subscription that ends.
    Close,
    /// It is deleted with its messages.
    Delete,
}

fn detail<'a>(draft: &Draft<'a>, owner: &Owner, kind: &'static str, name: &str) -> &'a str {
    draft.recorded(owner, kind).find(|entry| entry.name == name).map_or("", |entry| &entry.detail)
}

/// If the plan `disconnects` the client's sidecars, their sessions count as unattended.
pub(super) fn open(
    draft: &mut Draft<'_>,
    retained: &RetainedState,
    owner: &Owner,
    client: &desired::Client,
    disconnects: bool,
) {
    for consumer in client.queues() {
        let group = &consumer.group;
        let known = detail(draft, owner, QUEUE, group);
        draft.own(owner, QUEUE, group, known);
        let filters = consumer.settings.mqtt.filters(&consumer.source.name);
        let is_outdated = |membership: &&GroupState| {
            membership.sessions.get(&0).is_some_and(|mark| mark.filters != filters)
        };
        let membership = retained
            .memberships
            .get(group)
            .filter(|membership| !disconnects || !is_outdated(membership));
        if membership.is_some_and(|membership| {
            is_ready(membership, consumer, client, is_open(known, retained))
        }) {
            continue;
        }
        let filters = filters.join(", ");
        let summary = format!("subscribe session {} to {filters}", session_id(group, 0));
        let started = retained.started.map(|at| format!(" {at}")).unwrap_or_default();
        let receipt = draft.entry(QUEUE, group, &format!("{OPEN}{started}"));
        let action = Action::Open(consumer.clone().into(), client.active_login.clone());
        draft.write(owner, Verb::Create, summary, action).receipt = Some(receipt);
    }
}

/// Mosquitto 2.0 keeps a session through a restart, but forgets its shared subscriptions.
fn is_open(known: &str, retained: &RetainedState) -> bool {
    known.strip_prefix(OPEN).is_some_and(|started| {
        match (started.trim().parse::<u64>(), retained.started) {
            (Ok(then), Some(now)) => now <= then + START_TOLERANCE,
            (Err(_), Some(_)) => false,
            (_, None) => true,
        }
    })
}

/// Whether every session is held by a replica, or is in the state that a replica would leave it in.
fn is_ready(
    membership: &GroupState,
    consumer: &Consumer,
    client: &desired::Client,
    is_open: bool,
) -> bool {
    let (claimed, filters) =
        (membership.claimed(), consumer.settings.mqtt.filters(&consumer.source.name));
    let user = client.active_login.as_ref().map(|login| &login.username);
    let mut unattended = membership.sessions.iter().filter(|(number, _)| !claimed.contains(number));
    (claimed.contains(&0) || (is_open && membership.sessions.contains_key(&0)))
        && unattended.all(|(_, mark)| mark.user.as_ref() == user && mark.filters == filters)
}

/// Makes the sessions of faulty entries keep collecting messages, although their user loses its
/// rights.
pub(super) fn park(draft: &mut Draft<'_>, retained: &RetainedState, owner: &Owner) {
    if draft.is_faulty(owner) {
        for group in draft.abandoned_queues(owner) {
            draft.own(owner, QUEUE, group, detail(draft, owner, QUEUE, group));
            retire(draft, retained, owner, group, SessionAction::Park);
        }
    }
}

pub(super) fn close(
    draft: &mut Draft<'_>,
    retained: &RetainedState,
    owner: &Owner,
    client: &desired::Client,
) {
    if !draft.is_faulty(owner) {
        for group in draft.abandoned_queues(owner) {
            let is_expired = client.expired.iter().any(|expired| expired.group == group);
            retire(
                draft,
                retained,
                owner,
                group,
                if is_expired { SessionAction::Delete } else { SessionAction::Close },
            );
        }
    }
}

fn retire(
    draft: &mut Draft<'_>,
    retained: &RetainedState,
    owner: &Owner,
    group: &str,
    session_action: SessionAction,
) {
    let (verb, summary, done) = match session_action {
        SessionAction::Park => {
            (Verb::Update, "keep the sessions of GROUP until the fault is fixed", PARKED)
        }
        SessionAction::Close => {
            (Verb::Delete, "close the sessions of GROUP, and delete those that are empty", CLOSED)
        }
        SessionAction::Delete => {
            (Verb::Delete, "delete the sessions of GROUP with all their messages", CLOSED)
        }
    };
    let known = detail(draft, owner, QUEUE, group);
    let Some(membership) = retained.memberships.get(group).filter(|_| known != done) else {
        return;
    };
    draft.own(owner, QUEUE, group, known);
    let receipt = draft.entry(QUEUE, group, done);
    let step = draft.write(
        owner,
        verb,
        summary.replace("GROUP", group),
        retirement(group, membership, session_action),
    );
    (step.receipt, step.change.destructive) =
        (Some(receipt), session_action == SessionAction::Delete);
}

fn retirement(group: &str, membership: &GroupState, session_action: SessionAction) -> Action {
    if let Err(newer) = membership.check_format(group) {
        return Action::Refuse(newer);
    }
    let sessions = membership.sessions.iter().map(|(number, mark)| (*number, mark.all_filters()));
    let holdings = if session_action == SessionAction::Delete {
        membership.holdings.clone()
    } else {
        BTreeMap::new()
    };
    Action::Retire {
        group: group.to_owned(),
        sessions: sessions.collect(),
        session_action,
        holdings,
    }
}

pub(super) fn delete_topic(
    draft: &mut Draft<'_>,
    retained: &RetainedState,
    owner: &Owner,
    topic: &desired::Topic,
) {
    if detail(draft, owner, TOPIC, &topic.name) == CLOSED {
        return;
    }
    let reads_it = |membership: &GroupState| {
        membership.sessions.values().any(|mark| mark.topic == topic.name)
            || membership.holdings.values().any(|index| index.topic == topic.name)
    };
    let mut groups =
        retained.memberships.iter().filter(|(_, membership)| reads_it(membership)).peekable();
    while let Some((group, membership)) = groups.next() {
        draft.own(owner, TOPIC, &topic.name, "");
        let receipt = groups.peek().is_none().then(|| draft.entry(TOPIC, &topic.name, CLOSED));
        let summary = format!("delete the sessions of {group} with all their messages");
        let step = draft.write(
            owner,
            Verb::Delete,
            summary,
            retirement(group, membership, SessionAction::Delete),
        );
        (step.receipt, step.change.destructive) = (receipt, true);
    }
}

/// Connects to a session as the provisioner's user, and acknowledges nothing.
pub(super) async fn take_over(
    settings: &MqttConnection,
    group: &str,
    number: u8,
    filters: &[String],
    session_action: SessionAction,
) -> Result<(), NetError> {
    let hello =
        || SessionOptions { client_id: session_id(group, number), ..SessionOptions::default() };
    if session_action != SessionAction::Delete {
        let (seen, mut holds_messages) = watch::channel(false);
        let session_expiry = Some(seconds(settings.session_expiry));
        // Artemis counts what earlier connections left unacknowledged against the window, so with one
        // it would send nothing, and the session would seem empty.
        let must_see_message = session_action == SessionAction::Close && !settings.is_mosquitto;
        let window = (!must_see_message).then_some(1);
        let resume = SessionOptions { session_expiry, window, ..hello() };
        let receive = move |_| seen.send_modify(|seen| *seen = true);
        let link = MqttClient::open(&settings.entrance, resume, receive).await?;
        if must_see_message {
            let seen = timeout(FIRST_MESSAGE_WAIT, holds_messages.wait_for(|seen| *seen));
            if !seen.await.is_ok_and(|seen| seen.is_ok()) {
                link.round_trip().await?;
            }
        } else if session_action == SessionAction::Close {
            link.unsubscribe(share(group, filters)).await?;
            link.round_trip().await?;
        }
        link.close().await;
        if session_action == SessionAction::Park || *holds_messages.borrow() {
            return Ok(());
        }
    }
    MqttClient::open(&settings.entrance, hello(), drop).await?.close().await;
    Ok(())
}
