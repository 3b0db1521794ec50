//! Reads Kafka partitions from given offsets, fetching only while it has a
//! [permit](super::permits).

use std::{collections::BTreeMap, ops::ControlFlow, sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use rdkafka::{Message as _, error::KafkaError, message::BorrowedMessage};
use tokio::{sync::watch, time::Instant};

use super::{
    member::GroupMember,
    permits::{BacklogPermit, SharedTopic, TailPermit},
};
use crate::{
    broker::offsets::warn_skipped_offsets,
    runtime::{error::Result, task::finished},
};

/// Pausing throws away what was fetched, so it waits until no message has been wanted for this
/// long.
const PAUSE_AFTER: Duration = Duration::from_secs(1);
/// The same, while another consumer waits for the permit.
pub(super) const YIELD_AFTER: Duration = Duration::from_millis(20);
/// How long a backlog permit that has fetched nothing may keep others waiting.
const EMPTY_FETCH_TIMEOUT: Duration = Duration::from_millis(500);
/// A consumer that lags by no more than this counts as being at the end.
const NEAR_END_BYTES: usize = 512 << 10;

/// What [`PartitionReader::read`] yields.
pub(super) enum ReadEvent<'a> {
    /// The next message of its partition.
    Message(&'a BorrowedMessage<'a>),
    /// Nothing more in `partition` for now. `next` is the lowest offset that can still come, and
    /// `end` is where the partition ended at some moment since.
    End {
        partition: i32,
        next: i64,
        end: i64,
    },
    /// `partition` was truncated or recreated, and continues at the earlier `offset`.
    Rewound {
        partition: i32,
        offset: i64,
    },
    Failure(KafkaError),
}

impl ReadEvent<'_> {
    pub(super) fn partition(&self) -> Option<i32> {
        match self {
            Self::Message(message) => Some(message.partition()),
            Self::End { partition, .. } | Self::Rewound { partition, .. } => Some(*partition),
            Self::Failure(_) => None,
        }
    }
}

/// Drives the partitions that are assigned to a [`GroupMember`]. They must be paused until started.
///
/// Its owner calls [`PartitionReader::update_fetching`], [`PartitionReader::read`] and
/// [`PartitionReader::wait`] in a loop, for as long as [`PartitionReader::is_fetching`].
pub(super) struct PartitionReader {
    member: Arc<GroupMember>,
    topic: Arc<SharedTopic>,
    topic_id: u32,
    /// Whether it waits at the end for new messages.
    follows: bool,
    partitions: BTreeMap<i32, Partition>,
    permit: Option<FetchPermit>,
    awaited_permit: Option<BoxFuture<'static, Option<BacklogPermit>>>,
    watching: Option<watch::Receiver<()>>,
    unwanted_since: Option<Instant>,
}

struct Partition {
    next: i64,
    /// `i64::MAX` until it is known.
    end: i64,
    /// Set by Kafka's end-of-partition event, since the last offsets before `end` may hold no
    /// message.
    is_at_end: bool,
    /// The client is not paused for this partition.
    is_resumed: bool,
    is_placed: bool,
}

enum FetchPermit {
    Backlog { _permit: BacklogPermit, granted: Instant, first_message: Option<Instant> },
    Tail { _permit: TailPermit },
}

impl From<BacklogPermit> for FetchPermit {
    fn from(backlog_permit: BacklogPermit) -> Self {
        Self::Backlog { _permit: backlog_permit, granted: Instant::now(), first_message: None }
    }
}

fn shared_topic(member: &GroupMember, id: u32) -> Arc<SharedTopic> {
    SharedTopic::of((member.cluster.clone(), member.topic.clone(), id))
}

impl PartitionReader {
    pub(super) fn new(member: Arc<GroupMember>, follows: bool) -> Self {
        Self {
            topic: shared_topic(&member, 0),
            topic_id: 0,
            member,
            follows,
            partitions: BTreeMap::new(),
            permit: None,
            awaited_permit: None,
            watching: None,
            unwanted_since: None,
        }
    }

    /// Stops sharing permits and offsets with the readers of an earlier topic of the same name.
    pub(super) fn set_topic_id(&mut self, id: u32) {
        if std::mem::replace(&mut self.topic_id, id) != id {
            self.topic = shared_topic(&self.member, id);
            (self.permit, self.watching) = (None, None);
        }
    }

