//! The Kafka [`Source`]: consumes a topic as a member of a consumer group.

use std::{
    ops::ControlFlow::{Break, Continue},
    sync::Arc,
};

use async_trait::async_trait;
use futures::future::BoxFuture;
use rdkafka::{Message as _, consumer::Consumer as _, error::RDKafkaErrorCode as Code};
use tokio::task::{JoinHandle, spawn_blocking};
use weir_crds::config::sidecar::Consumer;

use super::{
    ClientSettings, codec, group_protocol,
    handover::{Handovers, Lookup},
    member::{GroupMember, Rebalance, failed},
    positions::Positions,
    reader::{PartitionReader, ReadEvent},
    refetcher::{Refetcher, SEEK_DISTANCE},
    start_offsets::{OffsetStore, StartPosition},
    topic_check::{CheckResult, TopicCheck},
};
use crate::{
    broker::{
        Arrival, Attempts, Capacity, Credit, Cursor, Event, Source, Tag, offsets::Checkpoint,
    },
    runtime::{error::Result, message::Record, task::finished},
};

/// How many settled messages it skips before it lets other tasks run.
const MAX_SKIPPED: usize = 2000;

pub(super) struct GroupSource {
    member: Arc<GroupMember>,
    common: ClientSettings,
    /// The settings to join with if the group has no assignor in common with the member.
    fallback: Option<ClientSettings>,
    /// The member with those settings, which replaces this one.
    replacement: Option<JoinHandle<Result<GroupMember>>>,
    offset_store: OffsetStore,
    topic: TopicCheck,
    positions: Positions,
    reader: PartitionReader,
    refetcher: Refetcher,
    handovers: Handovers,
    assigning: Option<Lookup>,
    is_subscribed: bool,
    /// [`Source::owns_assignment`] returned `false`, so the session is waiting for an event.
    owes_ownership_event: bool,
    /// The log was truncated or recreated, so offsets in flight now refer to other messages. The
    /// source ends once the new position is committed.
    is_rewound: bool,
}

impl GroupSource {
    pub(super) async fn join(
        common: &ClientSettings,
        consumer: &Consumer,
        offset_store: OffsetStore,
    ) -> Result<Self> {
        let (settings, fallback) = group_protocol::settings(common, &consumer.settings.kafka);
        let member = create_member(settings, &consumer.group, &consumer.source.name).await??;
        Ok(Self::new(member, common, fallback, offset_store))
    }

    fn new(
        member: GroupMember,
        common: &ClientSettings,
        fallback: Option<ClientSettings>,
        offset_store: OffsetStore,
    ) -> Self {
        let member = Arc::new(member);
        Self {
            topic: TopicCheck::new(Arc::clone(&member)),
            positions: Positions::new(Arc::clone(&member), offset_store.clone()),
            reader: PartitionReader::new(Arc::clone(&member), true),
            refetcher: Refetcher::new(common, &member),
            member,
            common: common.clone(),
            fallback,
            replacement: None,
            offset_store,
            handovers: Handovers::default(),
            assigning: None,
            is_subscribed: false,
            owes_ownership_event: false,
            is_rewound: false,
        }
    }

    /// Does all that needs no waiting. An error ends the source.
    fn advance(&mut self, capacity: Capacity) -> Result<Option<Event>> {
        self.positions.remove_released();
        if self.positions.has_lost_hold()
            || (self.is_rewound && self.positions.is_ownership_committed())
        {
            return Ok(Some(Event::Lost(None)));
        }
        if self.owes_ownership_event && self.owns_assignment() {
            return Ok(Some(Event::Messages(Vec::new())));
        }
        let may_read = !self.topic.is_missing() && !self.is_rewound;
        let is_wanted = may_read && capacity.is_left();
        self.reader.update_fetching(is_wanted)?;
        if let Some(event) = self.refetcher.advance(self.topic.id(), may_read)? {
            if let Event::Removed(tags) = &event {
                for tag in tags {
                    self.settle(*tag);
                }
            }
            return Ok(Some(event));
        }
        // Polling keeps a member in its group, but takes messages unless its partitions are paused.
        if (is_wanted || !self.reader.is_fetching())
            && let Some(event) = self.drain(capacity)?
        {
            return Ok(Some(event));
        }
        self.rebalance()
    }

