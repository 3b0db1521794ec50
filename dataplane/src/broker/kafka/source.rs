//! Consuming, as a member of a group.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use futures::{FutureExt, future::BoxFuture};
use rdkafka::{
    ClientConfig, Message as _,
    consumer::Consumer as _,
    error::{KafkaError, RDKafkaErrorCode},
};
use tokio::{
    task::{JoinHandle, spawn_blocking},
    time::Instant,
};
use weir_crds::{resources::StartFrom, sidecar::Consumer};

use super::{
    client::refused,
    codec,
    membership::{Member, Rebalance, Start, failed},
};
use crate::{
    broker::{
        Arrival, Attempts, Credit, Cursor, Event, Room, Source, Tag,
        offsets::{Checkpoint, Tracker, VolatileGroup},
    },
    error::Result,
    task::finished,
};

/// Polling keeps a member in its group, but takes messages unless its partitions are paused.
/// Pausing throws away what was fetched, so it waits until there has been no room for this long.
const PAUSE_AFTER: Duration = Duration::from_secs(1);

pub(super) struct GroupSource {
    member: Arc<Member>,
    start_from: StartFrom,
    volatile: Option<VolatileGroup>,
    partitions: HashMap<i32, Partition>,
    /// Counts the changes to any position, and those that a commit has covered.
    changes: u64,
    committed: Arc<AtomicU64>,
    full_since: Option<Instant>,
    paused: bool,
    /// An [`Event::Recalled`] awaits its [`Source::release`].
    recalled: bool,
    assigning: Option<JoinHandle<Result<Vec<Start>>>>,
    probing: Option<JoinHandle<Result<u64>>>,
    /// The count of troubles at which the topic was last seen.
    verified_at: Option<u64>,
    subscribed: bool,
}

struct Partition {
    tracker: Tracker,
    changed_at: u64,
}

impl GroupSource {
    pub(super) async fn join(
        common: &ClientConfig,
        consumer: &Consumer,
        volatile: Option<VolatileGroup>,
    ) -> Result<Self> {
        let mut config = common.clone();
        // Starts are explicit, so this applies only once retention has passed the position.
        let reset = if consumer.start_from == StartFrom::Latest { "latest" } else { "earliest" };
        config.set("auto.offset.reset", reset);
        let (group, topic) = (consumer.group.clone(), consumer.source.name.clone());
        let member = spawn_blocking(move || Member::new(config, &group, topic)).await??;
        Ok(Self {
            member: Arc::new(member),
            start_from: consumer.start_from,
            volatile,
            partitions: HashMap::new(),
            changes: 0,
            committed: Arc::default(),
            full_since: None,
            paused: false,
            recalled: false,
            assigning: None,
            probing: None,
            verified_at: None,
            subscribed: false,
        })
    }

    /// Does all that needs no waiting. An error ends the source.
    fn advance(&mut self, room: Room) -> Result<Option<Event>> {
        self.throttle(room)?;
        if (room.is_left() || self.paused)
            && let Some(event) = self.drain(room)?
        {
            return Ok(Some(event));
        }
        if self.probing.is_none()
            && self.verified_at != Some(self.member.context().watch.troubles())
        {
            let member = Arc::clone(&self.member);
            self.probing = Some(spawn_blocking(move || {
                let watch = &member.context().watch;
                let troubles = watch.troubles();
                watch.probe(member.client.client(), &member.topic).map(|_| troubles)
            }));
        }
        Ok(match self.member.unanswered() {
            Some(_) if self.member.client.assignment_lost() => Some(Event::Lost(None)),
            Some(Rebalance::Revoke(partitions)) if !self.recalled => {
                self.recalled = true;
                Some(Event::Recalled(partitions))
            }
            Some(Rebalance::Assign(partitions)) if self.assigning.is_none() => {
                let (member, volatile) = (Arc::clone(&self.member), self.volatile.clone());
                let start_from = self.start_from;
                let starts = move || member.starts(&partitions, start_from, volatile.as_ref());
                self.assigning = Some(spawn_blocking(starts));
                None
            }
            _ => None,
        })
    }

    fn throttle(&mut self, room: Room) -> Result<()> {
        if room.is_left() {
            self.full_since = None;
        } else {
            self.full_since.get_or_insert_with(Instant::now);
        }
        let pause = self.full_since.is_some_and(|since| since.elapsed() >= PAUSE_AFTER);
        if pause != self.paused {
            self.set_paused(&self.partitions.keys().copied().collect::<Vec<_>>(), pause)?;
            self.paused = pause;
        }
        Ok(())
    }

    fn set_paused(&self, partitions: &[i32], pause: bool) -> Result<()> {
        let (client, list) = (&self.member.client, self.member.partitions(partitions));
        let result = if pause { client.pause(&list) } else { client.resume(&list) };
        result.map_err(|error| failed("pausing", &error))
    }

    fn drain(&mut self, mut room: Room) -> Result<Option<Event>> {
        let mut arrivals = Vec::new();
        let mut skipped = false;
        while let Some(polled) = self.member.poll() {
            let record = match polled {
                Ok(record) => record,
                Err(error) => {
                    self.survive(&error)?;
                    continue;
                }
            };
            let tag = Tag { lane: record.partition(), number: record.offset() };
            let Some(partition) = self.partitions.get_mut(&tag.lane) else { continue };
            if tag.number < partition.tracker.expected() {
                // The log was truncated or made anew, and offsets in flight mean other messages.
                if partition.tracker.floor() < partition.tracker.expected() {
                    return Ok(Some(Event::Lost(None)));
                }
                partition.tracker = Tracker::restore(&Checkpoint::at(tag.number));
            }
            if let Some(attempts) = partition.tracker.read(tag.number, record.key()) {
                let record = codec::decode(&record);
                room.take(record.message.size());
                arrivals.push(Arrival::in_log(tag, record, attempts));
            } else {
                room.take(0);
                skipped = true;
            }
            if !room.is_left() {
                break;
            }
        }
        Ok((skipped || !arrivals.is_empty()).then_some(Event::Messages(arrivals)))
    }

