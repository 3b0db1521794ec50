//! A session's holding place: numbered slots, each of which is a retained message.
//!
//! It belongs to the replica that holds the session. That replica writes over a connection with a
//! fixed client id, so the broker disconnects an earlier holder before the new one reads anything.

mod format;
mod reading;
mod slots;
mod task;

use std::time::Duration;

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::Instant,
};
use weir_crds::config::sidecar::Entrance;

pub use self::format::{holding_deletion, holding_filter};
use self::{format::Topics, reading::Reader, task::Task};
use super::{
    Hello, Link,
    link::Reception,
    roster::HoldingIndex,
    seat::{Ack, session_id},
};
use crate::{
    broker::queue::{Inbox, held::Held},
    runtime::{error::Result, net::NetError},
};

/// With so many copies, messages are no longer moved here only to empty their session.
const BACKLOG_LIMIT: usize = 100_000;
/// For how long a write that failed counts. It is tried again sooner than this.
const FAILURE_LASTS: Duration = Duration::from_secs(10);

/// The way to the task that reads and writes a holding place, one request at a time.
#[derive(Clone)]
pub(super) struct Holding {
    /// It ends when the task fails.
    pub(super) link: Link,
    requests: mpsc::Sender<Request>,
    status: watch::Receiver<Status>,
}

enum Request {
    Store(Vec<Held>, oneshot::Sender<Vec<Result<()>>>),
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

/// A holding place that this replica has to itself, and has not read yet.
pub(super) struct Connected {
    link: Link,
    reader: Reader,
    group: String,
    session: u8,
    inbox: Inbox<Ack>,
    /// For how many seconds a copy is kept.
    expiry: Option<u32>,
}

impl Connected {
    /// It fails with `Refused` if the user may not use the holding place.
    pub(super) async fn open(
        entrance: &Entrance,
        group: &str,
        session: u8,
        expiry: Option<u32>,
        inbox: Inbox<Ack>,
    ) -> Result<Self, NetError> {
        let topics = Topics::new(group, session);
        let (reader, receive) = Reader::new(&topics, session, expiry.is_some(), inbox.clone());
        let client_id = format!("{}:waiting", session_id(group, session));
        let hello = Hello { client_id, window: Some(task::PAGE), ..Hello::default() };
        let link = Link::open_with(entrance, hello, Reception::Acknowledging, receive).await?;
        reader.probe(&link).await?;
        Ok(Self { link, reader, group: group.to_owned(), session, inbox, expiry })
    }

    /// Starts to put the copies of `found` in the inbox. That index must have been read since
    /// [`Connected::open`]. `own` names this replica's topic and user.
    pub(super) fn start(self, found: Option<HoldingIndex>, own: HoldingIndex) -> Holding {
        let (requests, queue) = mpsc::channel(16);
        let link = self.link.clone();
        let (task, status) = Task::new(self, found, own);
        tokio::spawn(task.run(queue));
        Holding { link, requests, status }
    }
}

impl Holding {
    /// Waits until every copy that was found has been put in the inbox.
    pub(super) async fn listed(&self) -> Result<(), NetError> {
        let is_listed = self.status.clone().wait_for(|status| status.is_listed).await.is_ok();
        if is_listed { Ok(()) } else { Err(self.link.failure()) }
    }

    /// Ends once a write has failed lately, so that a message may be unable to move here.
    pub(super) async fn failing(&self) {
        let is_failing =
            |status: &Status| status.failed_at.is_some_and(|at| at.elapsed() < FAILURE_LASTS);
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
        self.requests.send(request).await.map_err(|_| self.link.failure())
    }

    /// Each copy that is stored is put in the inbox too.
    pub(super) async fn store(&self, copies: Vec<Held>) -> Result<Vec<Result<()>>, NetError> {
        let (reply, results) = oneshot::channel();
        self.send(Request::Store(copies, reply)).await?;
        results.await.map_err(|_| self.link.failure())
    }

    /// Gives the wait for the broker's confirmation, which covers earlier removals too.
    pub(super) async fn remove(
        &self,
        slots: Vec<u32>,
    ) -> Result<impl Future<Output = Result<(), NetError>> + use<>, NetError> {
        let ((reply, removed), link) = (oneshot::channel(), self.link.clone());
        self.send(Request::Remove(slots, reply)).await?;
        Ok(async move { removed.await.map_err(|_| link.failure()) })
    }

    /// Has the copies of `slots` put in the inbox again, unless they have expired.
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
        self.link.close().await;
    }
}
