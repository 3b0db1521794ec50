//! The feed of a shared subscription: the sessions that this replica holds, and their holding places.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{FutureExt, TryFutureExt, future::try_join_all};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use weir_crds::config::sidecar::{Consumer, MqttConnection};

use super::{
    holding::{Holding, holding_filter},
    member::{Connections, Member},
    seat::{Ack, Seat},
};
use crate::{
    broker::{
        queue::{Confirmation, Demand, Feed, Inbox, Opening, Stored, held::Held, no_holding_place},
        unconfirmed,
    },
    runtime::{
        error::{Error, ErrorKind, Result},
        net::NetError,
    },
};

/// How long an opening waits for its first session. A long holding place is read after that.
const START_WAIT: Duration = Duration::from_secs(3);
/// How long a settled message waits for earlier ones, before those are moved out of its way.
const OVERTAKING_WAIT: Duration = Duration::from_millis(5);

pub(super) struct SharedFeed {
    group: String,
    inbox: Inbox<Ack>,
    connections: Arc<Mutex<Connections>>,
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
        let (group, inbox) = (consumer.group.clone(), opening.inbox.clone());
        inbox.start_listing();
        let member = Member::join(settings, consumer, client_name, Some(opening)).await?;
        let (connections, leaving) = (Arc::clone(&member.connections), CancellationToken::new());
        let (started, has_started) = oneshot::channel();
        let member = AbortOnDropHandle::new(tokio::spawn(member.serve(started, leaving.clone())));
        let mut feed = Self { group, inbox, connections, leaving, member };
        tokio::select! {
            started = timeout(START_WAIT, has_started) => match started {
                Ok(Err(_)) => Err(feed.run().await),
                _ => Ok(feed),
            },
            () = opening.inbox.has_messages_to_move() => Ok(feed),
        }
    }

    /// Where new copies go. The others belong to sessions that are being drained.
    fn holding(&self) -> Option<Holding> {
        self.connections.lock().holdings.values().next().cloned()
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
        let Connections { seats, holdings } = self.connections.lock().clone();
        let (mut ranks, mut slots) = by_session(acks);
        let mut confirmations = Vec::new();
        for (session, seat) in seats {
            seat.acknowledge(ranks.remove(&session).unwrap_or_default()).await?;
            confirmations.push(confirm(session, seat, self.holding(), self.inbox.clone()).boxed());
        }
        for (session, holding) in holdings {
            let removed = holding.remove(slots.remove(&session).unwrap_or_default()).await?;
            confirmations.push(removed.boxed());
        }
        if !ranks.is_empty() || !slots.is_empty() {
            return Err(left());
        }
        Ok(try_join_all(confirmations).map_ok(drop).err_into().boxed())
    }

    async fn follow(&mut self, _: Demand) -> Result<()> {
        let takes_backlog = self.holding().is_some_and(|holding| holding.takes_backlog());
        let has_excess = self.inbox.move_excess();
        for (session, seat) in &self.connections.lock().seats {
            if !has_excess {
                seat.resume();
            }
            if takes_backlog && let Some(end) = seat.take_crowded() {
                move_out(&self.inbox, *session, end);
            }
        }
        Ok(())
    }

    fn hold(&mut self, copies: Vec<Held>) -> Stored {
        let (holding, name, count) = (self.holding(), holding_filter(&self.group), copies.len());
        let storing = async move {
            let holding = holding.ok_or_else(|| no_holding_place(&name, "it is not open"))?;
            holding.store(copies).await.map_err(unconfirmed)
        };
        storing.unwrap_or_else(move |error| vec![Err(error); count]).boxed()
    }

    async fn reread(&mut self, copies: Vec<Ack>) -> Result<()> {
        for (session, slots) in by_session(copies).1 {
            let holding = self.connections.lock().holdings.get(&session).cloned();
            holding.ok_or_else(left)?.reread(slots).await?;
        }
        Ok(())
    }

    async fn stop(&mut self) -> Result<()> {
        self.connections.lock().seats.values().for_each(Seat::stop);
        Ok(())
    }

    async fn close(self) {
        self.leaving.cancel();
        let _ = self.member.await;
    }
}

/// The ranks of messages, and the slots of copies.
fn by_session(acks: Vec<Ack>) -> (BTreeMap<u8, Vec<u64>>, BTreeMap<u8, Vec<u32>>) {
    let (mut ranks, mut slots) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
    for ack in acks {
        match ack {
            Ack::Message { session, rank } => ranks.entry(session).or_default().push(rank),
            Ack::Copy { session, slot } => slots.entry(session).or_default().push(slot),
        }
    }
    (ranks, slots)
}

/// Ends once the broker has the acknowledgements of all that is settled in `seat` now. Where earlier
/// messages are in the way and cannot be moved, it ends without those that follow them.
fn confirm(
    session: u8,
    seat: Seat,
    holding: Option<Holding>,
    inbox: Inbox<Ack>,
) -> impl Future<Output = Result<(), NetError>> {
    let end = seat.settled_end();
    async move {
        if let Some(holding) = holding
            && timeout(OVERTAKING_WAIT, seat.acknowledged_below(end)).await.is_err()
        {
            move_out(&inbox, session, end);
            tokio::select! {
                () = seat.acknowledged_below(end) => {}
                () = holding.failing() => {}
                error = seat.link.ended() => return Err(error),
            }
        }
        seat.link.round_trip().await
    }
}

/// Has the messages of a session moved to the holding place, up to the rank `end`.
fn move_out(inbox: &Inbox<Ack>, number: u8, end: u64) {
    inbox.move_out(
        |ack| matches!(*ack, Ack::Message { session, rank } if session == number && rank < end),
    );
}

fn left() -> Error {
    ErrorKind::Unavailable.because("this replica holds the session no longer; retry")
}
