//! Claims, subscribes and drains the persistent sessions of a shared subscription for one replica.
//!
//! A replica takes the lowest free session, and every other that exists and has no owner. It keeps
//! the lowest of its sessions subscribed, and drains the rest. Session 0 thus stays subscribed at
//! all times, and stores what is published while no replica runs. A session's owner also owns its
//! holding place.
//!
//! Mosquitto keeps a shared subscription's messages in its sessions. Other brokers, such as Artemis,
//! keep them in one queue, and delete that when its last connected subscriber unsubscribes. On those,
//! a session ends a subscription only while it is idle, or while this replica has another to it.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use futures::{FutureExt, future::select_all};
use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::QoS;
use tokio::{
    sync::oneshot,
    time::{MissedTickBehavior, interval, timeout},
};
use tokio_util::sync::CancellationToken;
use weir_crds::{
    HumanDuration,
    config::sidecar::{Consumer, MqttConnection},
    resources::Ordering,
};

use super::{
    group_state::{HoldingIndex, SessionRecord},
    holding::{HoldingConnection, HoldingPlace, holding_filter},
    membership::{HEARTBEAT, Membership},
    session::{Ack, SessionConnection, seconds, share},
    shared_queue::{self, SpareSubscriber},
};
use crate::{
    broker::queue::{Inbox, SourceBuilder, no_holding_place},
    runtime::net::NetError,
};

/// The most messages, and about the most bytes, that the broker may send unacknowledged when there
/// is a holding place to move them to. Mosquitto drops what exceeds this window plus its own queue.
const WIDE_WINDOW: (u16, usize) = (10_000, 32 << 20);

/// Subscribes session 0 of `consumer`, and reconnects each of its sessions as the user in
/// `settings`. It consumes no message, and skips the sessions that replicas hold.
pub async fn prepare(
    settings: &MqttConnection,
    consumer: &Consumer,
    client_name: &str,
) -> Result<(), NetError> {
    let mut member = GroupMember::join(settings, consumer, client_name, None).await?;
    for number in member.unclaimed_sessions(true) {
        member.take(number).await?;
    }
    member.leave().await;
    Ok(())
}

/// What a replica is connected to, by session.
#[derive(Clone, Default)]
pub(super) struct Connections {
    pub(super) sessions: BTreeMap<u8, SessionConnection>,
    pub(super) holdings: BTreeMap<u8, HoldingPlace>,
    /// Whether the broker keeps the group's messages in one queue, where a backlog can stay.
    pub(super) has_shared_queue: bool,
}

/// Holds sessions, and keeps the group's state on the broker up to date.
pub(super) struct GroupMember {
    settings: MqttConnection,
    group: String,
    session_record: SessionRecord,
    retention: Option<u32>,
    /// Under key order only the holder of session 0 consumes, and the others stand by.
    is_exclusive: bool,
    /// How many unacknowledged messages a session may have, without a holding place and with one.
    windows: (u16, u16),
    /// Whether a session has the wider of the two.
    has_wide_window: bool,
    inbox: Option<Inbox<Ack>>,
    membership: Membership,
    pub(super) connections: Arc<Mutex<Connections>>,
    subscribed: Option<u8>,
    /// For each draining session that was idle at the last heartbeat, its count of arrivals.
    idle: HashMap<u8, u64>,
    /// The filters of an earlier spec that each session is still subscribed to.
    former_filters: HashMap<u8, Vec<String>>,
    /// The sessions that had nothing unacknowledged at the last heartbeat.
    caught_up: HashSet<u8>,
    /// For how many seconds the broker keeps a session.
    expiry: u32,
}

