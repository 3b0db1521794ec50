//! A replica's part in a shared subscription that outlasts it.
//!
//! A replica takes the lowest session that is free, and every other that exists and has no owner.
//! It keeps the lowest of its sessions subscribed, and drains the rest. Session 0 thus stays
//! subscribed at all times, and keeps what is published while there is no replica. A session's
//! holding place goes with it.

use std::{
    collections::{BTreeMap, HashMap},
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
    Span,
    config::sidecar::{Consumer, MqttConnection},
    resources::Ordering,
};

use super::{
    holding::{Connected, Holding, holding_filter},
    roster::{HEARTBEAT, HoldingIndex, Mark, Roster},
    seat::{Ack, Seat, seconds, share},
};
use crate::{
    broker::queue::{Inbox, Opening, no_holding_place},
    runtime::net::NetError,
};

/// The most messages, and about the most bytes, that the broker may send ahead while there is a
/// holding place to move them to. Mosquitto drops what is beyond these and its own queue.
const WIDE_WINDOW: (u16, usize) = (10_000, 32 << 20);

/// Subscribes session 0 of `consumer`, and puts each of its sessions under the user of `settings`.
/// It takes no message, and leaves alone the sessions that replicas hold.
pub async fn prepare(
    settings: &MqttConnection,
    consumer: &Consumer,
    client_name: &str,
) -> Result<(), NetError> {
    let mut member = Member::join(settings, consumer, client_name, None).await?;
    for number in member.vacancies(true) {
        member.take(number).await?;
    }
    member.leave().await;
    Ok(())
}

/// What a replica is connected to, by session.
#[derive(Clone, Default)]
pub(super) struct Connections {
    pub(super) seats: BTreeMap<u8, Seat>,
    pub(super) holdings: BTreeMap<u8, Holding>,
}

/// Holds sessions, and keeps the roster true.
pub(super) struct Member {
    settings: MqttConnection,
    group: String,
    mark: Mark,
    retention: Option<u32>,
    /// Under key order only the holder of session 0 consumes, and the others stand by.
    is_exclusive: bool,
    /// How many unacknowledged messages a session may have, without a holding place and with one.
    windows: (u16, u16),
    /// Whether a session has the wider of the two.
    has_wide_window: bool,
    inbox: Option<Inbox<Ack>>,
    roster: Roster,
    pub(super) connections: Arc<Mutex<Connections>>,
    subscribed: Option<u8>,
    /// For each draining session that was idle at the last heartbeat, its count of arrivals.
    idle: HashMap<u8, u64>,
}

impl Member {
    /// Without an `opening` it takes no message.
    pub(super) async fn join(
        settings: &MqttConnection,
        consumer: &Consumer,
        client_name: &str,
        opening: Option<&Opening<Ack>>,
    ) -> Result<Self, NetError> {
        let (entrance, topic) = (&settings.entrance, &consumer.source.name);
        let windows = opening.map_or((1, 1), |opening| {
            let fitting = WIDE_WINDOW.1 / opening.usual_size.unwrap_or(1).max(1);
            let wide = u16::try_from(fitting).unwrap_or(u16::MAX).clamp(1, WIDE_WINDOW.0);
            (opening.window, consumer.prefetch.unwrap_or(wide).max(1))
        });
        Ok(Self {
            settings: settings.clone(),
            group: consumer.group.clone(),
            mark: Mark {
                topic: topic.clone(),
                filters: consumer.settings.mqtt.filters(topic),
                user: entrance.login.as_ref().map(|login| login.username.clone()),
            },
            retention: consumer.source.settings.retention.map(Span::whole_seconds),
            is_exclusive: consumer.ordering == Ordering::Key,
            windows,
            has_wide_window: false,
            inbox: opening.map(|opening| opening.inbox.clone()),
            roster: Roster::join(entrance, client_name, &consumer.group).await?,
            connections: Arc::default(),
            subscribed: None,
            idle: HashMap::new(),
        })
    }