    fn rebalance(&mut self) -> Result<Option<Event>> {
        match self.member.pending_rebalance() {
            Some(_) if self.member.client.assignment_lost() => return Ok(Some(Event::Lost(None))),
            Some(Rebalance::Revoke(partitions)) => {
                self.reader.retain(|partition| !partitions.contains(&partition))?;
                self.refetcher.forget(&partitions);
                self.handovers.forget(&partitions);
                let revoked = partitions.iter().copied().filter(|it| self.positions.hold(*it));
                let revoked: Vec<_> = revoked.collect();
                if !revoked.is_empty() {
                    return Ok(Some(Event::Revoked(revoked)));
                }
                // Commit the hold markers first, so that the next owner finds them.
                if self.positions.is_ownership_committed() {
                    self.member.complete_rebalance(&self.member.partitions(&partitions))?;
                }
            }
            Some(Rebalance::Assign(partitions)) if self.assigning.is_none() => {
                self.assigning =
                    Some(look_up(&self.member, &self.offset_store, partitions, self.topic.id()));
            }
            _ => {}
        }
        Ok(None)
    }

    fn drain(&mut self, mut capacity: Capacity) -> Result<Option<Event>> {
        let (mut arrivals, mut skipped) = (Vec::new(), 0);
        let (mut seek, mut rewound, mut end) = (None, None, None);
        let is_fetching = self.reader.is_fetching();
        self.reader.read(|found| {
            let tracker = found.partition().and_then(|it| self.positions.tracker(it));
            match (found, tracker) {
                (ReadEvent::Message(message), Some(tracker)) => {
                    let tag = Tag { partition: message.partition(), number: message.offset() };
                    if let Some(attempts) = tracker.read(tag.number, message.key()) {
                        let record = codec::decode(message);
                        capacity.take(record.message.size());
                        arrivals.push(Arrival::in_log(tag, record, attempts));
                    } else {
                        skipped += 1;
                        let next_to_read = tracker.next_to_read();
                        seek = (next_to_read - tag.number > SEEK_DISTANCE)
                            .then_some((tag.partition, next_to_read));
                    }
                }
                (ReadEvent::End { next, end: reached, .. }, Some(tracker)) => {
                    tracker.skip_to(next);
                    // The log has shrunk. The next source asks Kafka where it ends now.
                    end = (0..next).contains(&reached).then_some(Ok(Event::Lost(None)));
                }
                (ReadEvent::Rewound { partition, offset }, Some(tracker)) => {
                    rewound = Some((partition, offset.min(tracker.first_unsettled())));
                }
                (ReadEvent::Failure(error), _) => {
                    let (code, member) = (error.rdkafka_error_code(), &self.member);
                    code.inspect(|code| self.topic.on_error(*code));
                    let lacks_assignor = code == Some(Code::InconsistentGroupProtocol)
                        && self.positions.numbers().is_empty();
                    if let Some(settings) = self.fallback.take_if(|_| lacks_assignor) {
                        self.replacement =
                            Some(create_member(settings, &member.group, &member.topic));
                    } else if self.replacement.is_none() {
                        end = group_protocol::refusal(member, &error).map(Err);
                    }
                }
                (_, None) => {}
            }
            let is_full = !arrivals.is_empty() && !capacity.is_left();
            let is_interrupted = seek.is_some()
                || rewound.is_some()
                || end.is_some()
                || (is_fetching && self.topic.is_missing());
            if is_full || is_interrupted || skipped >= MAX_SKIPPED {
                Break(())
            } else {
                Continue(())
            }
        });
        if let Some((partition, offset)) = seek {
            self.reader.seek(partition, offset);
        }
        if let Some((partition, offset)) = rewound {
            tracing::warn!(
                topic = self.member.topic,
                group = self.member.group,
                partition,
                "the position lies beyond the end of the log, which was truncated or recreated; \
                 continuing at offset {offset}, so messages may be redelivered"
            );
            self.positions.start(partition, &Checkpoint::at(offset));
            self.is_rewound = true;
            return Ok(Some(Event::Messages(Vec::new())));
        }
        let has_read = skipped > 0 || !arrivals.is_empty();
        end.or_else(|| has_read.then_some(Ok(Event::Messages(arrivals)))).transpose()
    }

    /// Completes an assignment. Returns the partitions that this member was still holding.
    fn assign(&mut self, starts: Vec<StartPosition>) -> Result<Vec<i32>> {
        // At an end, the client finds nothing to fetch in the moment before it is paused.
        let place = |start: &StartPosition| (start.partition, start.end.unwrap_or(start.at.offset));
        let places: Vec<_> = starts.iter().map(place).collect();
        self.member.complete_rebalance(&self.member.at(&places))?;
        self.member.pause(&places)?;
        let mut reassigned = Vec::new();
        for start in starts {
            if let Some(offset) = self.positions.reclaim(&start) {
                self.reader.start(*reassigned.push_mut(start.partition), offset, start.end);
            } else if start.hold != 0 || self.positions.contains(start.partition) {
                self.handovers.wait_for(&start);
            } else {
                self.start(&start);
            }
        }
        Ok(reassigned)
    }

