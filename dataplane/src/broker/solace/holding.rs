//! An entry's holding queue.
//!
//! Under key order it is exclusive, and AMQP does not tell a link that it is the active one. So a
//! replica sends markers until something comes. It then sends one more, and reads up to that.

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
    reader::{Ack, Reader},
    sink::judge,
};
use crate::{
    broker::{
        CONFIRM_TIMEOUT,
        queue::{Inbox, Stored, no_holding_place},
        unconfirmed,
    },
    runtime::error::{Error, Result},
};

/// How often a replica that stands by sends a marker.
const MARKER_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Holding {
    pub(super) reader: Reader,
    writer: Writer,
    inbox: Inbox<Ack>,
    state: State,
    /// Markers that have come, and must be removed.
    markers: Vec<DeliveryInfo>,
    next_marker: Instant,
    /// When the last delivery came, on either queue.
    heard: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    StandingBy,
    /// It reads up to this marker.
    Listing(u64),
    /// Solace takes no marker, as when its spool is full. The listing ends once it is quiet.
    Unmarked,
    Open,
}

type Link = (Sender, SessionHandle<()>);

#[derive(Clone)]
struct Writer {
    connection: Arc<Connection>,
    queue: String,
    /// Absent after a write has failed.
    link: Arc<Mutex<Option<Link>>>,
}

impl Holding {
    pub(super) async fn open(
        connection: &Arc<Connection>,
        queue: &str,
        is_ordered: bool,
        inbox: &Inbox<Ack>,
    ) -> Result<Self> {
        let reader = Reader::open(connection, queue).await?;
        let (connection, queue) = (Arc::clone(connection), queue.to_owned());
        Ok(Self {
            reader,
            writer: Writer { connection, queue, link: Arc::default() },
            inbox: inbox.clone(),
            state: if is_ordered { State::StandingBy } else { State::Open },
            markers: Vec::new(),
            next_marker: Instant::now(),
            heard: None,
        })
    }

    /// Whether only a message of the entry's queue can show that this replica is the active one.
    pub(super) fn needs_a_message(&self) -> bool {
        self.state == State::Unmarked && self.heard.is_none()
    }

    pub(super) fn note_delivery(&mut self) {
        self.heard = Some(Instant::now());
    }

    /// Cancelling it loses nothing.
    pub(super) async fn read_one(&mut self) -> Result<()> {
        let (delivery, message) = self.reader.next().await?;
        self.note_delivery();
        match codec::decode_entry(message) {
            Entry::Copy(held) => self.inbox.put_held(held, Ack::Copy(delivery)),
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

    pub(super) async fn follow(&mut self, more: usize) -> Result<()> {
        self.reader.accept(std::mem::take(&mut self.markers)).await?;
        self.reader.allow(more).await?;
        let is_time = Instant::now() >= self.next_marker;
        match (self.state, self.heard) {
            (State::StandingBy, Some(_)) => self.mark(State::Listing).await,
            (State::StandingBy | State::Unmarked, None) if is_time => {
                self.mark(|_| State::StandingBy).await;
            }
            // Another replica got the marker, as one can while the queue is not exclusive yet.
            (State::Listing(_), Some(heard)) if is_time && heard.elapsed() > MARKER_PAUSE => {
                self.mark(State::Listing).await;
            }
            (State::Unmarked, Some(heard)) if heard.elapsed() > MARKER_PAUSE => self.end_listing(),
            _ => {}
        }
        Ok(())
    }

    async fn mark(&mut self, then: fn(u64) -> State) {
        let number = fastrand::u64(..);
        let sent = self.writer.clone().write(vec![Entry::Marker(number)]).await;
        self.state = if sent.iter().all(Result::is_ok) { then(number) } else { State::Unmarked };
        self.next_marker = Instant::now() + MARKER_PAUSE;
    }

    pub(super) fn hold(&self, entries: Vec<Entry>) -> Stored {
        self.writer.clone().write(entries)
    }
}

impl Writer {
    /// It runs in a task, since a write that is cut short spoils the link.
    fn write(self, entries: Vec<Entry>) -> Stored {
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
            let mut session = self.connection.spare_session().await?;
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
            results.push(judge(async { pending?.await }.await));
        }
        *slot = results.iter().all(Result::is_ok).then_some((sender, session));
        Ok(results)
    }
}
