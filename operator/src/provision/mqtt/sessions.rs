//! Compares `consume` entries with the sessions that keep their messages.
//!
//! A session cannot be looked at without putting its holder out. So a plan goes by the group's
//! roster, and by the inventory for what Weir last did to it.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use weir_crds::config::{
    desired,
    sidecar::{Consumer, MqttConnection},
};
use weir_dataplane::{
    broker::mqtt::{ConnectOptions, GroupState, MqttClient, seconds, session_id, share},
    runtime::net::NetError,
};

use super::{Action, Draft, Survey};
use crate::provision::{
    Owner, Verb,
    inventory::{QUEUE, TOPIC},
};

// The details of inventory entries. They are stored, so they never change.
/// Followed by the time at which the broker had started, if it says.
const OPEN: &str = "open";
const PARKED: &str = "parked";
const CLOSED: &str = "closed";

/// How far two readings of one start of the broker may lie apart, in seconds.
const START_TOLERANCE: u64 = 15;

/// What becomes of a session that the provisioner's own user takes over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::provision) enum Fate {
    /// It goes on collecting messages.
    Park,
    /// It collects no more, and is deleted if it is empty.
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
    survey: &Survey,
    owner: &Owner,
    client: &desired::Client,
    disconnects: bool,
) {
    for consumer in client.queues() {
        let group = &consumer.group;
        let known = detail(draft, owner, QUEUE, group);
        draft.own(owner, QUEUE, group, known);
        let filters = consumer.settings.mqtt.filters(&consumer.source.name);
        let is_outdated = |roster: &&GroupState| {
            roster.sessions.get(&0).is_some_and(|mark| mark.filters != filters)
        };
        let roster =
            survey.rosters.get(group).filter(|roster| !disconnects || !is_outdated(roster));
        if roster.is_some_and(|roster| is_ready(roster, consumer, client, is_open(known, survey))) {
            continue;
        }
        let filters = filters.join(", ");
        let summary = format!("subscribe session {} to {filters}", session_id(group, 0));
        let started = survey.started.map(|at| format!(" {at}")).unwrap_or_default();
        let receipt = draft.entry(QUEUE, group, &format!("{OPEN}{started}"));
        let action = Action::Open(consumer.clone().into(), client.active_login.clone());
        draft.write(owner, Verb::Create, summary, action).receipt = Some(receipt);
    }
}

/// Mosquitto 2.0 keeps a session through a restart, but forgets its shared subscriptions.
fn is_open(known: &str, survey: &Survey) -> bool {
    known.strip_prefix(OPEN).is_some_and(|started| {
        match (started.trim().parse::<u64>(), survey.started) {
            (Ok(then), Some(now)) => now <= then + START_TOLERANCE,
            (Err(_), Some(_)) => false,
            (_, None) => true,
        }
    })
}

/// Whether every session is in a replica's hands, or else as a replica would leave it.
fn is_ready(
    roster: &GroupState,
    consumer: &Consumer,
    client: &desired::Client,
    is_open: bool,
) -> bool {
    let (claimed, filters) =
        (roster.claimed(), consumer.settings.mqtt.filters(&consumer.source.name));
    let user = client.active_login.as_ref().map(|login| &login.username);
    let mut unattended = roster.sessions.iter().filter(|(number, _)| !claimed.contains(number));
    (claimed.contains(&0) || (is_open && roster.sessions.contains_key(&0)))
        && unattended.all(|(_, mark)| mark.user.as_ref() == user && mark.filters == filters)
}

/// Keeps the sessions of entries that have a fault collecting, though their user loses its rights.
pub(super) fn park(draft: &mut Draft<'_>, survey: &Survey, owner: &Owner) {
    if draft.is_faulty(owner) {
        for group in draft.abandoned_queues(owner) {
            draft.own(owner, QUEUE, group, detail(draft, owner, QUEUE, group));
            retire(draft, survey, owner, group, Fate::Park);
        }
    }
}

