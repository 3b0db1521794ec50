//! A replica's part in a shared subscription that outlasts it.
//!
//! A replica takes the lowest session that is free, and every other that exists and has no owner.
//! It keeps the lowest of its sessions subscribed, and drains the rest. Session 0 thus stays
//! subscribed at all times, and keeps what is published while there is no replica.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use futures::{
    FutureExt, TryFutureExt,
    future::{select_all, try_join_all},
};
use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::QoS;
use tokio::time::{MissedTickBehavior, interval};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use weir_crds::{
    resources::Ordering,
    sidecar::{Consumer, MqttConnection},
};

use super::{
    roster::{HEARTBEAT, Mark, Roster},
    seat::{Ack, Seat, seconds, share},
};
use crate::{
    broker::queue::{Confirmation, Feed, Inbox, Opening},
    error::{Error, ErrorKind, Result},
    net::NetError,
};

/// Subscribes session 0 of `consumer`, and puts each of its sessions under the user of `settings`.
/// It takes no message, and leaves alone the sessions that replicas hold.
pub async fn prepare(
    settings: &MqttConnection,
    consumer: &Consumer,
    client_name: &str,
) -> Result<(), NetError> {
    let mut member = Member::join(settings, consumer, client_name, 1, None).await?;
    for number in member.vacancies(true) {
        member.take(number).await?;
    }
    member.leave().await;
    Ok(())
}

type Seats = Arc<Mutex<BTreeMap<u8, Seat>>>;

pub(super) struct SharedFeed {
    seats: Seats,
    leaving: CancellationToken,
    member: AbortOnDropHandle<Result<(), NetError>>,
}

impl SharedFeed {
    pub(super) async fn open(
        settings: &MqttConnection,
        consumer: &Consumer,
        client_name: &str,
        opening: &Opening<Ack>,
    ) -> Result<Self> {
        let inbox = Some(opening.inbox.clone());
        let mut member =
            Member::join(settings, consumer, client_name, opening.window, inbox).await?;
        member.adopt().await?;
        let (seats, leaving) = (Arc::clone(&member.seats), CancellationToken::new());
        let member = AbortOnDropHandle::new(tokio::spawn(member.serve(leaving.clone())));
        Ok(Self { seats, leaving, member })
    }
}

impl Feed for SharedFeed {
    type Ack = Ack;

    async fn run(&mut self) -> Error {
        match (&mut self.member).await {
            Ok(Err(error)) => error.into(),
            Ok(Ok(())) => left(),
            Err(error) => error.into(),
        }
    }

    async fn acknowledge(&mut self, acks: Vec<Ack>) -> Result<Confirmation> {
        let seats = self.seats.lock().clone();
        for ack in acks {
            let seat = seats.get(&ack.session).ok_or_else(left)?;
            seat.acknowledge(ack).await?;
        }
        let answers = seats.into_values().map(|seat| async move { seat.link.round_trip().await });
        Ok(try_join_all(answers).map_ok(drop).err_into().boxed())
    }

    async fn close(self) {
        self.leaving.cancel();
        let _ = self.member.await;
    }
}

fn left() -> Error {
    ErrorKind::Unavailable.because("this replica holds the session no longer; retry")
}

/// Holds sessions, and keeps the roster true.
struct Member {
    settings: MqttConnection,
    group: String,
    mark: Mark,
    /// Under key order only the holder of session 0 consumes, and the others stand by.
    is_exclusive: bool,
    window: u16,
    inbox: Option<Inbox<Ack>>,
    roster: Roster,
    seats: Seats,
    subscribed: Option<u8>,
    /// For each draining session that was idle at the last heartbeat, its count of arrivals.
    idle: HashMap<u8, u64>,
}

impl Member {
    async fn join(
        settings: &MqttConnection,
        consumer: &Consumer,
        client_name: &str,
        window: u16,
        inbox: Option<Inbox<Ack>>,
    ) -> Result<Self, NetError> {
        let (entrance, topic) = (&settings.entrance, &consumer.source.name);
        Ok(Self {
            settings: settings.clone(),
            group: consumer.group.clone(),
            mark: Mark {
                topic: topic.clone(),
                filters: consumer.settings.mqtt.filters(topic),
                user: entrance.login.as_ref().map(|login| login.username.clone()),
            },
            is_exclusive: consumer.ordering == Ordering::Key,
            window,
            inbox,
            roster: Roster::join(entrance, client_name, &consumer.group).await?,
            seats: Seats::default(),
            subscribed: None,
            idle: HashMap::new(),
        })
    }

    async fn serve(mut self, leaving: CancellationToken) -> Result<(), NetError> {
        let mut heartbeat = interval(HEARTBEAT);
        heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        heartbeat.reset();
        loop {
            let seats = self.seats().into_values().map(|seat| seat.link);
            let links = seats.chain([self.roster.link.clone()]);
            let ended = select_all(links.map(|link| async move { link.ended().await }.boxed()));
            tokio::select! {
                (error, ..) = ended => return Err(error),
                () = leaving.cancelled() => break,
                Ok(()) = self.roster.board.changed() => {}
                _ = heartbeat.tick() => self.beat().await?,
            }
            self.adopt().await?;
        }
        self.leave().await;
        Ok(())
    }

    fn seats(&self) -> BTreeMap<u8, Seat> {
        self.seats.lock().clone()
    }

    /// The sessions that nobody holds: 0, those that exist, and unless `only_existing` a new one.
    fn vacancies(&self, only_existing: bool) -> Vec<u8> {
        let (board, own) = (self.roster.board.borrow(), self.seats.lock());
        let claimed = board.claimed();
        let free = (0..=u8::MAX).filter(|n| !claimed.contains(n) && !own.contains_key(n));
        let is_wanted = |(rank, number): &(usize, u8)| {
            *number == 0 || board.sessions.contains_key(number) || (*rank == 0 && !only_existing)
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
        let (settings, inbox) = (&self.settings, self.inbox.clone());
        let seat = Seat::take(settings, &self.group, number, self.window, inbox).await?;
        self.seats.lock().insert(number, seat.clone());
        if number == 0 {
            self.subscribe(&seat).await?;
            outdated.retain(|filter| !self.mark.filters.contains(filter));
        }
        seat.link.unsubscribe(share(&self.group, &outdated)).await?;
        self.renew(number).await?;
        Ok(true)
    }

    async fn subscribe(&self, seat: &Seat) -> Result<(), NetError> {
        seat.link.subscribe(&share(&self.group, &self.mark.filters), QoS::AtLeastOnce).await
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
        for (number, seat) in self.seats() {
            seat.link.round_trip().await?;
            let arrivals = seat.idle_after().filter(|_| Some(number) != self.subscribed);
            let before = self.idle.remove(&number);
            if arrivals.is_none() || arrivals != before {
                self.idle.extend(arrivals.map(|arrivals| (number, arrivals)));
                self.renew(number).await?;
                continue;
            }
            self.seats.lock().remove(&number);
            seat.link.close().await;
            self.roster.mark(number, None, u32::MAX).await?;
            self.roster.release(number).await?;
        }
        Ok(())
    }

    /// Leaves the marks, by which another replica finds what is left in these sessions.
    async fn leave(self) {
        let _ = self.unsubscribe().await;
        for seat in self.seats().into_values() {
            seat.link.close().await;
        }
        self.roster.leave().await;
    }
}
