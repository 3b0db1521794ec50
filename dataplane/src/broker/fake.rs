//! An in-memory broker for simulations on a paused clock. It asserts that sessions follow the
//! contract of [`Source`].

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use async_trait::async_trait;
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};
use weir_crds::{
    BrokerType,
    config::sidecar::{Consumer, Destination},
};

use super::{Arrival, Attempts, Broker, Credit, Event, Sink, Source, Tag};
use crate::runtime::{
    error::{Error, ErrorKind, Result},
    message::{Message, Place, Record},
};

const ROUND_TRIP: Duration = Duration::from_millis(2);

/// How messages are distributed among replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Model {
    /// By partitions, which are revoked when a replica joins.
    Log { partitions: usize },
    /// One by one, as replicas have credit.
    SharedQueue,
    /// All to the replica that came first.
    ExclusiveQueue,
}

/// One topic with one consumer group. Everything published through its sink is recorded as a dead
/// letter.
#[derive(Clone)]
pub(crate) struct FakeBroker(Arc<Inner>);

struct Inner {
    model: Model,
    state: Mutex<State>,
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    messages: Vec<Stored>,
    /// The unsettled messages that no source has, by their indexes.
    free: BTreeSet<usize>,
    members: Vec<u64>,
    owners: HashMap<i32, u64>,
    joins: u64,
    is_down: bool,
    dead_letters: Vec<Message>,
}

struct Stored {
    partition: i32,
    message: Message,
    attempts: Attempts,
    holder: Option<u64>,
}

impl FakeBroker {
    pub(crate) fn new(model: Model) -> Self {
        Self(Arc::new(Inner { model, state: Mutex::default(), changes: watch::Sender::new(()) }))
    }

    /// Stores `message` in the partition that `spread` picks.
    pub(crate) fn append(&self, spread: usize, message: Message) {
        let partitions = if let Model::Log { partitions } = self.0.model { partitions } else { 1 };
        let partition = (spread % partitions).try_into().unwrap();
        self.change(|state| {
            state.free.insert(state.messages.len());
            state.messages.push(Stored {
                partition,
                message,
                attempts: Attempts::default(),
                holder: None,
            });
        });
    }

    /// Going down disconnects all members, and none can join until it is up again.
    pub(crate) fn set_down(&self, is_down: bool) {
        self.change(|state| {
            state.is_down = is_down;
            if is_down {
                state.members.clone().into_iter().for_each(|member| state.remove_member(member));
            }
        });
    }

    pub(crate) fn dead_letters(&self) -> Vec<Message> {
        self.0.state.lock().dead_letters.clone()
    }

    /// How many messages replicas have fetched and not settled.
    pub(crate) fn in_flight(&self) -> usize {
        self.0.state.lock().messages.iter().filter(|stored| stored.holder.is_some()).count()
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.0.state.lock());
        self.0.changes.send_replace(());
        result
    }
}

impl State {
    fn remove_member(&mut self, member: u64) {
        self.members.retain(|other| *other != member);
        self.owners.retain(|_, owner| *owner != member);
        self.free_where(|stored| stored.holder == Some(member));
    }

    fn free_where(&mut self, is_given_back: impl Fn(&Stored) -> bool) {
        for (index, stored) in
            self.messages.iter_mut().enumerate().filter(|(_, s)| is_given_back(s))
        {
            stored.holder = None;
            self.free.insert(index);
        }
    }

    fn record(&self, index: usize) -> Record {
        let Stored { partition, message, .. } = &self.messages[index];
        Record::new(message.clone(), Place::Log { partition: *partition, offset: number(index) }, 0)
    }
}

fn number(index: usize) -> i64 {
    index.try_into().unwrap()
}

fn index(tag: Tag) -> usize {
    tag.number.try_into().unwrap()
}

fn down() -> Error {
    ErrorKind::Unavailable.because("the fake broker is down")
}

