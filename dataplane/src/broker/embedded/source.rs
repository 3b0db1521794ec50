//! Consuming from the log.

use std::sync::Arc;

use async_trait::async_trait;
use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use tokio::sync::{OwnedMutexGuard, watch};
use weir_crds::config::sidecar::Consumer;

use super::{
    Log, LogError, store,
    tail::{Pending, Tail},
    topic_key,
};
use crate::{
    broker::{
        Arrival, Attempts, Credit, Cursor, Event, Room, Source, Tag,
        offsets::{Checkpoint, Stamp, Tracker, VolatileGroup, warn_of_skipped},
    },
    runtime::{error::Result, message::Record, task::finished},
};

pub(super) struct LogSource {
    log: Log,
    topic: Arc<str>,
    group: String,
    tail: Tail,
    /// How often the topic has been deleted, now and when the source was made.
    deletions: watch::Receiver<u64>,
    deletions_before: u64,
    volatile: Option<VolatileGroup>,
    announced: bool,
    opening: Pending<(OwnedMutexGuard<()>, Checkpoint)>,
    open: Option<(OwnedMutexGuard<()>, Tracker)>,
    /// The parked offsets that the next read is to bring back.
    wanted: Vec<i64>,
    fetching: Pending<Vec<(i64, Option<Record>)>>,
    gone: Vec<Tag>,
}

fn tag(number: i64) -> Tag {
    Tag { lane: 0, number }
}

/// The stamp of a position in memory, which deleting its topic does not remove.
fn stamp(deletions: u64) -> Stamp {
    Stamp { topic: deletions.try_into().unwrap_or(u32::MAX), hold: 0 }
}

impl LogSource {
    pub(super) fn new(log: Log, consumer: &Consumer, volatile: Option<VolatileGroup>) -> Self {
        let topic: Arc<str> = topic_key(&consumer.source.broker, &consumer.source.name).into();
        let deletions = log.live(&topic).deletions.subscribe();
        let deletions_before = *deletions.borrow();
        let opening = {
            let (log, topic, memory) = (log.clone(), Arc::clone(&topic), volatile.clone());
            let (group, start_from) = (consumer.group.clone(), consumer.start_from);
            async move {
                let turn = log.live(&topic).turn(&group).lock_owned().await;
                let stored = if let Some(memory) = &memory {
                    let is_current = |at: &Checkpoint| at.stamp() == stamp(deletions_before);
                    let stored = memory.lock().get(&0).cloned();
                    stored.map(|at| if is_current(&at) { at } else { Checkpoint::at(0) })
                } else {
                    log.create_group(&topic, &group, start_from).await?;
                    log.position(&topic, &group).await?
                };
                let start = log.start(&topic, start_from).await?;
                Ok((turn, stored.unwrap_or(start)))
            }
        };
        Self {
            tail: Tail::new(log.clone(), Arc::clone(&topic)),
            log,
            topic,
            group: consumer.group.clone(),
            deletions,
            deletions_before,
            volatile,
            announced: false,
            opening: Some(opening.boxed()),
            open: None,
            wanted: Vec::new(),
            fetching: None,
            gone: Vec::new(),
        }
    }

    fn is_deleted(&self) -> bool {
        *self.deletions.borrow() != self.deletions_before
    }

    async fn try_next(&mut self, room: Room) -> Result<Event, LogError> {
        // Waiting for its turn, which an earlier source may hold for long, is no ill health.
        if !std::mem::replace(&mut self.announced, true) {
            return Ok(Event::Health(Ok(())));
        }
        if !self.gone.is_empty() {
            return Ok(Event::Gone(std::mem::take(&mut self.gone)));
        }
        let (_, tracker) = match &mut self.open {
            Some(open) => open,
            closed => {
                let (turn, start) = finished(&mut self.opening).await?;
                closed.insert((turn, Tracker::restore(&start)))
            }
        };
        if self.fetching.is_none() && !self.wanted.is_empty() {
            let (topic, offsets) = (Arc::clone(&self.topic), std::mem::take(&mut self.wanted));
            let read = self.log.read(move |read| store::read_each(read, &topic, &offsets));
            self.fetching = Some(read.boxed());
        }
        let (from, before) = (tracker.wanted(), self.deletions_before);
        tokio::select! {
            biased;
            _ = self.deletions.wait_for(|count| *count != before) => Ok(Event::Lost(None)),
            found = finished(&mut self.fetching) => {
                let mut fetched = Vec::new();
                for (offset, record) in found? {
                    if let Some(record) = record {
                        fetched.push((tag(offset), record));
                    } else {
                        tracker.settle(offset);
                        self.gone.push(tag(offset));
                    }
                }
                Ok(Event::Fetched(fetched))
            }
            records = self.tail.read(from, room), if room.is_left() => {
                let records = records?;
                if let Some((first, _)) = records.first().filter(|(first, _)| *first > from) {
                    warn_of_skipped(&self.topic, &self.group, 0, from..*first);
                }
                let arrivals = records.into_iter().filter_map(|(offset, record)| {
                    let attempts = tracker.read(offset, record.message.key.as_deref())?;
                    Some(Arrival::in_log(tag(offset), record, attempts))
                });
                Ok(Event::Messages(arrivals.collect()))
            }
        }
    }
}

#[async_trait]
impl Source for LogSource {
    async fn next(&mut self, Credit { room, .. }: Credit) -> Event {
        let event = self.try_next(room).await;
        // The next source finds the topic made anew, or says that it is missing.
        if self.is_deleted() {
            return Event::Lost(None);
        }
        event.unwrap_or_else(|error| Event::Lost(Some(error.into())))
    }

    fn owns_share(&mut self) -> bool {
        !self.is_deleted()
    }

    fn settle(&mut self, tag: Tag) {
        if let Some((_, tracker)) = &mut self.open {
            tracker.settle(tag.number);
        }
    }

    fn note_attempts(&mut self, tag: Tag, attempts: Attempts) {
        if let Some((_, tracker)) = &mut self.open {
            tracker.note_attempts(tag.number, attempts);
        }
    }

    fn park(&mut self, tag: Tag, record: &Record, behind_key: bool) {
        if let (Some((_, tracker)), true) = (&mut self.open, behind_key) {
            tracker.note_behind_key(tag.number, record.stored().key.as_deref());
        }
    }

    fn fetch(&mut self, tag: Tag) {
        self.wanted.push(tag.number);
    }

    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        if !self.is_deleted()
            && let Some((_, tracker)) = &mut self.open
        {
            let Some(volatile) = &self.volatile else {
                let position = tracker.checkpoint(Stamp::default(), usize::MAX);
                return self
                    .log
                    .put_position(&self.topic, &self.group, position)
                    .err_into()
                    .boxed();
            };
            volatile.lock().insert(0, tracker.checkpoint(stamp(self.deletions_before), usize::MAX));
        }
        std::future::ready(Ok(())).boxed()
    }

    fn floors(&self) -> Cursor {
        self.open.iter().map(|(_, tracker)| (0, tracker.floor())).collect()
    }

    async fn close(self: Box<Self>) {}
}
