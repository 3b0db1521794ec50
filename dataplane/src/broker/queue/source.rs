//! A [`Source`] made of a broker's [`Feed`], which runs in a task of its own.

use std::{collections::HashMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinHandle,
    time::{Instant, timeout},
};
use weir_crds::{BrokerType, Capability, sidecar::Consumer};

use super::{
    Inbox, Memories,
    inbox::Letter,
    memory::{Fingerprint, Memory},
};
use crate::{
    broker::{Arrival, Attempts, CONFIRM_TIMEOUT, Credit, Event, Room, Source, Tag},
    error::{Error, ErrorKind, Result},
    task::finished,
};

/// A queue moves between replicas as one.
const LANE: i32 = 0;

/// A feed that breaks sooner than this is not opened again at once.
const SHORT_LIFE: Duration = Duration::from_secs(1);

/// Ends once the broker has answered a request that followed some acknowledgements.
pub(in crate::broker) type Confirmation = BoxFuture<'static, Result<()>>;

/// One broker's side of a source.
pub(in crate::broker) trait Feed: Send + 'static {
    /// What it needs to acknowledge a message.
    type Ack: Send + 'static;

    /// Fills the inbox until the connection breaks. Cancelling it loses nothing.
    fn run(&mut self) -> impl Future<Output = Error> + Send;

    /// Sends acknowledgements, and does not wait for the broker.
    fn acknowledge(
        &mut self,
        acks: Vec<Self::Ack>,
    ) -> impl Future<Output = Result<Confirmation>> + Send;

    /// Gives back all that is not acknowledged.
    fn close(self) -> impl Future<Output = ()> + Send;
}

/// A source that still lacks its feed.
pub(in crate::broker) struct Opening<A> {
    pub(in crate::broker) inbox: Inbox<A>,
    /// How many unacknowledged messages the broker may push.
    pub(in crate::broker) window: u16,
    memory: Arc<Mutex<Memory>>,
    broker: BrokerType,
}

impl<A: Send + 'static> Opening<A> {
    pub(in crate::broker) fn new(
        broker: BrokerType,
        memories: &Memories,
        consumer: &Consumer,
    ) -> Self {
        let memory = memories.of(&consumer.group);
        let window = memory.lock().fitted.unwrap_or(u16::MAX).clamp(1, broker.max_unsettled());
        Self { inbox: Inbox::new(), window, memory, broker }
    }

    pub(in crate::broker) fn start(self, feed: impl Feed<Ack = A>) -> Box<dyn Source> {
        let (commits, queue) = mpsc::channel(2);
        Box::new(QueueSource {
            opening: self,
            commits,
            task: Some(tokio::spawn(tend(feed, queue))),
            opened: None,
            next_number: 0,
            unsettled: HashMap::new(),
            settled: Vec::new(),
            recall: Recall::NotAsked,
        })
    }
}

type Commit<A> = (Vec<A>, oneshot::Sender<Confirmation>);

/// Runs `feed` until it breaks, which gives the reason, or until its source is gone.
async fn tend<F: Feed>(mut feed: F, mut commits: mpsc::Receiver<Commit<F::Ack>>) -> Error {
    loop {
        let commit = tokio::select! {
            error = feed.run() => return error,
            commit = commits.recv() => commit,
        };
        let Some((acks, reply)) = commit else {
            let _ = timeout(CONFIRM_TIMEOUT, feed.close()).await;
            return broken();
        };
        match timeout(CONFIRM_TIMEOUT, feed.acknowledge(acks)).await {
            Ok(Ok(confirmation)) => drop(reply.send(confirmation)),
            Ok(Err(error)) => return error,
            Err(_) => return broken(),
        }
    }
}

fn broken() -> Error {
    ErrorKind::Unavailable.because("the connection to the broker broke; retry")
}

struct QueueSource<A> {
    opening: Opening<A>,
    commits: mpsc::Sender<Commit<A>>,
    task: Option<JoinHandle<Error>>,
    /// When it gave its first event.
    opened: Option<Instant>,
    next_number: i64,
    unsettled: HashMap<i64, Unsettled<A>>,
    /// Acknowledgements for the next commit.
    settled: Vec<A>,
    recall: Recall,
}

/// How far the giving back of failing messages has come, after an overflow.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Recall {
    NotAsked,
    Asked,
    Done,
}

