//! The [`QueueDriver`] of a shared subscription: the sessions that this replica holds, and their
//! holding places.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{FutureExt, TryFutureExt, future::try_join_all};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use weir_crds::config::sidecar::{Consumer, MqttConnection};

use super::{
    holding::{HoldingPlace, holding_filter},
    member::{Connections, GroupMember},
    session::{Ack, SessionConnection},
};
use crate::{
    broker::{
        queue::{
            Confirmation, DriverDemand, Inbox, QueueDriver, SourceBuilder, StoreResults,
            held_copy::HeldCopy, no_holding_place,
        },
        unconfirmed,
    },
    runtime::{
        error::{Error, ErrorKind, Result},
        net::NetError,
    },
};

/// How long opening waits for the first session. A large holding place is read after that.
const START_WAIT: Duration = Duration::from_secs(3);
/// How long a settled message's ack waits for earlier messages, before those are moved to the
/// holding place.
const OUT_OF_ORDER_ACK_WAIT: Duration = Duration::from_millis(5);

pub(super) struct SharedSubscriptionDriver {
    group: String,
    inbox: Inbox<Ack>,
    connections: Arc<Mutex<Connections>>,
    leaving: CancellationToken,
    member: AbortOnDropHandle<Result<(), NetError>>,
}

impl SharedSubscriptionDriver {
    pub(super) async fn open(
        settings: &MqttConnection,
        consumer: &Consumer,
        client_name: &str,
        builder: &SourceBuilder<Ack>,
    ) -> Result<Self> {
        let (group, inbox) = (consumer.group.clone(), builder.inbox.clone());
        inbox.start_listing();
        let member = GroupMember::join(settings, consumer, client_name, Some(builder)).await?;
        let (connections, leaving) = (Arc::clone(&member.connections), CancellationToken::new());
        let (started, has_started) = oneshot::channel();
        let member = AbortOnDropHandle::new(tokio::spawn(member.serve(started, leaving.clone())));
        let mut driver = Self { group, inbox, connections, leaving, member };
        tokio::select! {
            started = timeout(START_WAIT, has_started) => match started {
                Ok(Err(_)) => Err(driver.run().await),
                _ => Ok(driver),
            },
            () = builder.inbox.has_messages_to_move() => Ok(driver),
        }
    }

    /// The holding place for new copies. The others belong to sessions that are being drained.
    fn holding(&self) -> Option<HoldingPlace> {
        self.connections.lock().holdings.values().next().cloned()
    }
}

impl QueueDriver for SharedSubscriptionDriver {
    type Ack = Ack;

    async fn run(&mut self) -> Error {
        match (&mut self.member).await {
            Ok(Err(error)) => error.into(),
            Ok(Ok(())) => session_lost(),
            Err(error) => error.into(),
        }
    }

    async fn acknowledge(&mut self, acks: Vec<Ack>) -> Result<Confirmation> {
        let Connections { sessions, holdings, .. } = self.connections.lock().clone();
        let (mut sequences, mut slots) = by_session(acks);
        let mut confirmations = Vec::new();
        for (session, connection) in sessions {
            connection.acknowledge(sequences.remove(&session).unwrap_or_default()).await?;
            confirmations
                .push(confirm(session, connection, self.holding(), self.inbox.clone()).boxed());
        }
        for (session, holding) in holdings {
            let removed = holding.remove(slots.remove(&session).unwrap_or_default()).await?;
            confirmations.push(removed.boxed());
        }
        if !sequences.is_empty() || !slots.is_empty() {
            return Err(session_lost());
        }
        Ok(try_join_all(confirmations).map_ok(drop).err_into().boxed())
    }

    async fn set_demand(&mut self, _: DriverDemand) -> Result<()> {
        let has_shared_queue = self.connections.lock().has_shared_queue;
        let takes_backlog =
            !has_shared_queue && self.holding().is_some_and(|holding| holding.takes_backlog());
        let has_excess = self.inbox.move_excess();
        for (session, connection) in &self.connections.lock().sessions {
            if !has_excess {
                connection.resume();
            }
            if takes_backlog && let Some(end) = connection.take_congested() {
                move_out(&self.inbox, *session, end);
            }
        }
        Ok(())
    }

    fn store_copies(&mut self, copies: Vec<HeldCopy>) -> StoreResults {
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
            holding.ok_or_else(session_lost)?.reread(slots).await?;
        }
        Ok(())
    }

    async fn stop(&mut self) -> Result<()> {
        self.connections.lock().sessions.values().for_each(SessionConnection::stop);
        Ok(())
    }

    async fn close(self) {
        self.leaving.cancel();
        let _ = self.member.await;
    }
}

/// The sequences of messages, and the slots of copies.
fn by_session(acks: Vec<Ack>) -> (BTreeMap<u8, Vec<u64>>, BTreeMap<u8, Vec<u32>>) {
    let (mut sequences, mut slots) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
    for ack in acks {
        match ack {
            Ack::Message { session, sequence } => {
                sequences.entry(session).or_default().push(sequence);
            }
            Ack::Copy { session, slot } => slots.entry(session).or_default().push(slot),
        }
    }
    (sequences, slots)
}

/// Waits until the broker has the acks of all messages now settled in `connection`. If earlier
/// messages cannot be moved to the holding place, it does not wait for the acks behind them.
fn confirm(
    session: u8,
    connection: SessionConnection,
    holding: Option<HoldingPlace>,
    inbox: Inbox<Ack>,
) -> impl Future<Output = Result<(), NetError>> {
    let end = connection.settled_end();
    async move {
        if let Some(holding) = holding
            && timeout(OUT_OF_ORDER_ACK_WAIT, connection.acknowledged_below(end)).await.is_err()
        {
            move_out(&inbox, session, end);
            tokio::select! {
                () = connection.acknowledged_below(end) => {}
                () = holding.failing() => {}
                error = connection.client.ended() => return Err(error),
            }
        }
        connection.client.round_trip().await
    }
}

/// Requests that a session's messages below the sequence `end` be moved to the holding place.
fn move_out(inbox: &Inbox<Ack>, number: u8, end: u64) {
    inbox.move_out(
        |ack| matches!(*ack, Ack::Message { session, sequence } if session == number && sequence < end),
    );
}

fn session_lost() -> Error {
    ErrorKind::Unavailable.because("this replica no longer holds the MQTT session; retry")
}
