//! Sessions: the tasks that consume this replica's part of a topic, for as long as it is polled.

mod actor;
mod commits;
mod dead_lettering;
mod decoding;
mod prefetch;
mod replayed;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::Instant,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::actor::Actor;
pub(super) use self::replayed::ReplayedRanges;
use super::{Disposition, ReceiptError, consumer_config::ConsumerConfig, dispatch::LeasedMessage};
use crate::{
    broker::{Budget, Cursor},
    runtime::error::Result,
};

const COMMAND_QUEUE: usize = 256;
/// The approximate maximum size of one poll's messages.
pub(super) const MAX_POLL_BYTES: usize = 4 << 20;

type Reply<T> = oneshot::Sender<Result<T>>;

enum Command {
    Poll(Poll),
    Settle(Settlement),
    /// A reader has disconnected, so its leases end.
    Leave(u64),
    /// A replay has sent these messages.
    MarkReplayed(ReplayedRanges),
    Subscribe,
}

/// The receipts or leases that settled nothing, by their indexes.
pub(crate) type FailedReceipts = Vec<(usize, ReceiptError)>;

struct Settlement {
    leases: Vec<u64>,
    disposition: Disposition,
    reply: Reply<FailedReceipts>,
}

/// A poll whose `reply` is dropped is retried in the next session.
struct Poll {
    max: usize,
    deadline: Instant,
    /// A reader's id, and how many leases it may hold.
    reader: Option<(u64, usize)>,
    reply: Reply<Batch>,
}

/// The answer to a poll.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) messages: Vec<LeasedMessage>,
    /// For a reader, the consumer's position before these.
    pub(super) settled_up_to: Cursor,
}

/// A long-lived reader's registration with its sessions. Dropping it ends its leases.
pub(super) struct ReaderHandle {
    id: u64,
    window: usize,
    sessions: Vec<Session>,
}

impl ReaderHandle {
    pub(super) fn new(window: usize) -> Self {
        Self { id: fastrand::u64(..), window, sessions: Vec::new() }
    }

    fn register(&mut self, session: &Session) -> (u64, usize) {
        if self.sessions.last().is_none_or(|last| last.id != session.id) {
            self.sessions.retain(|earlier| !earlier.commands.is_closed());
            self.sessions.push(session.clone());
        }
        (self.id, self.window)
    }
}

impl Drop for ReaderHandle {
    fn drop(&mut self) {
        for session in &self.sessions {
            // If the queue is full, the leases expire normally instead.
            let _ = session.commands.try_send(Command::Leave(self.id));
        }
    }
}

/// A handle to a session's task.
#[derive(Clone)]
pub(super) struct Session {
    id: u64,
    commands: mpsc::Sender<Command>,
    configs: watch::Sender<Arc<ConsumerConfig>>,
    signals: Arc<Signals>,
}

struct Signals {
    /// The session delivers nothing more, and ends once it holds no lease.
    retired: CancellationToken,
    /// The application is stopping, so what it leaves unsettled has not failed.
    draining: CancellationToken,
    /// The session ends now.
    closed: CancellationToken,
    /// It closed its source with messages that no poll had waited long enough for.
    starved: AtomicBool,
}

impl Session {
    pub(super) fn id(&self) -> u64 {
        self.id
    }

    pub(super) fn is_over(&self) -> bool {
        self.signals.retired.is_cancelled()
    }

    /// Whether polls have been too short and too rare to get any message. Reading resets this.
    pub(super) fn take_starved(&self) -> bool {
        self.signals.starved.swap(false, Ordering::Relaxed)
    }

    /// Switches to `config`, which must use the same source.
    pub(super) fn reconfigure(&self, config: Arc<ConsumerConfig>) {
        self.configs.send_replace(config);
    }

    /// Opens the source without a poll.
    pub(super) fn subscribe(&self) {
        let _ = self.commands.try_send(Command::Subscribe);
    }

    pub(super) fn retire(&self) {
        self.signals.retired.cancel();
    }

    pub(super) fn close(&self) {
        self.signals.closed.cancel();
    }

    /// Returns `None` if the session ended first.
    pub(super) async fn poll(
        &self,
        max: usize,
        deadline: Instant,
        reader: Option<&mut ReaderHandle>,
    ) -> Result<Option<Batch>> {
        let reader = reader.map(|reader| reader.register(self));
        self.request(|reply| Command::Poll(Poll { max, deadline, reader, reply })).await.transpose()
    }

    pub(super) async fn mark_replayed(&self, replayed: ReplayedRanges) {
        let _ = self.commands.send(Command::MarkReplayed(replayed)).await;
    }

    async fn request<T>(&self, command: impl FnOnce(Reply<T>) -> Command) -> Option<Result<T>> {
        let (reply, answer) = oneshot::channel();
        self.commands.send(command(reply)).await.ok()?;
        answer.await.ok()
    }
}

/// All of the sidecar's sessions.
pub(super) struct Sessions {
    budget: Budget,
    open: Arc<Mutex<HashMap<u64, Session>>>,
    tasks: TaskTracker,
    draining: CancellationToken,
    polls_ended: CancellationToken,
    closed: CancellationToken,
}

impl Sessions {
    pub(super) fn new(budget: Budget) -> Self {
        let (open, tasks, draining, polls_ended, closed) = Default::default();
        Self { budget, open, tasks, draining, polls_ended, closed }
    }

    /// Starts a session, unless the sidecar is draining. `keep_alive_task` runs while it has a
    /// source.
    pub(super) fn open(
        &self,
        config: Arc<ConsumerConfig>,
        keep_alive_task: impl Future<Output = std::convert::Infallible> + Send + 'static,
    ) -> Option<Session> {
        if self.draining.is_cancelled() {
            return None;
        }
        let signals = Arc::new(Signals {
            retired: self.draining.child_token(),
            draining: self.draining.clone(),
            closed: self.closed.child_token(),
            starved: false.into(),
        });
        let (commands, queue) = mpsc::channel(COMMAND_QUEUE);
        // At random, so that a receipt from before a restart names no session after it.
        let id = uuid::Uuid::new_v4().as_u64_pair().1;
        let (configs, new_configs) = watch::channel(Arc::clone(&config));
        let session = Session { id, commands, configs, signals: Arc::clone(&signals) };
        let actor = Actor::new(config, Arc::clone(&signals), self.budget.account());
        self.open.lock().insert(id, session.clone());
        let open = Arc::clone(&self.open);
        self.tasks.spawn(async move {
            let _over = signals.retired.clone().drop_guard();
            actor.run(queue, new_configs, keep_alive_task).await;
            open.lock().remove(&id);
        });
        Some(session)
    }

    pub(super) async fn settle(
        &self,
        id: u64,
        leases: Vec<u64>,
        disposition: Disposition,
    ) -> Result<FailedReceipts> {
        let count = leases.len();
        let session = self.open.lock().get(&id).cloned();
        let answer = match session {
            Some(session) => {
                session
                    .request(|reply| Command::Settle(Settlement { leases, disposition, reply }))
                    .await
            }
            None => None,
        };
        answer
            .unwrap_or_else(|| Ok((0..count).map(|index| (index, ReceiptError::Unknown)).collect()))
    }

    pub(super) fn polls_ended(&self) -> &CancellationToken {
        &self.polls_ended
    }

    pub(super) fn is_draining(&self) -> bool {
        self.draining.is_cancelled()
    }

    pub(super) fn drain(&self) {
        self.draining.cancel();
    }

    pub(super) fn end_polls(&self) {
        self.drain();
        self.polls_ended.cancel();
    }

    pub(super) async fn close(&self) {
        self.end_polls();
        self.closed.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