struct Unsettled<A> {
    ack: A,
    fingerprint: Fingerprint,
    failures: u32,
}

impl<A> QueueSource<A> {
    fn admit(&mut self, Letter { opened, ack }: Letter<A>) -> Arrival {
        let (number, fingerprint) = (self.next_number, opened.fingerprint);
        self.next_number += 1;
        let failures = self.opening.memory.lock().take(fingerprint);
        if let Some(ack) = ack {
            self.unsettled.insert(number, Unsettled { ack, fingerprint, failures });
        }
        Arrival {
            tag: Tag { lane: LANE, number },
            record: opened.record,
            attempts: Attempts { failures, due: None },
            identity: crate::broker::Identity(u128::from_le_bytes(fingerprint)),
        }
    }

    /// Ends a source whose inbox has overflowed, once what it kept is dealt with.
    fn start_over(&mut self) -> Option<Event> {
        if !self.opening.inbox.is_spent() {
            return None;
        }
        if self.unsettled.is_empty() || self.recall == Recall::Done {
            self.bequeath();
            return Some(Event::Lost(None));
        }
        // A message that keeps failing must not hold up those that were thrown away. Without single
        // acks it would only come back, with all that has followed it.
        let is_stuck = self.recall == Recall::NotAsked
            && self.opening.broker.can(Capability::SingleAcks)
            && self.unsettled.values().all(|message| message.failures > 0);
        is_stuck.then(|| {
            self.recall = Recall::Asked;
            Event::Recalled(vec![LANE])
        })
    }

    /// Passes on what the next source should know. A source may be opened before this one is gone.
    fn bequeath(&mut self) {
        let mut memory = self.opening.memory.lock();
        for (_, message) in self.unsettled.drain().filter(|(_, message)| message.failures > 0) {
            memory.keep(message.fingerprint, message.failures);
        }
        let fitted = self.opening.inbox.overflowed_at();
        memory.fitted = fitted.and_then(|count| count.try_into().ok());
    }
}

#[async_trait]
impl<A: Send + 'static> Source for QueueSource<A> {
    async fn next(&mut self, Credit { room, .. }: Credit) -> Event {
        let Some(opened) = self.opened else {
            self.opened = Some(Instant::now());
            return Event::Health(Ok(()));
        };
        loop {
            let letters = self.opening.inbox.take(room);
            if !letters.is_empty() {
                return Event::Messages(letters.into_iter().map(|l| self.admit(l)).collect());
            }
            if let Some(event) = self.start_over() {
                return event;
            }
            tokio::select! {
                () = self.opening.inbox.changed() => {}
                ended = finished(&mut self.task) => {
                    let error = ended.unwrap_or_else(Error::from);
                    tracing::warn!("unacknowledged messages will come again: {error}");
                    self.bequeath();
                    return Event::Lost((opened.elapsed() < SHORT_LIFE).then_some(error));
                }
            }
        }
    }

    fn settle(&mut self, tag: Tag) {
        self.settled.extend(self.unsettled.remove(&tag.number).map(|message| message.ack));
    }

    fn park(&mut self, _: Tag, _: &crate::message::Record, _: bool) {}

    fn fetch(&mut self, _: Tag) {}

    fn note_attempts(&mut self, tag: Tag, Attempts { failures, .. }: Attempts) {
        if let Some(message) = self.unsettled.get_mut(&tag.number) {
            message.failures = failures;
        }
    }

    // Even with nothing to send it asks the broker, which covers a commit that failed before it.
    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        let Ok(slot) = self.commits.try_reserve() else { return async { Err(broken()) }.boxed() };
        let (reply, confirmation) = oneshot::channel();
        slot.send((std::mem::take(&mut self.settled), reply));
        let confirmed = async { confirmation.await.map_err(|_| broken())?.await };
        timeout(CONFIRM_TIMEOUT, confirmed).map(|ended| ended.map_err(|_| broken())?).boxed()
    }

    fn release(&mut self, _: i32) {
        self.recall = Recall::Done;
    }

    async fn close(mut self: Box<Self>) {
        self.bequeath();
        let Self { commits, task, .. } = *self;
        drop(commits);
        if let Some(task) = task {
            let _ = task.await;
        }
    }
}
