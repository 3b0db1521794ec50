//! Reads and writes a `consume` entry's holding queue on RabbitMQ.
//!
//! Under key order it is also the lock: the active replica is its only consumer, and no other reads
//! the entry's queue. A replica thus starts only once the one before has moved all that it had.

use std::{sync::Arc, time::Duration};

use futures::FutureExt;
use tokio::time::Instant;

use super::{
    Client, codec,
    connection::refusal,
    consuming::SourceConnection,
    publisher::{Exchange, Failure, alarm},
    reader::{Ack, QueueReader, failed},
};
use crate::{
    broker::queue::{Inbox, QueueDemand, StoreResults, held_copy::HeldCopy, no_holding_place},
    runtime::error::{Error, ErrorKind, Result},
};

/// How often a holding queue that is missing or forbidden is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// The minimum pause between a standby replica's attempts to take the lock.
const LOCK_PAUSE: Duration = Duration::from_millis(200);
/// If a listing is idle for this long, its remaining copies may have expired.
const LISTING_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct HoldingQueue {
    client: Arc<Client>,
    connection: SourceConnection,
    queue: String,
    is_ordered: bool,
    inbox: Inbox<Ack>,
    /// `None` until it is first tried, and while it is missing.
    pub(super) reader: Option<QueueReader>,
    state: State,
    next_try: Instant,
    /// When this replica last tried to start reading. Once it reads, that is when it took the lock.
    pub(super) started: Instant,
}

enum State {
    /// It has yet to be read. Under key order, another replica may have the lock.
    Unread,
    /// This many of the copies found at the start have yet to arrive. At 0, some have expired, and
    /// the listing ends after a pause.
    Listing(u32),
    Open,
    /// It is missing or forbidden. Holds RabbitMQ's reason.
    Missing(String),
}

impl HoldingQueue {
    pub(super) fn new(
        client: Arc<Client>,
        connection: SourceConnection,
        queue: String,
        is_ordered: bool,
        inbox: Inbox<Ack>,
    ) -> Self {
        if is_ordered {
            inbox.start_listing();
        }
        let (state, reader, now) = (State::Unread, None, Instant::now());
        Self {
            client,
            connection,
            queue,
            is_ordered,
            inbox,
            reader,
            state,
            next_try: now,
            started: now,
        }
    }

    pub(super) fn is_missing(&self) -> bool {
        matches!(self.state, State::Missing(_))
    }

    /// Fills the inbox until the channel breaks. Cancel-safe.
    pub(super) async fn run(&mut self) -> Error {
        let Some(reader) = &mut self.reader else { return std::future::pending().await };
        loop {
            match reader.next().await {
                Ok((delivery, ack)) => self.inbox.put_copy(codec::decode_copy(delivery), ack),
                Err(error) => return error,
            }
            match self.state {
                State::Listing(1) => {
                    self.state = State::Open;
                    self.inbox.end_listing();
                }
                State::Listing(left) => {
                    (self.state, self.next_try) =
                        (State::Listing(left.saturating_sub(1)), Instant::now() + LISTING_PAUSE);
                }
                _ => {}
            }
        }
    }

    pub(super) async fn set_demand(&mut self, wanted: QueueDemand) -> Result<()> {
        let is_time = Instant::now() >= self.next_try;
        let (State::Listing(_) | State::Open, Some(reader)) = (&self.state, &mut self.reader)
        else {
            let is_needed = self.is_ordered || wanted.more > 0 || self.is_missing();
            return if is_time && is_needed { self.start(wanted.more).await } else { Ok(()) };
        };
        reader.check()?;
        let prefetch = reader.current().map_or(0, |current| current.prefetch);
        if wanted.limit == 0 && !self.is_ordered {
            reader.switch_to(None).await.map_err(failed)?;
        } else if wanted.more > 0 && (reader.is_full() || prefetch > 4 * wanted.limit) {
            // Start the new consumer first, so that the lock is held throughout.
            let next = reader.subscribe(wanted.more).await.map_err(failed)?;
            reader.switch_to(Some(next)).await.map_err(failed)?;
        } else if is_time && matches!(self.state, State::Listing(_)) {
            // The pause after an empty queue is seen lets the last deliveries arrive.
            self.next_try = Instant::now() + LISTING_PAUSE;
            if matches!(self.state, State::Listing(0)) {
                self.state = State::Open;
                self.inbox.end_listing();
            } else if reader.inspect().await.map_err(failed)?.message_count() == 0 {
                self.state = State::Listing(0);
            }
        }
        Ok(())
    }