    /// Runs until a connection breaks or `leaving` is cancelled. It tells `started` once it has
    /// taken its first sessions.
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
            self.adopt().await?;
            started.take().map(|started| started.send(()));
            let Connections { seats, holdings } = self.connections.lock().clone();
            if let Some(inbox) = &self.inbox {
                let is_alone = !self.roster.board.borrow().has_other_members();
                inbox.set_needed_when_idle(is_alone && !holdings.is_empty());
            }
            let links = seats.into_values().map(|seat| seat.link);
            let links = links.chain(holdings.into_values().map(|holding| holding.link));
            let links = links.chain([self.roster.link.clone()]);
            let ended = select_all(links.map(|link| async move { link.ended().await }.boxed()));
            tokio::select! {
                (error, ..) = ended => return Err(error),
                () = leaving.cancelled() => break,
                Ok(()) = self.roster.board.changed() => {}
                _ = heartbeat.tick() => self.beat().await?,
            }
        }
        self.leave().await;
        Ok(())
    }

    fn seats(&self) -> BTreeMap<u8, Seat> {
        self.connections.lock().seats.clone()
    }

    /// The sessions that nobody holds: 0, those that exist, and unless `only_existing` a new one.
    fn vacancies(&self, only_existing: bool) -> Vec<u8> {
        let (board, own) = (self.roster.board.borrow(), self.seats());
        let claimed = board.claimed();
        let free = (0..=u8::MAX).filter(|n| !claimed.contains(n) && !own.contains_key(n));
        let is_wanted = |(rank, number): &(usize, u8)| {
            *number == 0 || board.exists(*number) || (*rank == 0 && !only_existing)
        };
        free.enumerate().filter(is_wanted).map(|(_, number)| number).collect()
    }

    /// Takes the sessions that this replica should hold.
    async fn adopt(&mut self) -> Result<(), NetError> {
        loop {
            let vacancy = self.vacancies(self.subscribed.is_some()).first().copied();
            let may_take =
                |number: &u8| !self.is_exclusive || *number == 0 || self.subscribed == Some(0);
            let Some(number) = vacancy.filter(may_take) else { return Ok(()) };
            if self.take(number).await? {
                self.subscribe_lowest().await?;
            }
        }
    }

    /// Whether it got the session. Session 0 is then subscribed, and any other is not.
    async fn take(&mut self, number: u8) -> Result<bool, NetError> {
        if !self.roster.claim(number).await? {
            return Ok(false);
        }
        let earlier = self.roster.board.borrow().sessions.get(&number).cloned();
        let mut outdated = earlier.map(|mark| mark.filters).unwrap_or_default();
        let is_wide = self.take_holding(number).await?.is_some_and(|it| it.takes_backlog());
        let window = if is_wide { self.windows.1 } else { self.windows.0 };
        self.has_wide_window |= window > self.windows.0;
        let (settings, inbox) = (&self.settings, self.inbox.clone());
        let seat = Seat::take(settings, &self.group, number, window, inbox).await?;
        self.connections.lock().seats.insert(number, seat.clone());
        self.inbox.as_ref().inspect(|inbox| inbox.end_listing());
        if number == 0 {
            self.subscribe(&seat).await?;
            outdated.retain(|filter| !self.mark.filters.contains(filter));
        }
        seat.link.unsubscribe(share(&self.group, &outdated)).await?;
        self.renew(number).await?;
        Ok(true)
    }

    /// Puts the copies of a session's holding place in the inbox, since they are older than the
    /// session's messages. It gives nothing if the user may not use it.
    async fn take_holding(&mut self, number: u8) -> Result<Option<Holding>, NetError> {
        let Some(inbox) = self.inbox.clone() else { return Ok(None) };
        let entrance = &self.settings.entrance;
        let connected = Connected::open(entrance, &self.group, number, self.retention, inbox).await;
        // The echo follows all that the last holder wrote before it was disconnected.
        self.roster.announce().await?;
        let found = self.roster.board.borrow().holdings.get(&number).cloned();
        let Mark { topic, user, .. } = self.mark.clone();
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
                Err(_) => self.roster.announce().await.map(drop)?,
            }
        }
    }

    async fn subscribe(&self, seat: &Seat) -> Result<(), NetError> {
        seat.link.subscribe_to_new(&share(&self.group, &self.mark.filters), QoS::AtLeastOnce).await
    }

    async fn subscribe_lowest(&mut self) -> Result<(), NetError> {
        let lowest = self.seats().pop_first().filter(|(n, _)| Some(*n) != self.subscribed);
        let Some((number, seat)) = lowest else { return Ok(()) };
        if number != 0 {
            self.subscribe(&seat).await?;
        }
        self.unsubscribe().await?;
        self.subscribed = Some(number);
        Ok(())
    }

    async fn unsubscribe(&self) -> Result<(), NetError> {
        let seat =
            self.subscribed.filter(|number| *number != 0).and_then(|n| self.seats().remove(&n));
        match seat {
            Some(seat) => seat.link.unsubscribe(share(&self.group, &self.mark.filters)).await,
            None => Ok(()),
        }
    }

    async fn renew(&self, number: u8) -> Result<(), NetError> {
        self.roster.mark(number, Some(&self.mark), seconds(self.settings.session_expiry)).await
    }

    /// Renews the claim and the marks, and lets go of the sessions that are drained.
    ///
    /// MQTT cannot say that a session is empty. One that has been quiet for a whole heartbeat is
    /// left to expire and not deleted, so that a mistake would only delay its messages.
    async fn beat(&mut self) -> Result<(), NetError> {
        self.roster.announce().await?;
        let Connections { seats, holdings } = self.connections.lock().clone();
        if self.has_wide_window && holdings.values().any(Holding::is_nearly_full) {
            let cause = "its holding place is nearly full, so this replica subscribes anew with a \
                         smaller window; consume faster, or add replicas";
            return Err(NetError::Refused(cause.to_owned()));
        }
        for (number, seat) in seats {
            let holding = holdings.get(&number).inspect(|holding| holding.trim());
            let is_draining = Some(number) != self.subscribed;
            if is_draining && seat.idle_after().is_some() {
                seat.link.round_trip().await?;
            }
            let arrivals =
                seat.idle_after().filter(|_| is_draining && holding.is_none_or(Holding::is_empty));
            let before = self.idle.remove(&number);
            if arrivals.is_none() || arrivals != before {
                self.idle.extend(arrivals.map(|arrivals| (number, arrivals)));
                self.renew(number).await?;
                continue;
            }
            self.disconnect(number).await;
            self.roster.mark(number, None, u32::MAX).await?;
            self.roster.release(number).await?;
        }
        Ok(())
    }

    async fn disconnect(&self, number: u8) {
        let (seat, holding) = {
            let mut connections = self.connections.lock();
            (connections.seats.remove(&number), connections.holdings.remove(&number))
        };
        if let Some(seat) = seat {
            seat.resume();
            seat.link.close().await;
        }
        if let Some(holding) = holding {
            holding.close().await;
        }
    }

    /// Leaves the marks, by which another replica finds what is left in these sessions.
    async fn leave(self) {
        let _ = self.unsubscribe().await;
        for number in self.seats().into_keys() {
            self.disconnect(number).await;
        }
        self.roster.leave().await;
    }
}