#[async_trait]
impl Broker for FakeBroker {
    fn broker_type(&self) -> BrokerType {
        if self.keeps_log() { BrokerType::Kafka } else { BrokerType::RabbitMq }
    }

    fn system(&self) -> &'static str {
        "fake"
    }

    fn keeps_log(&self) -> bool {
        matches!(self.0.model, Model::Log { .. })
    }

    fn sink(self: Arc<Self>, _: &Destination) -> Box<dyn Sink> {
        Box::new(Self::clone(&self))
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        sleep(ROUND_TRIP).await;
        let id = self.change(|state| {
            state.joins += 1;
            state.members.extend((!state.is_down).then_some(state.joins));
            (!state.is_down).then_some(state.joins)
        });
        Ok(Box::new(FakeSource {
            broker: self.clone(),
            id: id.ok_or_else(down)?,
            prefetch: consumer.max_prefetch(self.broker_type()).into(),
            changes: self.0.changes.subscribe(),
            has_started: false,
            delivered: HashSet::new(),
            parked: HashSet::new(),
            requested: Vec::new(),
            revoked: HashSet::new(),
            uncommitted: Vec::new(),
        }))
    }
}

#[async_trait]
impl Sink for FakeBroker {
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        sleep(ROUND_TRIP).await;
        let mut state = self.0.state.lock();
        if state.is_down {
            return Err(down());
        }
        state.dead_letters.extend_from_slice(messages);
        Ok(vec![Ok(Place::Log { partition: 0, offset: 0 }); messages.len()])
    }
}

enum Change {
    Settle,
    Attempts(Attempts),
    Requeue(Attempts),
}

struct FakeSource {
    broker: FakeBroker,
    id: u64,
    prefetch: usize,
    changes: watch::Receiver<()>,
    has_started: bool,
    /// The messages that the session holds, including parked ones.
    delivered: HashSet<Tag>,
    parked: HashSet<Tag>,
    requested: Vec<Tag>,
    revoked: HashSet<i32>,
    uncommitted: Vec<(Tag, Change)>,
}

impl FakeSource {
    /// The next event, or else the time at which the next delayed message is due.
    fn poll_event(
        &mut self,
        Credit { mut capacity, window }: Credit,
    ) -> Result<Event, Option<Instant>> {
        let (model, mut state) = (self.broker.0.model, self.broker.0.state.lock());
        assert!(window <= self.prefetch, "a window of {window} is over the prefetch");
        if !state.members.contains(&self.id) {
            return Ok(Event::Lost(None));
        }
        if !std::mem::replace(&mut self.has_started, true) {
            return Ok(Event::Health(Ok(())));
        }
        if !self.requested.is_empty() {
            let records = self.requested.drain(..).map(|tag| (tag, state.record(index(tag))));
            return Ok(Event::Fetched(records.collect()));
        }
        let partitions = if let Model::Log { partitions } = model { partitions } else { 1 };
        let mut revoked = Vec::new();
        for (partition, position) in
            (0..).zip(0..partitions).filter(|_| model != Model::SharedQueue)
        {
            if state.members[position % state.members.len()] == self.id {
                state.owners.entry(partition).or_insert(self.id);
            } else if state.owners.get(&partition) == Some(&self.id)
                && self.revoked.insert(partition)
            {
                revoked.push(partition);
            }
        }
        if !revoked.is_empty() {
            return Ok(Event::Revoked(revoked));
        }
        let (mut arrivals, mut next_due) = (Vec::new(), None);
        for &index in &state.free {
            let Stored { partition, attempts, ref message, .. } = state.messages[index];
            let is_own = state.owners.get(&partition) == Some(&self.id)
                && !self.revoked.contains(&partition);
            let due = attempts.due.filter(|due| *due > Instant::now());
            if !capacity.is_left() {
                break;
            } else if model == Model::SharedQueue && due.is_some() {
                next_due = next_due.into_iter().chain(due).min();
            } else if model == Model::SharedQueue || is_own {
                capacity.take(message.size());
                let tag = Tag { partition, number: number(index) };
                arrivals.push(Arrival::in_log(
                    tag,
                    state.record(index),
                    Attempts { due, ..attempts },
                ));
            }
        }
        for Arrival { tag, .. } in &arrivals {
            state.free.remove(&index(*tag));
            state.messages[index(*tag)].holder = Some(self.id);
            self.delivered.insert(*tag);
        }
        if arrivals.is_empty() { Err(next_due) } else { Ok(Event::Messages(arrivals)) }
    }
}