    fn start(&mut self, StartPosition { partition, at, end, .. }: &StartPosition) {
        self.reader.start(*partition, self.positions.start(*partition, at), *end);
    }

    /// Joins the group only once the topic exists, since a group that missed it is slow to retry.
    fn checked(&mut self, result: CheckResult) -> Result<Event> {
        let CheckResult::Health(health) = result else {
            tracing::warn!(
                topic = self.member.topic,
                group = self.member.group,
                "the topic was deleted and recreated; continuing at its oldest message"
            );
            return Ok(Event::Lost(None));
        };
        if health.is_ok() && !std::mem::replace(&mut self.is_subscribed, true) {
            self.positions.topic_id = self.topic.id();
            self.reader.set_topic_id(self.topic.id());
            let subscribed = self.member.client.subscribe(&[&self.member.topic]);
            subscribed.map_err(|error| failed("subscribing", &error))?;
        }
        Ok(Event::Health(health))
    }

    async fn try_next(&mut self, capacity: Capacity) -> Result<Event> {
        loop {
            tokio::task::consume_budget().await;
            if let Some(event) = self.advance(capacity)? {
                return Ok(event);
            }
            let (held, topic_id) = (self.positions.numbers(), self.topic.id());
            let fetch_positions =
                |partitions| look_up(&self.member, &self.offset_store, partitions, topic_id);
            tokio::select! {
                () = self.reader.wait() => {}
                wait = self.refetcher.wait() => wait?,
                () = self.positions.renew() => {}
                starts = finished(&mut self.assigning) => {
                    let reassigned = self.assign(starts??)?;
                    if !reassigned.is_empty() {
                        return Ok(Event::Reassigned(reassigned));
                    }
                }
                starts = self.handovers.freed(|it| held.contains(&it), fetch_positions) => {
                    for start in &starts { self.start(start); }
                }
                member = finished(&mut self.replacement) => {
                    let replaced = Self::new(member??, &self.common, None, self.offset_store.clone());
                    *self = replaced;
                }
                result = self.topic.next() => return self.checked(result?),
            }
        }
    }
}

fn create_member(
    settings: ClientSettings,
    group: &str,
    topic: &str,
) -> JoinHandle<Result<GroupMember>> {
    let (group, topic) = (group.to_owned(), topic.to_owned());
    spawn_blocking(move || GroupMember::new(settings, &group, topic))
}

fn look_up(
    member: &Arc<GroupMember>,
    offset_store: &OffsetStore,
    partitions: Vec<i32>,
    topic_id: u32,
) -> Lookup {
    let (member, offset_store) = (Arc::clone(member), offset_store.clone());
    spawn_blocking(move || offset_store.starts(&member, &partitions, topic_id))
}

#[async_trait]
impl Source for GroupSource {
    async fn next(&mut self, Credit { capacity, .. }: Credit) -> Event {
        self.try_next(capacity).await.unwrap_or_else(|error| Event::Lost(Some(error)))
    }

    fn owns_assignment(&mut self) -> bool {
        self.owes_ownership_event = self.is_rewound
            || !self.positions.is_membership_proven()
            || self.member.client.assignment_lost();
        !self.owes_ownership_event
    }

    fn settle(&mut self, tag: Tag) {
        self.positions.change(tag.partition, |tracker| tracker.settle(tag.number));
    }

    fn record_attempts(&mut self, tag: Tag, attempts: Attempts) {
        self.positions
            .change(tag.partition, |tracker| tracker.record_attempts(tag.number, attempts));
    }

    fn park(&mut self, tag: Tag, record: &Record, behind_key: bool) {
        if let Some(tracker) = self.positions.tracker(tag.partition).filter(|_| behind_key) {
            tracker.record_behind_key(tag.number, record.stored().key.as_deref());
        }
    }

    fn fetch(&mut self, tag: Tag) {
        self.refetcher.request(tag);
    }

    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        self.positions.commit()
    }

    fn settled_up_to(&self) -> Cursor {
        self.positions.settled_up_to()
    }

    fn release(&mut self, partition: i32) {
        self.positions.release(partition);
    }

    async fn close(mut self: Box<Self>) {
        // Other consumers may be waiting for these permits.
        let _ = self.reader.retain(|_| false).and_then(|()| self.reader.update_fetching(false));
        self.refetcher.close();
        if self.positions.release_all() {
            let _ = self.positions.commit().await;
        }
        let destroyed = self.member.client.destroyed();
        drop(self);
        destroyed.await;
    }
}

impl Drop for GroupSource {
    fn drop(&mut self) {
        self.member.leave();
    }
}
