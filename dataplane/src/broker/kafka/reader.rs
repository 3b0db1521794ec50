//! Reading partitions from given offsets, and fetching only with a [permit](super::permits).

use std::{collections::BTreeMap, ops::ControlFlow, sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use rdkafka::{Message as _, error::KafkaError, message::BorrowedMessage};
use tokio::{sync::watch, time::Instant};

use super::{
    membership::Member,
    permits::{SharedTopic, Tail, Turn},
};
use crate::{
    broker::offsets::warn_of_skipped,
    runtime::{error::Result, task::finished},
};

/// Pausing throws away what was fetched, so it waits until no message has been wanted for this long.
const PAUSE_AFTER: Duration = Duration::from_secs(1);
/// The same, while another consumer waits for the permit.
pub(super) const YIELD_AFTER: Duration = Duration::from_millis(20);
/// How long a turn that has brought nothing holds up others.
const FRUITLESS_TURN: Duration = Duration::from_millis(500);
/// A consumer with no more than this to go is at the end.
const NEAR_END_BYTES: usize = 512 << 10;

/// What a [`Reader`] finds.
pub(super) enum Found<'a> {
    /// The next message of its partition.
    Message(&'a BorrowedMessage<'a>),
    /// Nothing more in `partition` for now. `next` is the lowest offset that can still come, and
    /// `end` is where the partition ended at some moment since.
    End {
        partition: i32,
        next: i64,
        end: i64,
    },
    /// `partition` has been truncated or made anew, and goes on at the earlier `offset`.
    Rewound {
        partition: i32,
        offset: i64,
    },
    Failure(KafkaError),
}

impl Found<'_> {
    pub(super) fn partition(&self) -> Option<i32> {
        match self {
            Self::Message(message) => Some(message.partition()),
            Self::End { partition, .. } | Self::Rewound { partition, .. } => Some(*partition),
            Self::Failure(_) => None,
        }
    }
}

/// Drives the partitions that are assigned to a [`Member`]. They must be paused until started.
///
/// Its owner calls [`Reader::regulate`], [`Reader::read`] and [`Reader::woken`] in a loop, for as
/// long as [`Reader::is_fetching`].
pub(super) struct Reader {
    member: Arc<Member>,
    topic: Arc<SharedTopic>,
    topic_id: u32,
    /// Whether it waits at the end for new messages.
    follows: bool,
    partitions: BTreeMap<i32, Partition>,
    permit: Option<Permit>,
    awaited_turn: Option<BoxFuture<'static, Option<Turn>>>,
    watching: Option<watch::Receiver<()>>,
    unwanted_since: Option<Instant>,
}

struct Partition {
    next: i64,
    /// `i64::MAX` until it is known.
    end: i64,
    /// Kafka said so. The last offsets before `end` may hold no message.
    is_at_end: bool,
    /// The client is not paused for it, and what the client gives follows on from `next`.
    is_resumed: bool,
    is_placed: bool,
}

enum Permit {
    Turn { _turn: Turn, granted: Instant, first_message: Option<Instant> },
    Tail { _tail: Tail },
}

impl From<Turn> for Permit {
    fn from(turn: Turn) -> Self {
        Self::Turn { _turn: turn, granted: Instant::now(), first_message: None }
    }
}

fn shared_topic(member: &Member, id: u32) -> Arc<SharedTopic> {
    SharedTopic::of((member.cluster.clone(), member.topic.clone(), id))
}

impl Reader {
    pub(super) fn new(member: Arc<Member>, follows: bool) -> Self {
        Self {
            topic: shared_topic(&member, 0),
            topic_id: 0,
            member,
            follows,
            partitions: BTreeMap::new(),
            permit: None,
            awaited_turn: None,
            watching: None,
            unwanted_since: None,
        }
    }

