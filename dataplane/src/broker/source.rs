//! The reading end of a topic: what a session asks of every broker.
//!
//! A source gives each message once, as an [`Arrival`]. The session then ends its custody with
//! [`Source::settle`], or with a [`Source::requeue`] that succeeds. Until then the source must be
//! able to bring the message back, after a crash too.

use std::time::Duration;

use async_trait::async_trait;
use futures::future::BoxFuture;
use tokio::time::Instant;

use super::Cursor;
use crate::runtime::{
    error::{Error, Result},
    message::{Record, now_millis},
};

/// One replica's share of a topic. Whatever is not settled and committed when it ends comes again.
#[async_trait]
pub(crate) trait Source: Send {
    /// Waits for something to happen. It is called at all times, so that the source can keep its
    /// membership alive, but gives new messages only as far as `credit` has room.
    ///
    /// Cancelling it loses nothing. The first event comes within a few seconds.
    async fn next(&mut self, credit: Credit) -> Event;

    /// Whether the share is known to be this replica's right now. Nothing is handed out while it
    /// is not. The source then checks with the broker, and gives an event once it knows.
    fn owns_share(&mut self) -> bool {
        true
    }

    /// Whether it should stay open while nobody polls: the broker would drop messages otherwise, and
    /// no other replica wants its share. It gives an event when this changes.
    fn is_needed_when_idle(&self) -> bool {
        false
    }

    /// Notes that a message is consumed. Messages are settled in any order, parked ones too.
    fn settle(&mut self, tag: Tag);

    /// Notes the attempts of a message that stays with the session.
    fn note_attempts(&mut self, tag: Tag, attempts: Attempts);

    /// Takes back a message that is not leased, so that any replica can get it once it is due. It
    /// returns `false` and does nothing where messages move between replicas only by whole lanes.
    ///
    /// A source that takes messages back gives none before it is due, and is never asked to park.
    fn requeue(&mut self, _tag: Tag, _attempts: Attempts) -> bool {
        false
    }

    /// Notes that the session has dropped `record`, which now takes no room in the window. It is
    /// not called again for the same message until that has been fetched.
    ///
    /// With `behind_key` the message waits for an earlier one with its key, so no later one with
    /// that key is delivered before it.
    fn park(&mut self, tag: Tag, record: &Record, behind_key: bool);

    /// Asks for a parked message, which comes as [`Event::Fetched`] or [`Event::Gone`] whether or
    /// not the credit has room. The session asks only for as many as it can hold.
    fn fetch(&mut self, tag: Tag);

    /// Makes what was settled, noted and requeued so far durable. One commit runs at a time, and
    /// one that fails is followed by another, which must cover what the first did.
    fn commit(&mut self) -> BoxFuture<'static, Result<()>>;

    /// In a log, the place in each lane below which everything is settled.
    fn floors(&self) -> Cursor {
        Cursor::default()
    }

    /// Gives up a lane of an [`Event::Recalled`]. It has no lease left, and all is committed.
    fn release(&mut self, _lane: i32) {}

    /// Gives the share back. Unsettled messages keep their order and their attempts, and being
    /// given back does not count against them on the broker. The caller sets the deadline.
    async fn close(self: Box<Self>);
}

/// What happens to a [`Source`].
#[derive(Debug)]
pub(crate) enum Event {
    /// Messages arrived, each lane's in order.
    Messages(Vec<Arrival>),
    /// Parked messages are back, after [`Source::fetch`].
    Fetched(Vec<(Tag, Record)>),
    /// The broker no longer holds these parked messages. The source has settled them.
    Gone(Vec<Tag>),
    /// The broker is usable, or is not. The source goes on trying.
    Health(Result<()>),
    /// Another replica is to have these lanes. The source gives no more of their messages, and
    /// keeps other replicas out of each until [`Source::release`], which takes as long as the
    /// lane's leases do. Other lanes go on meanwhile.
    Recalled(Vec<i32>),
    /// Recalled lanes that were not released are this replica's again. Their unsettled messages
    /// arrive anew, the leased ones too.
    Returned(Vec<i32>),
    /// The share is gone, with all that was not committed. With an error, opening another source
    /// at once is unlikely to help.
    Lost(Option<Error>),
}

/// A message that a [`Source`] gives for the first time.
#[derive(Debug)]
pub(crate) struct Arrival {
    pub(crate) tag: Tag,
    pub(crate) record: Record,
    pub(crate) attempts: Attempts,
    pub(crate) identity: Identity,
}

impl Arrival {
    /// A message of a log. Its time tells it from one at the same offset of a recreated topic.
    pub(crate) fn in_log(tag: Tag, record: Record, attempts: Attempts) -> Self {
        let (lane, offset) = (tag.lane.cast_unsigned(), tag.number.cast_unsigned());
        let time = record.timestamp.cast_unsigned() & u64::from(u32::MAX);
        let identity = u128::from(lane) << 96 | u128::from(time) << 64 | u128::from(offset);
        Self { tag, record, attempts, identity: Identity(identity) }
    }
}

/// Is the same each time that a message arrives, from any source, and differs between messages
/// that an application could tell apart. With it a lease outlives its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity(pub(crate) u128);

/// What has been tried with a message so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attempts {
    /// How many deliveries have failed.
    pub(crate) failures: u32,
    /// It is not delivered before this time.
    pub(crate) due: Option<Instant>,
}

impl Attempts {
    /// Reads what was stored. `due_millis` counts from 1970, and is 0 for none.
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

/// Names a message to the [`Source`] that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Tag {
    /// The part of the topic that moves between replicas as one, such as a partition.
    pub(crate) lane: i32,
    /// Its place in the lane, such as an offset. It rises from one arrival to the next.
    pub(crate) number: i64,
}

/// How much a session wants from its [`Source`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Credit {
    /// What it takes now.
    pub(crate) room: Room,
    /// How many messages it wants to hold in all: those that it has, unless they are parked, and
    /// those that it has room for. A broker that pushes should have about so many unacknowledged.
    pub(crate) window: usize,
}

/// How much more may be taken. The last message taken may overshoot `bytes`, so that one of any
/// size gets through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Room {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
}

impl Room {
    pub(crate) fn is_left(self) -> bool {
        self.messages > 0 && self.bytes > 0
    }

    pub(crate) fn take(&mut self, bytes: usize) {
        self.messages = self.messages.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(bytes);
    }
}
