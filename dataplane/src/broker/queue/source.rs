//! A [`Source`] made of a broker's [`Feed`], which runs in a task of its own.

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
    Feed, Inbox, Memories,
    custody::{Custody, Terms},
    driver::{Commit, Driver, broken},
};
use crate::{
    broker::{Attempts, Budget, CONFIRM_TIMEOUT, Credit, Event, Source, Tag},
    runtime::{
        error::{Error, Result},
        message::Record,
        task::finished,
    },
};

/// A feed that breaks sooner than this is not opened again at once.
const SHORT_LIFE: Duration = Duration::from_secs(1);

/// A source that still lacks its feed.
pub(in crate::broker) struct Opening<A> {
    pub(in crate::broker) inbox: Inbox<A>,
    /// The most unacknowledged messages that the entry may have.
    pub(in crate::broker) window: u16,
    /// The size of the messages that the source before it got last.
    pub(in crate::broker) usual_size: Option<usize>,
}

impl<A: Send + 'static> Opening<A> {
    pub(in crate::broker) fn new(
        broker: BrokerType,
        memories: &Memories,
        consumer: &Consumer,
    ) -> Self {
        let (memory, budget) = (memories.of(&consumer.group), Budget::of_process().clone());
        let usual_size = memory.lock().usual_size;
        let inbox = Inbox::new(Custody::new(Terms::of(consumer, broker), memory, budget));
        Self { inbox, window: consumer.max_prefetch(broker), usual_size }
    }

    pub(in crate::broker) fn start(self, feed: impl Feed<Ack = A>) -> Box<dyn Source> {
        let (commits, requests) = mpsc::channel(2);
        let (driver, trusted_until) = Driver::new(feed, self.inbox.clone());
        Box::new(QueueSource {
            inbox: self.inbox,
            commits,
            task: Some(tokio::spawn(driver.run(requests))),
            trusted_until,
            is_in_doubt: false,
            is_needed_when_idle: false,
            opened: None,
        })
    }
}

struct QueueSource<A> {
    inbox: Inbox<A>,
    commits: mpsc::Sender<Commit>,
    task: Option<JoinHandle<Error>>,
    trusted_until: watch::Receiver<Instant>,
    /// Whether the session waits to hear that it still owns its share.
    is_in_doubt: bool,
    /// As the session was last told.
    is_needed_when_idle: bool,
    /// When it gave its first event.
    opened: Option<Instant>,
}

impl<A> QueueSource<A> {
    fn is_trusted(&self) -> bool {
        Instant::now() < *self.trusted_until.borrow()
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
        if shared.custody.lock().set_credit(credit) {
            shared.for_driver.notify_one();
        }
        loop {
            if self.is_in_doubt && self.is_trusted() {
                self.is_in_doubt = false;
                return Event::Health(Ok(()));
            }
            if shared.is_needed_when_idle.load(Relaxed) != self.is_needed_when_idle {
                self.is_needed_when_idle = !self.is_needed_when_idle;
                return Event::Health(Ok(()));
            }
            // The messages of a feed that has ended may be with another replica by now.
            let is_running = self.task.as_ref().is_some_and(|task| !task.is_finished());
            if is_running && let Some(event) = shared.custody.lock().take_event() {
                shared.for_driver.notify_one();
                return event;
            }
            tokio::select! {
                () = shared.for_source.notified() => {}
                Ok(()) = self.trusted_until.changed(), if self.is_in_doubt => {}
                ended = finished(&mut self.task) => {
                    let error = ended.unwrap_or_else(Error::from);
                    tracing::warn!("unacknowledged messages will come again: {error}");
                    shared.custody.lock().leave();
                    return Event::Lost((opened.elapsed() < SHORT_LIFE).then_some(error));
                }
            }
        }
    }

    fn owns_share(&mut self) -> bool {
        let is_trusted = self.is_trusted();
        self.is_in_doubt |= !is_trusted;
        is_trusted && self.task.as_ref().is_some_and(|task| !task.is_finished())
    }

    fn is_needed_when_idle(&self) -> bool {
        self.is_needed_when_idle
    }

    fn settle(&mut self, tag: Tag) {
        self.inbox.0.custody.lock().settle(tag.number);
    }

    fn note_attempts(&mut self, tag: Tag, attempts: Attempts) {
        self.inbox.change(|custody| custody.note_attempts(tag.number, attempts));
    }

    fn requeue(&mut self, tag: Tag, attempts: Attempts) -> bool {
        self.inbox.change(|custody| custody.requeue(tag.number, attempts))
    }

    fn park(&mut self, tag: Tag, _: &Record, _: bool) {
        self.inbox.change(|custody| custody.park(tag.number));
    }

    fn fetch(&mut self, tag: Tag) {
        self.inbox.change(|custody| custody.fetch(tag.number));
    }

    // Even with nothing to send it asks the broker, which covers a commit that failed before it.
    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        let (reply, confirmation) = oneshot::channel();
        let checkpoint = self.inbox.0.custody.lock().checkpoint();
        if self.commits.try_send(Commit { checkpoint, reply }).is_err() {
            return async { Err(broken()) }.boxed();
        }
        let confirmed = async { confirmation.await.map_err(|_| broken())?.await };
        timeout(CONFIRM_TIMEOUT, confirmed).map(|ended| ended.map_err(|_| broken())?).boxed()
    }

    async fn close(self: Box<Self>) {
        let Self { commits, task, inbox, .. } = *self;
        drop(commits);
        if let Some(task) = task {
            let _ = task.await;
        }
        inbox.0.custody.lock().leave();
    }
}
