//! Consuming, as a member of a group.

use std::{
    ops::ControlFlow::{Break, Continue},
    sync::Arc,
};

use async_trait::async_trait;
use futures::future::BoxFuture;
use rdkafka::{
    ClientConfig, Message as _,
    consumer::Consumer as _,
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use tokio::task::spawn_blocking;
use weir_crds::config::sidecar::Consumer;

use super::{
    client::refused,
    codec,
    handover::{Handovers, Lookup},
    membership::{Member, Rebalance, failed},
    positions::Positions,
    reader::{Found, Reader},
    rereader::{Rereader, SEEK_DISTANCE},
    starts::{Origin, Start},
    topic_check::{Finding, TopicCheck},
};
use crate::{
    broker::{Arrival, Attempts, Credit, Cursor, Event, Room, Source, Tag, offsets::Checkpoint},
    runtime::{error::Result, message::Record, task::finished},
};

/// How many settled messages it passes over before it lets other tasks run.
const MAX_SKIPPED: usize = 2000;

pub(super) struct GroupSource {
    member: Arc<Member>,
    origin: Origin,
    topic: TopicCheck,
    positions: Positions,
    reader: Reader,
    rereader: Rereader,
    handovers: Handovers,
    assigning: Option<Lookup>,
    is_subscribed: bool,
    /// [`Source::owns_share`] has said no, so an event is owed.
    was_doubted: bool,
    /// The offsets in flight now mean other messages. The source ends once that is committed.
    is_rewound: bool,
}

impl GroupSource {
    pub(super) async fn join(
        common: &ClientConfig,
        consumer: &Consumer,
        origin: Origin,
    ) -> Result<Self> {
        let config = common.clone();
        let (group, topic) = (consumer.group.clone(), consumer.source.name.clone());
        let member = Arc::new(spawn_blocking(move || Member::new(config, &group, topic)).await??);
        Ok(Self {
            topic: TopicCheck::new(Arc::clone(&member)),
            positions: Positions::new(Arc::clone(&member), origin.clone()),
            reader: Reader::new(Arc::clone(&member), true),
            rereader: Rereader::new(common, &member),
            member,
            origin,
            handovers: Handovers::default(),
            assigning: None,
            is_subscribed: false,
            was_doubted: false,
            is_rewound: false,
        })
    }

    /// Does all that needs no waiting. An error ends the source.
    fn advance(&mut self, room: Room) -> Result<Option<Event>> {
        self.positions.tidy();
        if self.positions.has_lost_hold() || (self.is_rewound && self.positions.is_announced()) {
            return Ok(Some(Event::Lost(None)));
        }
        if self.was_doubted && self.owns_share() {
            return Ok(Some(Event::Messages(Vec::new())));
        }
        let may_read = !self.topic.is_in_doubt() && !self.is_rewound;
        let is_wanted = may_read && room.is_left();
        self.reader.regulate(is_wanted)?;
        if let Some(event) = self.rereader.advance(self.topic.id(), may_read)? {
            if let Event::Gone(tags) = &event {
                for tag in tags {
                    self.settle(*tag);
                }
            }
            return Ok(Some(event));
        }
        // Polling keeps a member in its group, but takes messages unless its partitions are paused.
        if (is_wanted || !self.reader.is_fetching())
            && let Some(event) = self.drain(room)?
        {
            return Ok(Some(event));
        }
        self.rebalance()
    }

    fn rebalance(&mut self) -> Result<Option<Event>> {
        match self.member.unanswered() {
            Some(_) if self.member.client.assignment_lost() => return Ok(Some(Event::Lost(None))),
            Some(Rebalance::Revoke(partitions)) => {
                self.reader.retain(|partition| !partitions.contains(&partition))?;
                self.rereader.forget(&partitions);
                self.handovers.forget(&partitions);
                let recalled = partitions.iter().copied().filter(|it| self.positions.hold(*it));
                let recalled: Vec<_> = recalled.collect();
                if !recalled.is_empty() {
                    return Ok(Some(Event::Recalled(recalled)));
                }
                // The next owner must find the marks.
                if self.positions.is_announced() {
                    self.member.answer(&self.member.partitions(&partitions))?;
                }
            }
            Some(Rebalance::Assign(partitions)) if self.assigning.is_none() => {
                self.assigning =
                    Some(look_up(&self.member, &self.origin, partitions, self.topic.id()));
            }
            _ => {}
        }
        Ok(None)
    }

    fn drain(&mut self, mut room: Room) -> Result<Option<Event>> {
        let (mut arrivals, mut skipped) = (Vec::new(), 0);
        let (mut seek, mut rewound, mut end) = (None, None, None);
        let is_fetching = self.reader.is_fetching();
        self.reader.read(|found| {
            let tracker = found.partition().and_then(|it| self.positions.tracker(it));
            match (found, tracker) {
                (Found::Message(message), Some(tracker)) => {
                    let tag = Tag { lane: message.partition(), number: message.offset() };
                    if let Some(attempts) = tracker.read(tag.number, message.key()) {
                        let record = codec::decode(message);
                        room.take(record.message.size());
                        arrivals.push(Arrival::in_log(tag, record, attempts));
                    } else {
                        skipped += 1;
                        let wanted = tracker.wanted();
                        seek = (wanted - tag.number > SEEK_DISTANCE).then_some((tag.lane, wanted));
                    }
                }
                (Found::End { next, end: reached, .. }, Some(tracker)) => {
                    tracker.skip_to(next);
                    // The log has shrunk. The next source asks Kafka where it ends now.
                    end = (0..next).contains(&reached).then_some(Ok(Event::Lost(None)));
                }
                (Found::Rewound { partition, offset }, Some(tracker)) => {
                    rewound = Some((partition, offset.min(tracker.floor())));
                }
                (Found::Failure(error), _) => {
                    error.rdkafka_error_code().inspect(|code| self.topic.hear(*code));
                    end = survive(&self.member, &error).err().map(Err);
                }
                (_, None) => {}
            }
            let is_full = !arrivals.is_empty() && !room.is_left();
            let is_interrupted = seek.is_some()
                || rewound.is_some()
                || end.is_some()
                || (is_fetching && self.topic.is_in_doubt());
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
                "the position lies beyond the end of the log, which was truncated or made anew; \
                 going on at offset {offset}, so messages may come again"
            );
            self.positions.start(partition, &Checkpoint::at(offset));
            self.is_rewound = true;
            return Ok(Some(Event::Messages(Vec::new())));
        }
        let has_read = skipped > 0 || !arrivals.is_empty();
        end.or_else(|| has_read.then_some(Ok(Event::Messages(arrivals)))).transpose()
    }

    /// Gives the partitions that have come back while they were held.
    fn assign(&mut self, starts: Vec<Start>) -> Result<Vec<i32>> {
        // At an end, the client finds nothing to fetch in the moment before it is paused.
        let place = |start: &Start| (start.partition, start.end.unwrap_or(start.at.offset));
        let places: Vec<_> = starts.iter().map(place).collect();
        self.member.answer(&self.member.at(&places))?;
        self.member.pause(&places)?;
        let mut returned = Vec::new();
        for start in starts {
            if let Some(offset) = self.positions.reclaim(start.partition) {
                self.reader.start(*returned.push_mut(start.partition), offset, start.end);
            } else if start.hold != 0 || self.positions.contains(start.partition) {
                self.handovers.wait_for(&start);
            } else {
                self.start(&start);
            }
        }
        Ok(returned)
    }

    fn start(&mut self, Start { partition, at, end, .. }: &Start) {
        self.reader.start(*partition, self.positions.start(*partition, at), *end);
    }

    /// Joins the group once the topic is there, since a group that missed it looks again late.
    fn checked(&mut self, finding: Finding) -> Result<Event> {
        let Finding::Health(health) = finding else {
            tracing::warn!(
                topic = self.member.topic,
                group = self.member.group,
                "the topic was deleted and made again; going on at its oldest message"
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

    async fn try_next(&mut self, room: Room) -> Result<Event> {
        loop {
            tokio::task::consume_budget().await;
            if let Some(event) = self.advance(room)? {
                return Ok(event);
            }
            let (held, topic_id) = (self.positions.numbers(), self.topic.id());
            let look = |partitions| look_up(&self.member, &self.origin, partitions, topic_id);
            tokio::select! {
                () = self.reader.woken() => {}
                woken = self.rereader.woken() => woken?,
                () = self.positions.renew() => {}
                starts = finished(&mut self.assigning) => {
                    let returned = self.assign(starts??)?;
                    if !returned.is_empty() {
                        return Ok(Event::Returned(returned));
                    }
                }
                starts = self.handovers.freed(|it| held.contains(&it), look) => {
                    for start in &starts { self.start(start); }
                }
                finding = self.topic.next() => return self.checked(finding?),
            }
        }
    }
}

fn look_up(member: &Arc<Member>, origin: &Origin, partitions: Vec<i32>, topic_id: u32) -> Lookup {
    let (member, origin) = (Arc::clone(member), origin.clone());
    spawn_blocking(move || origin.starts(&member, &partitions, topic_id))
}

/// Passes over the errors from which librdkafka recovers by itself.
fn survive(member: &Member, error: &KafkaError) -> Result<()> {
    match (error, error.rdkafka_error_code()) {
        (KafkaError::MessageConsumptionFatal(_), _) => Err(failed("consuming", error)),
        (
            _,
            Some(
                code @ (Code::GroupAuthorizationFailed
                | Code::TopicAuthorizationFailed
                | Code::InconsistentGroupProtocol
                | Code::InvalidSessionTimeout),
            ),
        ) => Err(refused(&member.topic, code)),
        _ => Ok(()),
    }
}

#[async_trait]
impl Source for GroupSource {
    async fn next(&mut self, Credit { room, .. }: Credit) -> Event {
        self.try_next(room).await.unwrap_or_else(|error| Event::Lost(Some(error)))
    }

    fn owns_share(&mut self) -> bool {
        self.was_doubted = self.is_rewound
            || !self.positions.is_membership_proven()
            || self.member.client.assignment_lost();
        !self.was_doubted
    }

    fn settle(&mut self, tag: Tag) {
        self.positions.change(tag.lane, |tracker| tracker.settle(tag.number));
    }

    fn note_attempts(&mut self, tag: Tag, attempts: Attempts) {
        self.positions.change(tag.lane, |tracker| tracker.note_attempts(tag.number, attempts));
    }

    fn park(&mut self, tag: Tag, record: &Record, behind_key: bool) {
        if let Some(tracker) = self.positions.tracker(tag.lane).filter(|_| behind_key) {
            tracker.note_behind_key(tag.number, record.stored().key.as_deref());
        }
    }

    fn fetch(&mut self, tag: Tag) {
        self.rereader.ask(tag);
    }

    fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        self.positions.commit()
    }

    fn floors(&self) -> Cursor {
        self.positions.floors()
    }

    fn release(&mut self, lane: i32) {
        self.positions.release(lane);
    }

    async fn close(mut self: Box<Self>) {
        // Others may wait for its permits.
        let _ = self.reader.retain(|_| false).and_then(|()| self.reader.regulate(false));
        self.rereader.close();
        if self.positions.release_all() {
            let _ = self.positions.commit().await;
        }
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