impl GroupMember {
    /// Without a `builder` the member consumes no message.
    pub(super) async fn join(
        settings: &MqttConnection,
        consumer: &Consumer,
        client_name: &str,
        builder: Option<&SourceBuilder<Ack>>,
    ) -> Result<Self, NetError> {
        let (entrance, topic) = (&settings.entrance, &consumer.source.name);
        let windows = builder.map_or((1, 1), |builder| {
            let fitting = WIDE_WINDOW.1 / builder.typical_size.unwrap_or(1).max(1);
            let wide = u16::try_from(fitting).unwrap_or(u16::MAX).clamp(1, WIDE_WINDOW.0);
            (builder.window, consumer.prefetch.unwrap_or(wide).max(1))
        });
        let has_shared_queue = builder.is_some()
            && !settings.is_mosquitto
            && shared_queue::detect(entrance, &consumer.group).await?;
        let connections = Connections { has_shared_queue, ..Connections::default() };
        Ok(Self {
            settings: settings.clone(),
            group: consumer.group.clone(),
            session_record: SessionRecord {
                topic: topic.clone(),
                filters: consumer.settings.mqtt.filters(topic),
                user: entrance.login.as_ref().map(|login| login.username.clone()),
                former_filters: Vec::new(),
            },
            retention: consumer.source.settings.retention.map(HumanDuration::whole_seconds),
            is_exclusive: consumer.ordering == Ordering::Key,
            windows,
            has_wide_window: false,
            inbox: builder.map(|builder| builder.inbox.clone()),
            membership: Membership::join(entrance, client_name, &consumer.group).await?,
            connections: Arc::new(connections.into()),
            subscribed: None,
            idle: HashMap::new(),
            former_filters: HashMap::new(),
            caught_up: HashSet::new(),
            expiry: seconds(settings.session_expiry),
        })
    }

    /// Runs until a connection fails or `leaving` is cancelled. Signals `started` once it has taken
    /// its first sessions.
    pub(super) async fn serve(
        mut self,
        started: oneshot::Sender<()>,
        leaving: CancellationToken,
    ) -> Result<(), NetError> {
        let mut heartbeat = interval(HEARTBEAT);
        heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        heartbeat.reset();
        let mut started = Some(started);
        loop {
            self.claim_sessions().await?;
            started.take().map(|started| started.send(()));
            let Connections { sessions, holdings, .. } = self.connections.lock().clone();
            if let Some(inbox) = &self.inbox {
                let is_alone = !self.membership.state.borrow().has_other_members();
                inbox.set_needed_when_idle(is_alone && !holdings.is_empty());
            }
            let clients = sessions.into_values().map(|connection| connection.client);
            let clients = clients.chain(holdings.into_values().map(|holding| holding.client));
            let clients = clients.chain([self.membership.client.clone()]);
            let ended =
                select_all(clients.map(|client| async move { client.ended().await }.boxed()));
            tokio::select! {
                (error, ..) = ended => return Err(error),
                () = leaving.cancelled() => break,
                Ok(()) = self.membership.state.changed() => {}
                _ = heartbeat.tick() => self.on_heartbeat().await?,
            }
        }
        self.leave().await;
        Ok(())
    }

    fn sessions(&self) -> BTreeMap<u8, SessionConnection> {
        self.connections.lock().sessions.clone()
    }

    /// The sessions that nobody holds: 0, those that exist, and unless `only_existing` a new one.
    fn unclaimed_sessions(&self, only_existing: bool) -> Vec<u8> {
        let (state, own) = (self.membership.state.borrow(), self.sessions());
        let claimed = state.claimed();
        let free = (0..=u8::MAX).filter(|n| !claimed.contains(n) && !own.contains_key(n));
        let is_wanted = |(sequence, number): &(usize, u8)| {
            *number == 0 || state.exists(*number) || (*sequence == 0 && !only_existing)
        };
        free.enumerate().filter(is_wanted).map(|(_, number)| number).collect()
    }

    /// Takes the sessions that this replica should hold.
    async fn claim_sessions(&mut self) -> Result<(), NetError> {
        loop {
            let unclaimed = self.unclaimed_sessions(self.subscribed.is_some()).first().copied();
            let may_take =
                |number: &u8| !self.is_exclusive || *number == 0 || self.subscribed == Some(0);
            let Some(number) = unclaimed.filter(may_take) else { return Ok(()) };
            self.take(number).await?;
        }
    }