#[async_trait]
impl Source for FakeSource {
    async fn next(&mut self, credit: Credit) -> Event {
        loop {
            self.changes.mark_unchanged();
            match self.poll_event(credit) {
                Ok(event) => return event,
                Err(due) => tokio::select! {
                    _ = self.changes.changed() => {}
                    () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
                },
            }
        }
    }

    fn owns_assignment(&mut self) -> bool {
        self.broker.0.state.lock().members.contains(&self.id)
    }

    fn settle(&mut self, tag: Tag) {
        assert!(self.delivered.remove(&tag), "{tag:?} is settled, and is not with the session");
        self.parked.remove(&tag);
        self.uncommitted.push((tag, Change::Settle));
    }

    fn record_attempts(&mut self, tag: Tag, attempts: Attempts) {
        assert!(self.delivered.contains(&tag), "{tag:?} has failed, and is not with the session");
        self.uncommitted.push((tag, Change::Attempts(attempts)));
    }

    fn requeue(&mut self, tag: Tag, attempts: Attempts) -> bool {
        let takes_it = self.broker.0.model == Model::SharedQueue;
        if takes_it {
            assert!(
                self.delivered.remove(&tag),
                "{tag:?} is requeued, and is not with the session"
            );
            self.uncommitted.push((tag, Change::Requeue(attempts)));
        }
        takes_it
    }

    fn park(&mut self, tag: Tag, _: &Record, _: bool) {
        assert_ne!(self.broker.0.model, Model::SharedQueue);
        assert!(
            self.delivered.contains(&tag) && self.parked.insert(tag),
            "{tag:?} cannot be parked"
        );
    }

    fn fetch(&mut self, tag: Tag) {
        assert!(self.parked.remove(&tag), "{tag:?} is fetched, and is not parked");
        self.requested.push(tag);
    }

    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        let (broker, id, changes) =
            (self.broker.clone(), self.id, std::mem::take(&mut self.uncommitted));
        let commit = move |state: &mut State| {
            if !state.members.contains(&id) {
                return Err(down());
            }
            for (tag, change) in changes {
                let stored = &mut state.messages[index(tag)];
                assert_eq!(stored.holder, Some(id), "{tag:?} is committed by another replica");
                match change {
                    Change::Settle => stored.holder = None,
                    Change::Attempts(attempts) => stored.attempts = attempts,
                    Change::Requeue(attempts) => {
                        (stored.attempts, stored.holder) = (attempts, None);
                        state.free.insert(index(tag));
                    }
                }
            }
            Ok(())
        };
        sleep(ROUND_TRIP).map(move |()| broker.change(commit)).boxed()
    }

    fn release(&mut self, partition: i32) {
        assert!(self.revoked.remove(&partition), "{partition} is released, and was not revoked");
        self.delivered.retain(|tag| tag.partition != partition);
        self.parked.retain(|tag| tag.partition != partition);
        self.broker.change(|state| {
            state.owners.retain(|of, owner| (*of, *owner) != (partition, self.id));
            state.free_where(|stored| {
                stored.partition == partition && stored.holder == Some(self.id)
            });
        });
    }

    async fn close(self: Box<Self>) {}
}

impl Drop for FakeSource {
    fn drop(&mut self) {
        self.broker.change(|state| state.remove_member(self.id));
    }
}