    /// Keeps it apart from the readers of an earlier topic with the same name.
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
        self.permit.take_if(|permit| matches!(permit, Permit::Tail { .. }));
    }

    /// Goes on at `next` in a partition that is started.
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
            self.permit.take_if(|permit| matches!(permit, Permit::Tail { .. }));
        }
        self.member.pause(&stopped)
    }

    /// The offset that it reads next in `partition`, if that is started.
    pub(super) fn position(&self, partition: i32) -> Option<i64> {
        self.partitions.get(&partition).map(|state| state.next)
    }

    /// While it is not, [`Reader::read`] finds no messages.
    pub(super) fn is_fetching(&self) -> bool {
        self.permit.is_some()
    }

    /// Starts or stops fetching, by whether messages are wanted now.
    pub(super) fn regulate(&mut self, is_wanted: bool) -> Result<()> {
        if is_wanted {
            self.unwanted_since = None;
        } else {
            self.unwanted_since.get_or_insert_with(Instant::now);
        }
        if self.permit.as_ref().is_some_and(|permit| !self.may_keep(permit)) {
            self.permit = None;
        }
        if !is_wanted || self.partitions.is_empty() {
            (self.awaited_turn, self.watching) = (None, None);
        } else if !matches!(self.permit, Some(Permit::Tail { .. })) {
            self.ask_for_permit();
        }
        self.apply()
    }

    fn may_keep(&self, permit: &Permit) -> bool {
        let unwanted = self.unwanted_since.map_or(Duration::ZERO, |since| since.elapsed());
        match permit {
            _ if unwanted >= PAUSE_AFTER || self.partitions.is_empty() => false,
            Permit::Tail { .. } => {
                self.is_near_end() && (unwanted < YIELD_AFTER || !self.topic.is_watched())
            }
            Permit::Turn { granted, first_message, .. } => Turn::time_slice().is_none_or(|slice| {
                let ends = first_message.map_or(*granted + FRUITLESS_TURN, |first| first + slice);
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
        if let Some(tail) = self.is_near_end().then(|| self.topic.try_tail(partitions())).flatten()
        {
            self.permit = Some(Permit::Tail { _tail: tail });
        } else if self.follows && self.lag() == 0 {
            if self.permit.take().is_some() {
                // Others may have seen a later end while it had the turn.
                self.watching.insert(self.topic.watch()).mark_changed();
            }
            return;
        } else if self.permit.is_none() && self.awaited_turn.is_none() {
            self.permit = self.topic.try_turn().map(Permit::from);
            self.awaited_turn = Some(Arc::clone(&self.topic).turn().boxed());
        }
        self.watching = None;
        self.awaited_turn.take_if(|_| self.permit.is_some());
    }

    /// How many offsets it has to go.
    fn lag(&self) -> usize {
        let behind = self.partitions.values().filter(|state| !state.is_at_end);
        let lags = behind.map(|state| usize::try_from(state.end - state.next).unwrap_or(0));
        lags.fold(0, usize::saturating_add)
    }

    fn is_near_end(&self) -> bool {
        self.follows && self.topic.bytes_of(self.lag()) <= NEAR_END_BYTES
    }

    /// Makes the client do as the permit says.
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

    /// Shows `visit` what is waiting, until it has had enough. This also serves the client's events.
    pub(super) fn read(&mut self, mut visit: impl FnMut(Found<'_>) -> ControlFlow<()>) {
        let member = &*self.member;
        let (mut queued, mut count, mut bytes) = (0, 0, 0);
        while let Some(polled) = member.poll() {
            let number = match &polled {
                Ok(message) => message.partition(),
                Err(KafkaError::PartitionEOF(number)) => *number,
                Err(error) if visit(Found::Failure(error.clone())).is_break() => break,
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
                    visit(Found::Rewound { partition: number, offset: state.next })
                }
                Ok(message) => {
                    if message.offset() > state.next {
                        let oldest = member.last_extent(number).start;
                        state.pass_expired(member, number, oldest.min(message.offset()));
                    }
                    if count == 0 {
                        queued = member.queue_length() + 1;
                    }
                    count += 1;
                    bytes += message.key_len() + message.payload_len();
                    state.next = message.offset().saturating_add(1);
                    visit(Found::Message(message))
                }
                Err(_) => {
                    let extent = member.last_extent(number);
                    state.pass_expired(member, number, extent.start);
                    // The extent may be newer than the event, and so is no proof of having read it.
                    if state.end == i64::MAX {
                        state.end = state.next;
                    }
                    visit(Found::End { partition: number, next: state.next, end: extent.end })
                }
            };
            if flow.is_break() {
                break;
            }
        }
        if let Some(message_bytes) = bytes.checked_div(count) {
            self.note_messages(queued, message_bytes);
        }
    }

    fn note_messages(&mut self, queued: usize, message_bytes: usize) {
        self.topic.note_queue(queued, message_bytes);
        if let Some(Permit::Turn { first_message, .. }) = &mut self.permit {
            first_message.get_or_insert_with(Instant::now);
        }
        for (number, state) in self.partitions.iter_mut().filter(|(_, state)| !state.is_at_end) {
            if let end @ 0.. = self.member.last_extent(*number).end {
                state.end = end;
                self.topic.note_end(*number, end);
            }
        }
    }

    /// Ends when there may be something to regulate or to read. Cancelling it loses nothing.
    pub(super) async fn woken(&mut self) {
        let is_unsettled = self.unwanted_since.is_some()
            || matches!(self.permit, Some(Permit::Turn { .. }))
            || self.partitions.values().any(|state| !state.is_placed);
        let pause = if self.is_fetching() && is_unsettled { YIELD_AFTER } else { PAUSE_AFTER };
        let changed = async {
            match &mut self.watching {
                Some(watching) => drop(watching.changed().await),
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            turn = finished(&mut self.awaited_turn) => self.permit = turn.map(Permit::from),
            () = self.member.woken() => {}
            () = changed => {}
            () = tokio::time::sleep(pause) => {}
        }
    }
}

impl Partition {
    fn pass_expired(&mut self, member: &Member, number: i32, oldest: i64) {
        if oldest > self.next {
            warn_of_skipped(&member.topic, &member.group, number, self.next..oldest);
            self.next = oldest;
        }
    }
}