    /// Takes a session, unless another member was first. It is subscribed if it is 0 or the lowest
    /// that this replica consumes from.
    async fn take(&mut self, number: u8) -> Result<(), NetError> {
        if !self.membership.claim(number).await? {
            return Ok(());
        }
        let earlier = self.membership.state.borrow().sessions.get(&number).cloned();
        let has_lower = self.subscribed.is_some_and(|lowest| lowest < number);
        let subscribes = !has_lower && (number == 0 || self.inbox.is_some());
        let (wanted, is_mosquitto) =
            (self.session_record.filters.clone(), self.settings.is_mosquitto);
        let (mut current, mut former): (Vec<_>, Vec<_>) =
            earlier.iter().flat_map(SessionRecord::all_filters).partition(|it| wanted.contains(it));
        current.retain(|_| !subscribes && (has_lower || is_mosquitto));
        if is_mosquitto {
            current.append(&mut former);
        }
        self.former_filters.insert(number, former.clone());

        let has_shared_queue = self.connections.lock().has_shared_queue;
        let takes_backlog = self.take_holding(number).await?.is_some_and(|it| it.takes_backlog());
        let window =
            if takes_backlog && !has_shared_queue { self.windows.1 } else { self.windows.0 };
        self.has_wide_window |= window > self.windows.0;
        let (settings, group) = (&self.settings, &self.group);
        let spare = match earlier.filter(|_| has_shared_queue) {
            Some(earlier) => Some(
                SpareSubscriber::replace(settings, group, number, &earlier.all_filters()).await?,
            ),
            None => None,
        };
        let connection =
            SessionConnection::take(settings, group, number, window, self.inbox.clone()).await?;
        self.connections.lock().sessions.insert(number, connection.clone());
        self.inbox.as_ref().inspect(|inbox| inbox.end_listing());
        if spare.is_some() {
            connection.client.subscribe_to_new(&share(group, &former), QoS::AtLeastOnce).await?;
        }
        self.change_subscriptions(number, &connection, subscribes, &current).await?;
        if let Some(spare) = spare {
            spare.leave(&self.settings.entrance).await?;
        }
        if subscribes {
            self.unsubscribe().await?;
            self.subscribed = Some(number);
        }
        Ok(())
    }

    async fn change_subscriptions(
        &mut self,
        number: u8,
        SessionConnection { client, .. }: &SessionConnection,
        subscribes: bool,
        unwanted: &[String],
    ) -> Result<(), NetError> {
        self.expiry = client.features().session_expiry.unwrap_or(self.expiry);
        // A session that is subscribed before it is recorded could be lost track of.
        if number != 0 {
            self.renew_with(number, unwanted).await?;
        }
        if subscribes {
            let filters = share(&self.group, &self.session_record.filters);
            client.subscribe_to_new(&filters, QoS::AtLeastOnce).await?;
        }
        client.unsubscribe(share(&self.group, unwanted)).await?;
        self.renew(number).await
    }

    /// Puts the copies in a session's holding place into the inbox first, since they are older than
    /// the session's messages. Returns `None` if the user has no access to the holding place.
    async fn take_holding(&mut self, number: u8) -> Result<Option<HoldingPlace>, NetError> {
        let Some(inbox) = self.inbox.clone() else { return Ok(None) };
        let entrance = &self.settings.entrance;
        let connected =
            HoldingConnection::open(entrance, &self.group, number, self.retention, inbox).await;
        // The claim's echo arrives after all that the previous owner wrote before it was
        // disconnected.
        self.membership.publish_claim().await?;
        let found = self.membership.state.borrow().holdings.get(&number).cloned();
        let SessionRecord { topic, user, .. } = self.session_record.clone();
        let holding = match connected {
            Err(NetError::Refused(reason)) if found.is_none() => {
                tracing::warn!("{}", no_holding_place(&holding_filter(&self.group), reason));
                return Ok(None);
            }
            connected => connected?.start(found, HoldingIndex { topic, slots: 0, user }),
        };
        self.connections.lock().holdings.insert(number, holding.clone());
        loop {
            match timeout(HEARTBEAT, holding.listed()).await {
                Ok(listed) => return listed.map(|()| Some(holding)),
                Err(_) => self.membership.publish_claim().await.map(drop)?,
            }
        }
    }

