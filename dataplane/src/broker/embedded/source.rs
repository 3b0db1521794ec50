//! Consuming from the log.

use std::sync::Arc;

use async_trait::async_trait;
use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use tokio::sync::{OwnedMutexGuard, watch};
use weir_crds::sidecar::Consumer;

use super::{Log, LogError, store, topic_key};
use crate::{
    broker::{
        Arrival, Attempts, Credit, Cursor, Event, Room, Source, Tag,
        offsets::{Checkpoint, Tracker, VolatileGroup},
    },
    error::Result,
    message::Record,
    task::finished,
};

type Pending<T> = Option<BoxFuture<'static, Result<T, LogError>>>;

/// Reads a topic from an offset on, and waits at its end.
pub(super) struct Tail {
    log: Log,
    topic: Arc<str>,
    writes: watch::Receiver<u64>,
    deletions: u64,
    reading: Pending<Vec<(i64, Record)>>,
}

impl Tail {
    pub(super) fn new(log: Log, topic: Arc<str>) -> Self {
        let mut writes = log.live(&topic).deletions.subscribe();
        let deletions = *writes.borrow();
        writes.mark_changed();
        Self { log, topic, writes, deletions, reading: None }
    }

    /// At least one message from `offset` on. A call that follows a cancelled one must ask for the
    /// same offset.
    pub(super) async fn read(
        &mut self,
        offset: i64,
        room: Room,
    ) -> Result<Vec<(i64, Record)>, LogError> {
        loop {
            if self.reading.is_none() {
                let _ = self.writes.changed().await;
                let topic = Arc::clone(&self.topic);
                let read = self.log.read(move |read| store::read(read, &topic, offset, room));
                self.reading = Some(read.boxed());
            }
            let records = finished(&mut self.reading).await?;
            if *self.writes.borrow() != self.deletions {
                return Err(LogError::NoTopic(self.topic.to_string()));
            }
            if !records.is_empty() {
                self.writes.mark_changed();
                return Ok(records);
            }
        }
    }
}

pub(super) struct LogSource {
    tail: Tail,
    group: String,
    volatile: Option<VolatileGroup>,
    announced: bool,
    opening: Pending<(OwnedMutexGuard<()>, Checkpoint)>,
    open: Option<(OwnedMutexGuard<()>, Tracker)>,
}

impl LogSource {
    pub(super) fn new(log: Log, consumer: &Consumer, volatile: Option<VolatileGroup>) -> Self {
        let topic: Arc<str> = topic_key(&consumer.source.broker, &consumer.source.name).into();
        let tail = Tail::new(log.clone(), Arc::clone(&topic));
        let (group, start_from, memory) =
            (consumer.group.clone(), consumer.start_from, volatile.clone());
        let opening = async move {
            let turn = log.live(&topic).turn(&group).lock_owned().await;
            let stored = if let Some(memory) = &memory {
                memory.lock().get(&0).cloned()
            } else {
                log.create_group(&topic, &group, start_from).await?;
                log.position(&topic, &group).await?
            };
            let start = log.start(&topic, start_from).await?;
            Ok((turn, stored.unwrap_or(start)))
        };
        let (group, opening) = (consumer.group.clone(), Some(opening.boxed()));
        Self { tail, group, volatile, announced: false, opening, open: None }
    }

    async fn try_next(&mut self, room: Room) -> Result<Event, LogError> {
        // Waiting for its turn, which an earlier source may hold for long, is no ill health.
        if !std::mem::replace(&mut self.announced, true) {
            return Ok(Event::Health(Ok(())));
        }
        if self.open.is_none() {
            let (turn, start) = finished(&mut self.opening).await?;
            self.open = Some((turn, Tracker::restore(&start)));
        }
        let (Some((_, tracker)), true) = (&mut self.open, room.is_left()) else {
            return std::future::pending().await;
        };
        let expected = tracker.expected();
        let records = self.tail.read(expected, room).await?;
        if let Some((first, _)) = records.first().filter(|(first, _)| *first > expected) {
            let (topic, group, count) = (&self.tail.topic, &self.group, first - expected);
            tracing::warn!(%topic, group, "{count} messages expired before they were consumed");
        }
        let arrivals = records.into_iter().filter_map(|(number, record)| {
            Some(Arrival::in_log(
                Tag { lane: 0, number },
                record,
                Attempts { failures: tracker.read(number)?, due: None },
            ))
        });
        Ok(Event::Messages(arrivals.collect()))
    }
}

#[async_trait]
impl Source for LogSource {
    async fn next(&mut self, Credit { room, .. }: Credit) -> Event {
        self.try_next(room).await.unwrap_or_else(|error| Event::Lost(Some(error.into())))
    }

    fn settle(&mut self, tag: Tag) {
        if let Some((_, tracker)) = &mut self.open {
            tracker.settle(tag.number);
        }
    }

    fn park(&mut self, _: Tag, _: &crate::message::Record, _: bool) {}

    fn fetch(&mut self, _: Tag) {}

    fn note_attempts(&mut self, tag: Tag, Attempts { failures, .. }: Attempts) {
        if let Some((_, tracker)) = &mut self.open {
            tracker.note_failures(tag.number, failures);
        }
    }

    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        let Tail { log, topic, writes, deletions, .. } = &self.tail;
        if let Some((_, tracker)) = self.open.as_ref().filter(|_| *writes.borrow() == *deletions) {
            let Some(volatile) = &self.volatile else {
                return log
                    .put_position(topic, &self.group, tracker.checkpoint())
                    .err_into()
                    .boxed();
            };
            volatile.lock().insert(0, tracker.checkpoint());
        }
        std::future::ready(Ok(())).boxed()
    }

    fn floors(&self) -> Cursor {
        self.open.iter().map(|(_, tracker)| (0, tracker.floor())).collect()
    }

    async fn close(self: Box<Self>) {}
}