    /// Has RabbitMQ deliver `copies` again.
    pub(super) async fn reread(&mut self, copies: &[Ack]) -> Result<()> {
        if let State::Listing(left) = &mut self.state {
            // They come before the copies that are still unlisted, and must not count for those.
            *left = left.saturating_add(copies.len().try_into().unwrap_or(u32::MAX));
        }
        match &mut self.reader {
            Some(reader) => reader.requeue(copies).await,
            None => Ok(()),
        }
    }

    /// Tries to become a consumer.
    async fn start(&mut self, prefetch: usize) -> Result<()> {
        match self.subscribe(prefetch).await {
            // Messages that were delivered without the lock would be out of order with the held ones.
            Ok(_) if self.is_ordered && self.is_missing() => Err(ErrorKind::Unavailable
                .because("the holding queue can be used now, so this replica resubscribes")),
            Ok(state) => {
                let pause = LOCK_PAUSE.mul_f32(1.0 + fastrand::f32());
                self.next_try = Instant::now()
                    + if matches!(state, State::Unread) { pause } else { LISTING_PAUSE };
                if matches!(state, State::Open) {
                    self.inbox.end_listing();
                }
                (self.state, self.started) = (state, Instant::now());
                Ok(())
            }
            Err(error) => {
                // A queue whose node is down is not found either, but it may hold messages.
                let is_permanent = |reason: &String| {
                    reason.starts_with("NOT_FOUND - no queue")
                        || reason.starts_with("ACCESS_REFUSED")
                };
                let reason = refusal(&error).filter(is_permanent).ok_or_else(|| failed(&error))?;
                if !self.is_missing() {
                    tracing::warn!("{}", no_holding_place(&self.queue, &reason));
                }
                (self.state, self.reader) = (State::Missing(reason), None);
                self.next_try = Instant::now() + RETRY_PAUSE;
                self.inbox.end_listing();
                Ok(())
            }
        }
    }

    async fn subscribe(&mut self, prefetch: usize) -> lapin::Result<State> {
        let mut reader = match self.reader.take() {
            Some(reader) => reader,
            None => {
                QueueReader::open(&self.connection, &self.queue, &self.client.names.consumer, true)
                    .await?
            }
        };
        let mut held = 0;
        if self.is_ordered {
            let found = reader.inspect().await?;
            if found.consumer_count() > 0 {
                self.reader = Some(reader);
                return Ok(State::Unread);
            }
            held = found.message_count();
        }
        let subscriber = reader.subscribe(prefetch).await?;
        if self.is_ordered {
            // Another replica may have subscribed at the same moment, and then both back off. Or
            // copies have come back since they were counted, and the listing would end too early.
            let found = reader.inspect().await?;
            if found.consumer_count() > 1 || found.message_count() > held {
                reader.close().await;
                return Ok(State::Unread);
            }
        }
        reader.switch_to(Some(subscriber)).await?;
        self.reader = Some(reader);
        Ok(if held == 0 { State::Open } else { State::Listing(held) })
    }

    pub(super) fn store_copies(&self, copies: Vec<HeldCopy>) -> StoreResults {
        let (client, queue) = (Arc::clone(&self.client), self.queue.clone());
        // A copy that this replica may not read would be stranded.
        let obstacle = match &self.state {
            State::Listing(_) | State::Open => None,
            State::Unread => Some(no_holding_place(&queue, "it is not open yet")),
            State::Missing(reason) => Some(no_holding_place(&queue, reason)),
        };
        let storing = async move {
            let publisher = match async {
                obstacle.map_or(Ok(()), Err)?;
                client.publisher().await
            }
            .await
            {
                Ok(publisher) => publisher,
                Err(error) => return vec![Err(error); copies.len()],
            };
            let encode = |held| codec::encode_copy(held, publisher.frame_max());
            let encoded: Vec<_> = copies.into_iter().map(encode).collect();
            let exchange = Exchange { name: &queue, default_key: "", is_mandatory: true };
            let explain = |failure| match failure {
                Failure::Unroutable => no_holding_place(&queue, "it is not bound to its exchange"),
                Failure::Refused(reason) => no_holding_place(&queue, reason),
                Failure::Blocked(reason) => alarm(ErrorKind::OutcomeUnknown, &reason, ""),
                Failure::Other(error) => error,
            };
            let answers = publisher.publish(&exchange, &encoded).await;
            answers.into_iter().map(|answer| answer.map_err(explain)).collect()
        };
        storing.boxed()
    }
}
