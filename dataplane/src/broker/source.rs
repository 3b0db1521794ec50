//! The [`Source`] trait: what a session needs from every broker in order to consume.
//!
//! A source yields each message once, as an [`Arrival`]. The session is then responsible for it
//! until it calls [`Source::settle`], or a [`Source::requeue`] succeeds. Until then the source must
//! be able to redeliver the message, even after a crash.

use std::time::Duration;

use async_trait::async_trait;
use futures::future::BoxFuture;
use tokio::time::Instant;

use super::Cursor;
use crate::runtime::{
    error::{Error, Result},
    message::{Record, now_millis},
};

/// Consumes one replica's assignment: the part of a topic that the broker gives to that replica.
/// Messages that are not settled and committed when the source ends are redelivered.
#[async_trait]
pub(crate) trait Source: Send {
    /// Waits for the next event. The session always has a call pending, so that the source can keep
    /// its group membership alive. New messages are limited by `credit`.
    ///
    /// Cancel-safe. The first event comes within a few seconds.
    async fn next(&mut self, credit: Credit) -> Event;

    /// Whether the assignment is known to be this replica's right now. While it is not, the session
    /// delivers nothing, and the source checks with the broker and yields an event once it knows.
    fn owns_assignment(&mut self) -> bool {
        true
    }

    /// Whether the source should stay open while nobody polls, because the broker would otherwise
    /// drop messages and no other replica wants the assignment. A change yields an event.
    fn is_needed_when_idle(&self) -> bool {
        false
    }

    /// Marks a message as consumed. Messages may be settled in any order, including parked ones.
    fn settle(&mut self, tag: Tag);

    /// Records the attempts of a message that stays with the session.
    fn record_attempts(&mut self, tag: Tag, attempts: Attempts);

    /// Takes back a message that is not leased, so that any replica can get it once it is due.
    /// Returns `false` and does nothing if only whole partitions move between replicas.
    ///
    /// A source that supports this yields no message before it is due, and is never asked to park.
    fn requeue(&mut self, _tag: Tag, _attempts: Attempts) -> bool {
        false
    }

    /// Records that the session has dropped `record` from memory, so it no longer counts against
    /// the window. Not called again for the same message until it has been fetched.
    ///
    /// With `behind_key` the message waits for an earlier one with its key, so no later one with
    /// that key is delivered before it.
    fn park(&mut self, tag: Tag, record: &Record, behind_key: bool);

    /// Requests a parked message. It comes as [`Event::Fetched`] or [`Event::Removed`], regardless
    /// of credit. The session requests only as many as it can hold.
    fn fetch(&mut self, tag: Tag);

    /// Makes all settlements, attempts and requeues so far durable. One commit runs at a time. A
    /// failed commit is followed by another, which must also cover the failed one's changes.
    fn commit(&mut self) -> BoxFuture<'static, Result<()>>;

    /// For a log, the offset in each partition below which everything is settled.
    fn settled_up_to(&self) -> Cursor {
        Cursor::default()
    }

    /// Releases a partition after [`Event::Revoked`]. It has no leases left, and is fully
    /// committed.
    fn release(&mut self, _partition: i32) {}

    /// Gives up the assignment. Unsettled messages keep their order and attempts, and the broker
    /// does not count their return as a failed delivery. The caller sets the deadline.
    async fn close(self: Box<Self>);
}

/// What [`Source::next`] yields.
#[derive(Debug)]
pub(crate) enum Event {
    /// New messages, in order within each partition.
    Messages(Vec<Arrival>),
    /// Parked messages are back, after [`Source::fetch`].
    Fetched(Vec<(Tag, Record)>),
    /// The broker no longer holds these parked messages. The source has settled them.
    Removed(Vec<Tag>),
    /// Whether the broker is usable. After an error the source keeps retrying.
    Health(Result<()>),
    /// These partitions are moving to another replica. The source yields no more of their messages,
    /// and keeps other replicas out of each until [`Source::release`], which waits for the
    /// partition's leases to end. Other partitions continue meanwhile.
    Revoked(Vec<i32>),
    /// Revoked partitions were assigned to this replica again before their release. Their unsettled
    /// messages arrive again, including the leased ones.
    Reassigned(Vec<i32>),
    /// The assignment is lost, along with all uncommitted changes. With an error, opening another
    /// source at once is unlikely to help.
    Lost(Option<Error>),
}

/// A message that a [`Source`] yields for the first time.
#[derive(Debug)]
pub(crate) struct Arrival {
    pub(crate) tag: Tag,
    pub(crate) record: Record,
    pub(crate) attempts: Attempts,
    pub(crate) identity: MessageIdentity,
}

impl Arrival {
    /// A message from a log. Its identity includes its timestamp, to distinguish it from a message
    /// at the same offset of a recreated topic.
    pub(crate) fn in_log(tag: Tag, record: Record, attempts: Attempts) -> Self {
        let (partition, offset) = (tag.partition.cast_unsigned(), tag.number.cast_unsigned());
        let time = record.timestamp.cast_unsigned() & u64::from(u32::MAX);
        let identity = u128::from(partition) << 96 | u128::from(time) << 64 | u128::from(offset);
        Self { tag, record, attempts, identity: MessageIdentity(identity) }
    }
}

/// Identifies a message across sources, so that a lease can outlive its connection. It is the same
/// on every arrival, and differs between messages that an application could tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MessageIdentity(pub(crate) u128);

/// A message's failed deliveries and retry delay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attempts {
    /// How many deliveries have failed.
    pub(crate) failures: u32,
    /// It is not delivered before this time.
    pub(crate) due: Option<Instant>,
}

impl Attempts {
    /// Builds attempts from their stored form. `due_millis` is Unix time, or 0 for no delay.
    pub(crate) fn stored(failures: u32, due_millis: i64) -> Self {
        let longest = weir_crds::resources::MAX_ACK_TIMEOUT.get();
        let left = (due_millis != 0).then(|| due_millis.saturating_sub(now_millis()));
        let left = left.and_then(|left| u64::try_from(left).ok()).map(Duration::from_millis);
        Self { failures, due: left.map(|left| Instant::now() + left.min(longest)) }
    }

    /// The time to store for [`Attempts::stored`].
    pub(crate) fn due_millis(self) -> i64 {
        let left = self.due.and_then(|due| due.checked_duration_since(Instant::now()));
        let millis = |left: Duration| i64::try_from(left.as_millis() + 1).unwrap_or(i64::MAX);
        left.map_or(0, |left| now_millis().saturating_add(millis(left)))
    }
}

/// Identifies a message within the [`Source`] that yielded it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Tag {
    /// The unit that moves between replicas. A queue counts as one partition.
    pub(crate) partition: i32,
    /// The position in the partition, such as an offset. It increases with each arrival.
    pub(crate) number: i64,
}

/// How much a session wants from its [`Source`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Credit {
    /// How much the session accepts now.
    pub(crate) capacity: Capacity,
    /// How many messages the session wants to hold in total: its unparked ones plus its free
    /// capacity. A broker that pushes should allow about this many to be unacknowledged.
    pub(crate) window: usize,
}

/// How much more may be taken. The last message taken may overshoot `bytes`, so that one of any
/// size gets through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
}

impl Capacity {
    pub(crate) fn is_left(self) -> bool {
        self.messages > 0 && self.bytes > 0
    }

    pub(crate) fn take(&mut self, bytes: usize) {
        self.messages = self.messages.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(bytes);
    }
}
