//! A session's holding place: numbered slots, each of which is a retained message.
//!
//! It belongs to the replica that holds the session. That replica writes over a connection with a
//! fixed client id, so the broker disconnects an earlier holder before the new one reads anything.

mod format;
mod reader;
mod slots;
mod task;

use std::time::Duration;

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::Instant,
};
use weir_crds::config::sidecar::ConnectOptions;

pub use self::format::{holding_deletion, holding_filter};
use self::{format::Topics, reader::SlotReader, task::Task};
use super::{
    MqttClient, SessionOptions,
    event_loop::AckMode,
    group_state::HoldingIndex,
    session::{Ack, session_id},
};
use crate::{
    broker::queue::{Inbox, held_copy::HeldCopy},
    runtime::{error::Result, net::NetError},
};

/// From this many copies on, messages are no longer moved here just to empty their session.
const BACKLOG_LIMIT: usize = 100_000;
/// How long after a failed write the holding place counts as failing. The retry comes sooner.
const FAILURE_TTL: Duration = Duration::from_secs(10);

/// A handle to the task that reads and writes a holding place, one request at a time.
#[derive(Clone)]
pub(super) struct HoldingPlace {
    /// Closed when the task fails.
    pub(super) client: MqttClient,
    requests: mpsc::Sender<Request>,
    status: watch::Receiver<Status>,
}

enum Request {
    Store(Vec<HeldCopy>, oneshot::Sender<Vec<Result<()>>>),
    Remove(Vec<u32>, oneshot::Sender<()>),
    Read(Vec<u32>),
    /// Deletes free slots from the end.
    Trim,
}

#[derive(Clone, Copy, Default)]
struct Status {
    /// The slots that have a copy, or have not been read yet.
    used: usize,
    is_listed: bool,
    failed_at: Option<Instant>,
}

/// An exclusive connection to a holding place that has not been read yet.
pub(super) struct HoldingConnection {
    client: MqttClient,
    reader: SlotReader,
    group: String,
    session: u8,
    inbox: Inbox<Ack>,
    /// For how many seconds a copy is kept.
    expiry: Option<u32>,
}

impl HoldingConnection {
    /// It fails with `Refused` if the user may not use the holding place.
    pub(super) async fn open(
        entrance: &ConnectOptions,
        group: &str,
        session: u8,
        expiry: Option<u32>,
        inbox: Inbox<Ack>,
    ) -> Result<Self, NetError> {
        let topics = Topics::new(group, session);
        let (reader, receive) = SlotReader::new(&topics, session, expiry.is_some(), inbox.clone());
        let client_id = format!("{}:waiting", session_id(group, session));
        let options =
            SessionOptions { client_id, window: Some(task::PAGE), ..SessionOptions::default() };
        let client = MqttClient::open_with(entrance, options, AckMode::Auto, receive).await?;
        reader.probe(&client).await?;
        Ok(Self { client, reader, group: group.to_owned(), session, inbox, expiry })
    }

    /// Starts to put the copies of `found` in the inbox. That index must have been read since
    /// [`HoldingConnection::open`]. `own` names this replica's topic and user.
    pub(super) fn start(self, found: Option<HoldingIndex>, own: HoldingIndex) -> HoldingPlace {
        let (requests, queue) = mpsc::channel(16);
        let client = self.client.clone();
        let (task, status) = Task::new(self, found, own);
        tokio::spawn(task.run(queue));
        HoldingPlace { client, requests, status }
    }
}

impl HoldingPlace {
    /// Waits until every copy that was found has been put in the inbox.
    pub(super) async fn listed(&self) -> Result<(), NetError> {
        let is_listed = self.status.clone().wait_for(|status| status.is_listed).await.is_ok();
        if is_listed { Ok(()) } else { Err(self.client.failure()) }
    }

    /// Waits until a write has recently failed, meaning that messages may be unable to move here.
    pub(super) async fn failing(&self) {
        let is_failing =
            |status: &Status| status.failed_at.is_some_and(|at| at.elapsed() < FAILURE_TTL);
        let _ = self.status.clone().wait_for(is_failing).await;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.status.borrow().used == 0
    }

    pub(super) fn takes_backlog(&self) -> bool {
        self.status.borrow().used < BACKLOG_LIMIT
    }

    pub(super) fn is_nearly_full(&self) -> bool {
        self.status.borrow().used >= 2 * BACKLOG_LIMIT
    }

    async fn send(&self, request: Request) -> Result<(), NetError> {
        self.requests.send(request).await.map_err(|_| self.client.failure())
    }

    /// Each copy that is stored is put in the inbox too.
    pub(super) async fn store(&self, copies: Vec<HeldCopy>) -> Result<Vec<Result<()>>, NetError> {
        let (reply, results) = oneshot::channel();
        self.send(Request::Store(copies, reply)).await?;
        results.await.map_err(|_| self.client.failure())
    }

    /// Returns a future for the broker's confirmation, which also covers earlier removals.
    pub(super) async fn remove(
        &self,
        slots: Vec<u32>,
    ) -> Result<impl Future<Output = Result<(), NetError>> + use<>, NetError> {
        let ((reply, removed), client) = (oneshot::channel(), self.client.clone());
        self.send(Request::Remove(slots, reply)).await?;
        Ok(async move { removed.await.map_err(|_| client.failure()) })
    }

    /// Puts the copies in `slots` into the inbox again, unless they have expired.
    pub(super) async fn reread(&self, slots: Vec<u32>) -> Result<(), NetError> {
        self.send(Request::Read(slots)).await
    }

    /// Frees what the broker keeps for slots that are no longer needed, unless the task is busy.
    pub(super) fn trim(&self) {
        let _ = self.requests.try_send(Request::Trim);
    }

    pub(super) async fn close(self) {
        self.trim();
        if let Ok(done) = self.remove(Vec::new()).await {
            let _ = done.await;
        }
        self.client.close().await;
    }
}