pub(super) fn close(
    draft: &mut Draft<'_>,
    survey: &Survey,
    owner: &Owner,
    client: &desired::Client,
) {
    if !draft.is_faulty(owner) {
        for group in draft.abandoned_queues(owner) {
            let is_expired = client.expired.iter().any(|expired| expired.group == group);
            retire(
                draft,
                survey,
                owner,
                group,
                if is_expired { Fate::Delete } else { Fate::Close },
            );
        }
    }
}

fn retire(draft: &mut Draft<'_>, survey: &Survey, owner: &Owner, group: &str, fate: Fate) {
    let (verb, summary, done) = match fate {
        Fate::Park => {
            (Verb::Update, "keep the sessions of GROUP until the fault is mended", PARKED)
        }
        Fate::Close => {
            (Verb::Delete, "unsubscribe the sessions of GROUP, and delete the empty", CLOSED)
        }
        Fate::Delete => {
            (Verb::Delete, "delete the sessions of GROUP with all their messages", CLOSED)
        }
    };
    let known = detail(draft, owner, QUEUE, group);
    let Some(roster) = survey.rosters.get(group).filter(|_| known != done) else { return };
    draft.own(owner, QUEUE, group, known);
    let receipt = draft.entry(QUEUE, group, done);
    let step =
        draft.write(owner, verb, summary.replace("GROUP", group), retirement(group, roster, fate));
    (step.receipt, step.change.destructive) = (Some(receipt), fate == Fate::Delete);
}

fn retirement(group: &str, roster: &GroupState, fate: Fate) -> Action {
    if let Err(newer) = roster.check_format(group) {
        return Action::Refuse(newer);
    }
    let sessions = roster.sessions.iter().map(|(number, mark)| (*number, mark.filters.clone()));
    let holdings = if fate == Fate::Delete { roster.holdings.clone() } else { BTreeMap::new() };
    Action::Retire { group: group.to_owned(), sessions: sessions.collect(), fate, holdings }
}

pub(super) fn delete_topic(
    draft: &mut Draft<'_>,
    survey: &Survey,
    owner: &Owner,
    topic: &desired::Topic,
) {
    if detail(draft, owner, TOPIC, &topic.name) == CLOSED {
        return;
    }
    let reads_it = |roster: &GroupState| {
        roster.sessions.values().any(|mark| mark.topic == topic.name)
            || roster.holdings.values().any(|index| index.topic == topic.name)
    };
    let mut groups = survey.rosters.iter().filter(|(_, roster)| reads_it(roster)).peekable();
    while let Some((group, roster)) = groups.next() {
        draft.own(owner, TOPIC, &topic.name, "");
        let receipt = groups.peek().is_none().then(|| draft.entry(TOPIC, &topic.name, CLOSED));
        let summary = format!("delete the sessions of {group} with all their messages");
        let step =
            draft.write(owner, Verb::Delete, summary, retirement(group, roster, Fate::Delete));
        (step.receipt, step.change.destructive) = (receipt, true);
    }
}

/// Connects to a session as the provisioner's user, and acknowledges nothing.
pub(super) async fn take_over(
    settings: &MqttConnection,
    group: &str,
    number: u8,
    filters: &[String],
    fate: Fate,
) -> Result<(), NetError> {
    let hello =
        || ConnectOptions { client_id: session_id(group, number), ..ConnectOptions::default() };
    if fate != Fate::Delete {
        let holds_messages = Arc::new(AtomicBool::new(false));
        let seen = Arc::clone(&holds_messages);
        let session_expiry = Some(seconds(settings.session_expiry));
        let resume = ConnectOptions { session_expiry, window: Some(1), ..hello() };
        let receive = move |_| seen.store(true, Ordering::Relaxed);
        let link = MqttClient::open(&settings.entrance, resume, receive).await?;
        if fate == Fate::Close {
            link.unsubscribe(share(group, filters)).await?;
            link.round_trip().await?;
        }
        link.close().await;
        if fate == Fate::Park || holds_messages.load(Ordering::Relaxed) {
            return Ok(());
        }
    }
    MqttClient::open(&settings.entrance, hello(), drop).await?.close().await;
    Ok(())
}