    /// Reads `partition` from `next` on. `end` is where it ends now, if that is known.
    pub(super) fn start(&mut self, partition: i32, next: i64, end: Option<i64>) {
        let is_resumed = self.partitions.get(&partition).is_some_and(|it| it.is_resumed);
        let end = end.unwrap_or(i64::MAX);
        let state = Partition { next, end, is_at_end: false, is_resumed, is_placed: false };
        self.partitions.insert(partition, state);
        self.permit.take_if(|permit| matches!(permit, FetchPermit::Tail { .. }));
    }

    /// Continues at `next` in a partition that has been started.
    pub(super) fn seek(&mut self, partition: i32, next: i64) {
        if let Some(state) = self.partitions.get_mut(&partition) {
            (state.next, state.is_at_end, state.is_placed) = (next, false, false);
        }
    }

    /// Stops the partitions that `keep` does not want.
    pub(super) fn retain(&mut self, keep: impl Fn(i32) -> bool) -> Result<()> {
        let stopped = self.partitions.extract_if(.., |number, _| !keep(*number));
        let stopped: Vec<_> = stopped.map(|(number, state)| (number, state.next)).collect();
        if !stopped.is_empty() {
            self.permit.take_if(|permit| matches!(permit, FetchPermit::Tail { .. }));
        }
        self.member.pause(&stopped)
    }

    /// The offset that it reads next in `partition`, if that is started.
    pub(super) fn position(&self, partition: i32) -> Option<i64> {
        self.partitions.get(&partition).map(|state| state.next)
    }

    /// While this is `false`, [`PartitionReader::read`] finds no messages.
    pub(super) fn is_fetching(&self) -> bool {
        self.permit.is_some()
    }

    /// Starts or stops fetching, depending on whether messages are wanted now.
    pub(super) fn update_fetching(&mut self, is_wanted: bool) -> Result<()> {
        if is_wanted {
            self.unwanted_since = None;
        } else {
            self.unwanted_since.get_or_insert_with(Instant::now);
        }
        if self.permit.as_ref().is_some_and(|permit| !self.may_keep(permit)) {
            self.permit = None;
        }
        if !is_wanted || self.partitions.is_empty() {
            (self.awaited_permit, self.watching) = (None, None);
        } else if !matches!(self.permit, Some(FetchPermit::Tail { .. })) {
            self.ask_for_permit();
        }
        self.apply()
    }

    fn may_keep(&self, permit: &FetchPermit) -> bool {
        let unwanted = self.unwanted_since.map_or(Duration::ZERO, |since| since.elapsed());
        match permit {
            _ if unwanted >= PAUSE_AFTER || self.partitions.is_empty() => false,
            FetchPermit::Tail { .. } => {
                self.is_near_end() && (unwanted < YIELD_AFTER || !self.topic.is_watched())
            }
            FetchPermit::Backlog { granted, first_message, .. } => BacklogPermit::time_slice()
                .is_none_or(|slice| {
                    let ends =
                        first_message.map_or(*granted + EMPTY_FETCH_TIMEOUT, |first| first + slice);
                    unwanted < YIELD_AFTER && Instant::now() < ends
                }),
        }
    }

    fn ask_for_permit(&mut self) {
        if self.permit.is_none() && self.follows {
            self.watching.get_or_insert_with(|| self.topic.watch()).mark_unchanged();
            for (number, state) in &mut self.partitions {
                let end = self.topic.end(*number);
                if end > state.end {
                    (state.end, state.is_at_end) = (end, false);
                }
            }
        }
        let partitions = || self.partitions.keys().copied().collect();
        if let Some(tail) =
            self.is_near_end().then(|| self.topic.try_tail_permit(partitions())).flatten()
        {
            self.permit = Some(FetchPermit::Tail { _permit: tail });
        } else if self.follows && self.lag() == 0 {
            if self.permit.take().is_some() {
                // Other consumers may have seen a later end while this one held the backlog permit.
                self.watching.insert(self.topic.watch()).mark_changed();
            }
            return;
        } else if self.permit.is_none() && self.awaited_permit.is_none() {
            self.permit = self.topic.try_backlog_permit().map(FetchPermit::from);
            self.awaited_permit = Some(Arc::clone(&self.topic).backlog_permit().boxed());
        }
        self.watching = None;
        self.awaited_permit.take_if(|_| self.permit.is_some());
    }

    /// How many offsets remain to be read.
    fn lag(&self) -> usize {
        let behind = self.partitions.values().filter(|state| !state.is_at_end);
        let lags = behind.map(|state| usize::try_from(state.end - state.next).unwrap_or(0));
        lags.fold(0, usize::saturating_add)
    }

