//! Implements [`Source`] on top of a [`QueueDriver`], which runs in its own task.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use async_trait::async_trait;
use futures::{FutureExt, future::BoxFuture};
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::JoinHandle,
    time::{Instant, timeout},
};
use weir_crds::{BrokerType, config::sidecar::Consumer};

use super::{
    CarryoverCache, Inbox, QueueDriver,
    task::{Commit, DriverTask, connection_lost},
    tracker::{QueueTracker, TrackerConfig},
};
use crate::{
    broker::{Attempts, Budget, CONFIRM_TIMEOUT, Credit, Event, Source, Tag},
    runtime::{
        error::{Error, Result},
        message::Record,
        task::finished,
    },
};

/// A driver that fails sooner than this is not reopened at once.
const MIN_UPTIME: Duration = Duration::from_secs(1);

/// Holds what a driver needs in order to open, and then builds the source around it.
pub(in crate::broker) struct SourceBuilder<A> {
    pub(in crate::broker) inbox: Inbox<A>,
    /// The most unacknowledged messages that the entry may have.
    pub(in crate::broker) window: u16,
    /// The size of the previous source's recent messages.
    pub(in crate::broker) typical_size: Option<usize>,
}

impl<A: Send + 'static> SourceBuilder<A> {
    pub(in crate::broker) fn new(
        broker: BrokerType,
        carryovers: &CarryoverCache,
        consumer: &Consumer,
    ) -> Self {
        let (carryover, budget) = (carryovers.of(&consumer.group), Budget::global().clone());
        let typical_size = carryover.lock().typical_size;
        let inbox =
            Inbox::new(QueueTracker::new(TrackerConfig::of(consumer, broker), carryover, budget));
        Self { inbox, window: consumer.max_prefetch(broker), typical_size }
    }

    pub(in crate::broker) fn start(self, driver: impl QueueDriver<Ack = A>) -> Box<dyn Source> {
        let (commits, requests) = mpsc::channel(2);
        let (driver, alive_until) = DriverTask::new(driver, self.inbox.clone());
        Box::new(QueueSource {
            inbox: self.inbox,
            commits,
            task: Some(tokio::spawn(driver.run(requests))),
            alive_until,
            owes_ownership_event: false,
            is_needed_when_idle: false,
            opened: None,
        })
    }
}

struct QueueSource<A> {
    inbox: Inbox<A>,
    commits: mpsc::Sender<Commit>,
    task: Option<JoinHandle<Error>>,
    alive_until: watch::Receiver<Instant>,
    /// [`Source::owns_assignment`] returned `false`, so the session is waiting for an event.
    owes_ownership_event: bool,
    /// The value last reported to the session.
    is_needed_when_idle: bool,
    /// When it gave its first event.
    opened: Option<Instant>,
}

impl<A> QueueSource<A> {
    fn is_alive(&self) -> bool {
        Instant::now() < *self.alive_until.borrow()
    }
}

#[async_trait]
impl<A: Send + 'static> Source for QueueSource<A> {
    async fn next(&mut self, credit: Credit) -> Event {
        let Some(opened) = self.opened else {
            self.opened = Some(Instant::now());
            return Event::Health(Ok(()));
        };
        let shared = &self.inbox.0;
        if shared.tracker.lock().set_credit(credit) {
            shared.for_driver.notify_one();
        }
        loop {
            if self.owes_ownership_event && self.is_alive() {
                self.owes_ownership_event = false;
                return Event::Health(Ok(()));
            }
            if shared.is_needed_when_idle.load(Relaxed) != self.is_needed_when_idle {
                self.is_needed_when_idle = !self.is_needed_when_idle;
                return Event::Health(Ok(()));
            }
            // The messages of a driver that has ended may be with another replica by now.
            let is_running = self.task.as_ref().is_some_and(|task| !task.is_finished());
            if is_running && let Some(event) = shared.tracker.lock().take_event() {
                shared.for_driver.notify_one();
                return event;
            }
            tokio::select! {
                () = shared.for_source.notified() => {}
                Ok(()) = self.alive_until.changed(), if self.owes_ownership_event => {}
                ended = finished(&mut self.task) => {
                    let error = ended.unwrap_or_else(Error::from);
                    tracing::warn!("unacknowledged messages will be redelivered: {error}");
                    shared.tracker.lock().save_carryover();
                    return Event::Lost((opened.elapsed() < MIN_UPTIME).then_some(error));
                }
            }
        }
    }

    fn owns_assignment(&mut self) -> bool {
        let is_alive = self.is_alive();
        self.owes_ownership_event |= !is_alive;
        is_alive && self.task.as_ref().is_some_and(|task| !task.is_finished())
    }

    fn is_needed_when_idle(&self) -> bool {
        self.is_needed_when_idle
    }

    fn settle(&mut self, tag: Tag) {
        self.inbox.0.tracker.lock().settle(tag.number);
    }

    fn record_attempts(&mut self, tag: Tag, attempts: Attempts) {
        self.inbox.change(|tracker| tracker.record_attempts(tag.number, attempts));
    }

    fn requeue(&mut self, tag: Tag, attempts: Attempts) -> bool {
        self.inbox.change(|tracker| tracker.requeue(tag.number, attempts))
    }

    fn park(&mut self, tag: Tag, _: &Record, _: bool) {
        self.inbox.change(|tracker| tracker.park(tag.number));
    }

    fn fetch(&mut self, tag: Tag) {
        self.inbox.change(|tracker| tracker.fetch(tag.number));
    }

    // Makes a round trip even with nothing to send, which covers an earlier failed commit.
    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        let (reply, confirmation) = oneshot::channel();
        let barrier = self.inbox.0.tracker.lock().barrier();
        if self.commits.try_send(Commit { barrier, reply }).is_err() {
            return async { Err(connection_lost()) }.boxed();
        }
        let confirmed = async { confirmation.await.map_err(|_| connection_lost())?.await };
        timeout(CONFIRM_TIMEOUT, confirmed)
            .map(|ended| ended.map_err(|_| connection_lost())?)
            .boxed()
    }

    async fn close(self: Box<Self>) {
        let Self { commits, task, inbox, .. } = *self;
        drop(commits);
        if let Some(task) = task {
            let _ = task.await;
        }
        inbox.0.tracker.lock().save_carryover();
    }
}