    /// Passes over the errors from which librdkafka recovers by itself.
    fn survive(&self, error: &KafkaError) -> Result<()> {
        match (error, error.rdkafka_error_code()) {
            (KafkaError::MessageConsumptionFatal(_), _) => Err(failed("consuming", error)),
            (
                _,
                Some(
                    code @ (RDKafkaErrorCode::GroupAuthorizationFailed
                    | RDKafkaErrorCode::TopicAuthorizationFailed
                    | RDKafkaErrorCode::InconsistentGroupProtocol
                    | RDKafkaErrorCode::InvalidSessionTimeout),
                ),
            ) => Err(refused(&self.member.topic, code)),
            _ => Ok(()),
        }
    }

    fn assign(&mut self, starts: Vec<Start>) -> Result<()> {
        let at =
            starts.iter().map(|(lane, start, _)| (*lane, rdkafka::Offset::Offset(start.offset)));
        self.member.answer(&self.member.list(at))?;
        // A partition stays as it was paused, even while another member has it.
        self.set_paused(&starts.iter().map(|start| start.0).collect::<Vec<_>>(), self.paused)?;
        self.changes += 1;
        for (lane, start, is_stored) in starts {
            let changed_at = if is_stored { 0 } else { self.changes };
            self.partitions
                .insert(lane, Partition { tracker: Tracker::restore(&start), changed_at });
        }
        Ok(())
    }

    /// Joins the group once the topic is there, since a group that missed it looks again late.
    fn probed(&mut self, result: Result<u64>) -> Result<Event> {
        self.verified_at = result.as_ref().ok().copied();
        if result.is_ok() && !std::mem::replace(&mut self.subscribed, true) {
            let subscribed = self.member.client.subscribe(&[&self.member.topic]);
            subscribed.map_err(|error| failed("subscribing", &error))?;
        }
        Ok(Event::Health(result.map(drop)))
    }

    async fn try_next(&mut self, room: Room) -> Result<Event> {
        loop {
            if let Some(event) = self.advance(room)? {
                return Ok(event);
            }
            tokio::select! {
                () = self.member.woken() => {}
                () = tokio::time::sleep(PAUSE_AFTER) => {}
                starts = finished(&mut self.assigning) => self.assign(starts??)?,
                result = finished(&mut self.probing) => return self.probed(result?),
            }
        }
    }

    fn change(&mut self, tag: Tag, change: impl FnOnce(&mut Tracker)) {
        if let Some(partition) = self.partitions.get_mut(&tag.lane) {
            change(&mut partition.tracker);
            self.changes += 1;
            partition.changed_at = self.changes;
        }
    }
}

#[async_trait]
impl Source for GroupSource {
    async fn next(&mut self, Credit { room, .. }: Credit) -> Event {
        self.try_next(room).await.unwrap_or_else(|error| Event::Lost(Some(error)))
    }

    fn settle(&mut self, tag: Tag) {
        self.change(tag, |tracker| tracker.settle(tag.number));
    }

    fn park(&mut self, _: Tag, _: &crate::message::Record, _: bool) {}

    fn fetch(&mut self, _: Tag) {}

    fn note_attempts(&mut self, tag: Tag, attempts: Attempts) {
        self.change(tag, |tracker| tracker.note_attempts(tag.number, attempts));
    }

    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        let covered = self.committed.load(Ordering::Relaxed);
        let changed = self.partitions.iter_mut().filter(|(_, p)| p.changed_at > covered);
        let checkpoints: Vec<_> = changed
            .map(|(lane, p)| (*lane, p.tracker.checkpoint(Default::default(), 3000)))
            .collect();
        if let Some(volatile) = &self.volatile {
            volatile.lock().extend(checkpoints);
        } else if !checkpoints.is_empty() {
            let (member, committed) = (Arc::clone(&self.member), Arc::clone(&self.committed));
            let changes = self.changes;
            let commit = spawn_blocking(move || {
                member.commit(&checkpoints).map(|()| committed.store(changes, Ordering::Relaxed))
            });
            return async { commit.await? }.boxed();
        }
        std::future::ready(Ok(())).boxed()
    }

    fn floors(&self) -> Cursor {
        self.partitions.iter().map(|(lane, partition)| (*lane, partition.tracker.floor())).collect()
    }

    fn release(&mut self, _: i32) {
        self.recalled = false;
        if let Some(Rebalance::Revoke(partitions)) = self.member.unanswered() {
            self.partitions.retain(|lane, _| !partitions.contains(lane));
            if let Err(error) = self.member.answer(&self.member.partitions(&partitions)) {
                tracing::warn!("{error}");
            }
        }
    }

    async fn close(self: Box<Self>) {
        let gone = self.member.client.gone();
        drop(self);
        gone.await;
    }
}

impl Drop for GroupSource {
    fn drop(&mut self) {
        self.member.leave();
    }
}