    /// Ends the subscription of the subscribed session, unless that is 0.
    async fn unsubscribe(&self) -> Result<(), NetError> {
        let connection =
            self.subscribed.filter(|number| *number != 0).and_then(|n| self.sessions().remove(&n));
        match connection {
            Some(connection) => {
                connection
                    .client
                    .unsubscribe(share(&self.group, &self.session_record.filters))
                    .await
            }
            None => Ok(()),
        }
    }

    async fn renew(&self, number: u8) -> Result<(), NetError> {
        self.renew_with(number, &[]).await
    }

    /// Writes a session's record, which also lists the `ending` filters.
    async fn renew_with(&self, number: u8, ending: &[String]) -> Result<(), NetError> {
        let former = self.former_filters.get(&number).into_iter().flatten().chain(ending);
        let record = SessionRecord {
            former_filters: former.cloned().collect(),
            ..self.session_record.clone()
        };
        self.membership.write_session_record(number, Some(&record), self.expiry).await
    }

    /// Ends a session's former subscriptions once it has been caught up at two heartbeats in a row.
    async fn end_former(
        &mut self,
        number: u8,
        connection: &SessionConnection,
    ) -> Result<(), NetError> {
        if connection.idle_after().is_none() {
            self.caught_up.remove(&number);
        } else if !self.caught_up.insert(number) {
            let former = self.former_filters.remove(&number).unwrap_or_default();
            connection.client.unsubscribe(share(&self.group, &former)).await?;
        }
        Ok(())
    }

    /// Renews the claim and the session records, and releases the sessions that are drained.
    ///
    /// MQTT cannot report that a session is empty. One that has been idle for a whole heartbeat is
    /// left to expire rather than deleted, so that a mistake only delays its messages.
    async fn on_heartbeat(&mut self) -> Result<(), NetError> {
        self.membership.publish_claim().await?;
        let Connections { sessions, holdings, .. } = self.connections.lock().clone();
        if self.has_wide_window && holdings.values().any(HoldingPlace::is_nearly_full) {
            let cause = "its holding place is nearly full, so this replica resubscribes with a \
                         smaller window; consume faster, or add replicas";
            return Err(NetError::Refused(cause.to_owned()));
        }
        for (number, connection) in sessions {
            let holding = holdings.get(&number).inspect(|holding| holding.trim());
            let is_draining = Some(number) != self.subscribed;
            if is_draining && connection.idle_after().is_some() {
                connection.client.round_trip().await?;
            }
            self.end_former(number, &connection).await?;
            let arrivals = connection
                .idle_after()
                .filter(|_| is_draining && holding.is_none_or(HoldingPlace::is_empty));
            let before = self.idle.remove(&number);
            if arrivals.is_none() || arrivals != before {
                self.idle.extend(arrivals.map(|arrivals| (number, arrivals)));
                self.renew(number).await?;
                continue;
            }
            self.caught_up.remove(&number);
            self.disconnect(number).await;
            self.membership.write_session_record(number, None, u32::MAX).await?;
            self.membership.release(number).await?;
        }
        Ok(())
    }

    async fn disconnect(&self, number: u8) {
        let (connection, holding) = {
            let mut connections = self.connections.lock();
            (connections.sessions.remove(&number), connections.holdings.remove(&number))
        };
        if let Some(connection) = connection {
            connection.resume();
            connection.client.close().await;
        }
        if let Some(holding) = holding {
            holding.close().await;
        }
    }

    /// Disconnects. The session records stay, so that another replica finds the remaining messages.
    async fn leave(self) {
        if self.settings.is_mosquitto {
            let _ = self.unsubscribe().await;
        }
        for number in self.sessions().into_keys() {
            self.disconnect(number).await;
        }
        self.membership.leave().await;
    }
}