    fn is_near_end(&self) -> bool {
        self.follows && self.topic.bytes_of(self.lag()) <= NEAR_END_BYTES
    }

    /// Pauses or resumes the client to match the permit.
    fn apply(&mut self) -> Result<()> {
        let is_fetching = self.is_fetching();
        let mut changed = Vec::new();
        for (number, state) in &mut self.partitions {
            if state.is_resumed != is_fetching || (is_fetching && !state.is_placed) {
                (state.is_resumed, state.is_placed) = (is_fetching, false);
                changed.push((*number, state.next));
            }
        }
        if !is_fetching {
            return self.member.pause(&changed);
        }
        for number in self.member.resume(&changed)? {
            self.partitions.entry(number).and_modify(|state| state.is_placed = true);
        }
        Ok(())
    }

    /// Passes waiting events to `visit` until it breaks. This also runs the client's callbacks.
    pub(super) fn read(&mut self, mut visit: impl FnMut(ReadEvent<'_>) -> ControlFlow<()>) {
        let member = &*self.member;
        let (mut queued, mut count, mut bytes) = (0, 0, 0);
        while let Some(polled) = member.poll() {
            let number = match &polled {
                Ok(message) => message.partition(),
                Err(KafkaError::PartitionEOF(number)) => *number,
                Err(error) if visit(ReadEvent::Failure(error.clone())).is_break() => break,
                Err(_) => continue,
            };
            let Some(state) = self.partitions.get_mut(&number).filter(|it| it.is_placed) else {
                continue;
            };
            state.is_at_end = polled.is_err();
            let flow = match &polled {
                Ok(message) if message.offset() < state.next => {
                    state.next = message.offset();
                    state.is_placed = false;
                    visit(ReadEvent::Rewound { partition: number, offset: state.next })
                }
                Ok(message) => {
                    if message.offset() > state.next {
                        let oldest = member.last_extent(number).start;
                        state.skip_expired(member, number, oldest.min(message.offset()));
                    }
                    if count == 0 {
                        queued = member.queue_length() + 1;
                    }
                    count += 1;
                    bytes += message.key_len() + message.payload_len();
                    state.next = message.offset().saturating_add(1);
                    visit(ReadEvent::Message(message))
                }
                Err(_) => {
                    let extent = member.last_extent(number);
                    state.skip_expired(member, number, extent.start);
                    // The extent may be newer than the event, so it does not prove that its end was
                    // read.
                    if state.end == i64::MAX {
                        state.end = state.next;
                    }
                    visit(ReadEvent::End { partition: number, next: state.next, end: extent.end })
                }
            };
            if flow.is_break() {
                break;
            }
        }
        if let Some(message_bytes) = bytes.checked_div(count) {
            self.record_messages(queued, message_bytes);
        }
    }

    fn record_messages(&mut self, queued: usize, message_bytes: usize) {
        self.topic.record_queue(queued, message_bytes);
        if let Some(FetchPermit::Backlog { first_message, .. }) = &mut self.permit {
            first_message.get_or_insert_with(Instant::now);
        }
        for (number, state) in self.partitions.iter_mut().filter(|(_, state)| !state.is_at_end) {
            if let end @ 0.. = self.member.last_extent(*number).end {
                state.end = end;
                self.topic.record_end(*number, end);
            }
        }
    }

    /// Waits until there may be a permit to update or something to read. Cancel-safe.
    pub(super) async fn wait(&mut self) {
        let needs_recheck = self.unwanted_since.is_some()
            || matches!(self.permit, Some(FetchPermit::Backlog { .. }))
            || self.partitions.values().any(|state| !state.is_placed);
        let pause = if self.is_fetching() && needs_recheck { YIELD_AFTER } else { PAUSE_AFTER };
        let changed = async {
            match &mut self.watching {
                Some(watching) => drop(watching.changed().await),
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            backlog_permit = finished(&mut self.awaited_permit) => self.permit = backlog_permit.map(FetchPermit::from),
            () = self.member.wait() => {}
            () = changed => {}
            () = tokio::time::sleep(pause) => {}
        }
    }
}

impl Partition {
    fn skip_expired(&mut self, member: &GroupMember, number: i32, oldest: i64) {
        if oldest > self.next {
            warn_skipped_offsets(&member.topic, &member.group, number, self.next..oldest);
            self.next = oldest;
        }
    }
}
