//! The [`Source`] of the embedded log.

use std::sync::Arc;

use async_trait::async_trait;
use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use tokio::sync::{OwnedMutexGuard, watch};
use weir_crds::config::sidecar::Consumer;

use super::{
    Log, LogError, store,
    tail::{Pending, TailReader},
    topic_key,
};
use crate::{
    broker::{
        Arrival, Attempts, Capacity, Credit, Cursor, Event, Source, Tag,
        offsets::{Checkpoint, GroupOffsets, OffsetTracker, SourceInfo, warn_skipped_offsets},
    },
    runtime::{error::Result, message::Record, task::finished},
};

pub(super) struct LogSource {
    log: Log,
    topic: Arc<str>,
    group: String,
    tail: TailReader,
    /// How many times the topic has been deleted, now and when the source was created.
    deletions: watch::Receiver<u64>,
    deletions_before: u64,
    memory_offsets: Option<GroupOffsets>,
    announced: bool,
    opening: Pending<(OwnedMutexGuard<()>, Checkpoint)>,
    open: Option<(OwnedMutexGuard<()>, OffsetTracker)>,
    /// The parked offsets that the session has requested.
    to_fetch: Vec<i64>,
    fetching: Pending<Vec<(i64, Option<Record>)>>,
    removed: Vec<Tag>,
}

fn tag(number: i64) -> Tag {
    Tag { partition: 0, number }
}

/// Tags an in-memory position with the topic's deletion count, since deleting the topic does not
/// remove such a position.
fn source_info(deletions: u64) -> SourceInfo {
    SourceInfo { topic: deletions.try_into().unwrap_or(u32::MAX), hold: 0 }
}

impl LogSource {
    pub(super) fn new(log: Log, consumer: &Consumer, memory_offsets: Option<GroupOffsets>) -> Self {
        let topic: Arc<str> = topic_key(&consumer.source.broker, &consumer.source.name).into();
        let deletions = log.topic_state(&topic).deletions.subscribe();
        let deletions_before = *deletions.borrow();
        let opening = {
            let (log, topic, memory) = (log.clone(), Arc::clone(&topic), memory_offsets.clone());
            let (group, start_from) = (consumer.group.clone(), consumer.start_from);
            async move {
                let group_lock = log.topic_state(&topic).group_lock(&group).lock_owned().await;
                let stored = if let Some(memory) = &memory {
                    let is_current =
                        |at: &Checkpoint| at.source_info() == source_info(deletions_before);
                    let stored = memory.lock().get(&0).cloned();
                    stored.map(|at| if is_current(&at) { at } else { Checkpoint::at(0) })
                } else {
                    log.create_group(&topic, &group, start_from).await?;
                    log.position(&topic, &group).await?
                };
                let start = log.start(&topic, start_from).await?;
                Ok((group_lock, stored.unwrap_or(start)))
            }
        };
        Self {
            tail: TailReader::new(log.clone(), Arc::clone(&topic)),
            log,
            topic,
            group: consumer.group.clone(),
            deletions,
            deletions_before,
            memory_offsets,
            announced: false,
            opening: Some(opening.boxed()),
            open: None,
            to_fetch: Vec::new(),
            fetching: None,
            removed: Vec::new(),
        }
    }

    fn is_deleted(&self) -> bool {
        *self.deletions.borrow() != self.deletions_before
    }

    async fn try_next(&mut self, capacity: Capacity) -> Result<Event, LogError> {
        // Report healthy first: an earlier source may hold the group lock for a long time.
        if !std::mem::replace(&mut self.announced, true) {
            return Ok(Event::Health(Ok(())));
        }
        if !self.removed.is_empty() {
            return Ok(Event::Removed(std::mem::take(&mut self.removed)));
        }
        let (_, tracker) = match &mut self.open {
            Some(open) => open,
            closed => {
                let (group_lock, start) = finished(&mut self.opening).await?;
                closed.insert((group_lock, OffsetTracker::restore(&start)))
            }
        };
        if self.fetching.is_none() && !self.to_fetch.is_empty() {
            let (topic, offsets) = (Arc::clone(&self.topic), std::mem::take(&mut self.to_fetch));
            let read = self.log.read(move |read| store::read_each(read, &topic, &offsets));
            self.fetching = Some(read.boxed());
        }
        let (from, before) = (tracker.next_to_read(), self.deletions_before);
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
                        self.removed.push(tag(offset));
                    }
                }
                Ok(Event::Fetched(fetched))
            }
            records = self.tail.read(from, capacity), if capacity.is_left() => {
                let records = records?;
                if let Some((first, _)) = records.first().filter(|(first, _)| *first > from) {
                    warn_skipped_offsets(&self.topic, &self.group, 0, from..*first);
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
    async fn next(&mut self, Credit { capacity, .. }: Credit) -> Event {
        let event = self.try_next(capacity).await;
        // The next source finds the recreated topic, or reports that it is missing.
        if self.is_deleted() {
            return Event::Lost(None);
        }
        event.unwrap_or_else(|error| Event::Lost(Some(error.into())))
    }

    fn owns_assignment(&mut self) -> bool {
        !self.is_deleted()
    }

    fn settle(&mut self, tag: Tag) {
        if let Some((_, tracker)) = &mut self.open {
            tracker.settle(tag.number);
        }
    }

    fn record_attempts(&mut self, tag: Tag, attempts: Attempts) {
        if let Some((_, tracker)) = &mut self.open {
            tracker.record_attempts(tag.number, attempts);
        }
    }

    fn park(&mut self, tag: Tag, record: &Record, behind_key: bool) {
        if let (Some((_, tracker)), true) = (&mut self.open, behind_key) {
            tracker.record_behind_key(tag.number, record.stored().key.as_deref());
        }
    }

    fn fetch(&mut self, tag: Tag) {
        self.to_fetch.push(tag.number);
    }

    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        if !self.is_deleted()
            && let Some((_, tracker)) = &mut self.open
        {
            let Some(memory_offsets) = &self.memory_offsets else {
                let position = tracker.checkpoint(SourceInfo::default(), usize::MAX);
                return self
                    .log
                    .put_position(&self.topic, &self.group, position)
                    .err_into()
                    .boxed();
            };
            memory_offsets
                .lock()
                .insert(0, tracker.checkpoint(source_info(self.deletions_before), usize::MAX));
        }
        std::future::ready(Ok(())).boxed()
    }

    fn settled_up_to(&self) -> Cursor {
        self.open.iter().map(|(_, tracker)| (0, tracker.first_unsettled())).collect()
    }

    async fn close(self: Box<Self>) {}
}
