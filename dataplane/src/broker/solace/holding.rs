//! Reads and writes a `consume` entry's holding queue on Solace.
//!
//! Under key order the queue is exclusive, and AMQP does not tell a link that it is the active one.
//! So a replica sends markers until it receives something. It then sends one more, and reads up to
//! that marker.

use std::{sync::Arc, time::Duration};

use fe2o3_amqp::{
    Sender,
    link::delivery::DeliveryInfo,
    session::SessionHandle,
    types::{definitions::SenderSettleMode, messaging::Target},
};
use futures::FutureExt;
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

use super::{
    codec::{self, Entry, QUEUE_PREFIX},
    connection::{Connection, sender_in},
    reader::{Ack, QueueReader},
    sink::check_outcome,
};
use crate::{
    broker::{
        CONFIRM_TIMEOUT,
        queue::{Inbox, StoreResults, no_holding_place},
        unconfirmed,
    },
    runtime::error::{Error, Result},
};

/// How often a replica that stands by sends a marker.
const MARKER_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct HoldingQueue {
    pub(super) reader: QueueReader,
    writer: Writer,
    inbox: Inbox<Ack>,
    state: State,
    /// Markers that have come, and must be removed.
    markers: Vec<DeliveryInfo>,
    next_marker: Instant,
    /// When the last delivery came, on either queue.
    last_delivery: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    StandingBy,
    /// It reads up to this marker.
    Listing(u64),
    /// Solace rejects markers, as when its spool is full. The listing ends once deliveries pause.
    Unmarked,
    Open,
}

type Link = (Sender, SessionHandle<()>);

#[derive(Clone)]
struct Writer {
    connection: Arc<Connection>,
    queue: String,
    /// `None` after a write has failed.
    link: Arc<Mutex<Option<Link>>>,
}

impl HoldingQueue {
    pub(super) async fn open(
        connection: &Arc<Connection>,
        queue: &str,
        is_ordered: bool,
        inbox: &Inbox<Ack>,
    ) -> Result<Self> {
        let reader = QueueReader::open(connection, queue).await?;
        let (connection, queue) = (Arc::clone(connection), queue.to_owned());
        Ok(Self {
            reader,
            writer: Writer { connection, queue, link: Arc::default() },
            inbox: inbox.clone(),
            state: if is_ordered { State::StandingBy } else { State::Open },
            markers: Vec::new(),
            next_marker: Instant::now(),
            last_delivery: None,
        })
    }

    /// Whether only a message of the entry's queue can show that this replica is the active one.
    pub(super) fn needs_a_message(&self) -> bool {
        self.state == State::Unmarked && self.last_delivery.is_none()
    }

    pub(super) fn record_delivery(&mut self) {
        self.last_delivery = Some(Instant::now());
    }

    /// Cancel-safe.
    pub(super) async fn read_one(&mut self) -> Result<()> {
        let (delivery, message) = self.reader.next().await?;
        self.record_delivery();
        match codec::decode_entry(message) {
            Entry::Copy(held) => self.inbox.put_copy(held, Ack::Copy(delivery)),
            Entry::Marker(number) => {
                self.markers.push(delivery);
                if self.state == State::Listing(number) {
                    self.end_listing();
                }
                self.inbox.wake();
            }
        }
        Ok(())
    }

    fn end_listing(&mut self) {
        self.state = State::Open;
        self.inbox.end_listing();
    }

    pub(super) async fn set_demand(&mut self, more: usize) -> Result<()> {
        self.reader.accept(std::mem::take(&mut self.markers)).await?;
        self.reader.grant_credit(more).await?;
        let is_time = Instant::now() >= self.next_marker;
        match (self.state, self.last_delivery) {
            (State::StandingBy, Some(_)) => self.send_marker(State::Listing).await,
            (State::StandingBy | State::Unmarked, None) if is_time => {
                self.send_marker(|_| State::StandingBy).await;
            }
            // Another replica got the marker, as one can while the queue is not exclusive yet.
            (State::Listing(_), Some(last_delivery))
                if is_time && last_delivery.elapsed() > MARKER_PAUSE =>
            {
                self.send_marker(State::Listing).await;
            }
            (State::Unmarked, Some(last_delivery)) if last_delivery.elapsed() > MARKER_PAUSE => {
                self.end_listing();
            }
            _ => {}
        }
        Ok(())
    }

    async fn send_marker(&mut self, then: fn(u64) -> State) {
        let number = fastrand::u64(..);
        let sent = self.writer.clone().write(vec![Entry::Marker(number)]).await;
        self.state = if sent.iter().all(Result::is_ok) { then(number) } else { State::Unmarked };
        self.next_marker = Instant::now() + MARKER_PAUSE;
    }

    pub(super) fn store_copies(&self, entries: Vec<Entry>) -> StoreResults {
        self.writer.clone().write(entries)
    }
}

impl Writer {
    /// Runs in a task, since a cancelled write corrupts the link.
    fn write(self, entries: Vec<Entry>) -> StoreResults {
        let count = entries.len();
        let writing =
            tokio::spawn(timeout(CONFIRM_TIMEOUT, async move { self.send(entries).await }));
        let written = async { writing.await?.map_err(unconfirmed)? };
        written.map(move |all| all.unwrap_or_else(|error: Error| vec![Err(error); count])).boxed()
    }

    async fn send(&self, entries: Vec<Entry>) -> Result<Vec<Result<()>>> {
        let mut slot = self.link.lock().await;
        let (mut sender, session) = if let Some(link) = slot.take() {
            link
        } else {
            let target = Target::builder().address(format!("{QUEUE_PREFIX}{}", self.queue)).build();
            let mut session = self.connection.new_session().await?;
            let attached = sender_in(&mut session, target, SenderSettleMode::Unsettled).await;
            (
                attached
                    .map_err(|_| no_holding_place(&self.queue, "Solace refuses to write to it"))?,
                session,
            )
        };
        let mut sent = Vec::with_capacity(entries.len());
        for entry in entries {
            sent.push(sender.send_batchable(codec::encode_entry(&entry, &self.queue)).await);
        }
        let mut results = Vec::with_capacity(sent.len());
        for pending in sent {
            results.push(check_outcome(async { pending?.await }.await));
        }
        *slot = results.iter().all(Result::is_ok).then_some((sender, session));
        Ok(results)
    }
}
