//! The brokers, behind one interface. Nothing here sees HTTP, and nothing above names a broker.
//!
//! To add one, implement [`Broker`], [`Sink`] and [`Source`], and name it in [`Pool`]. Leases,
//! retries and the levels of QoS are the delivery layer's: a source only hands messages over, and
//! is told which are done.

mod client_names;
mod cursor;
pub mod embedded;
#[cfg(test)]
mod fuzz;
pub mod kafka;
pub mod mqtt;
pub(crate) mod offsets;
mod pool;
mod queue;
pub mod rabbitmq;
mod solace;

use std::{fmt, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures::future::BoxFuture;
use weir_crds::sidecar::{Consumer, Destination};

pub(crate) use self::{
    cursor::{Cursor, Seek},
    pool::Pool,
};
use crate::{
    error::{Error, ErrorKind, Result},
    message::{Message, Place, Record},
};

/// How long a broker has to confirm a write.
pub(crate) const CONFIRM_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a request waits for a broker that cannot be reached, before it is refused.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// One Subscription's way into one broker. It connects when it is first used, reconnects without
/// limit, and does not block when it is dropped.
#[async_trait]
pub(crate) trait Broker: Send + Sync {
    /// What OpenTelemetry calls this sort of broker.
    fn system(&self) -> &'static str;

    /// A long-lived way to write to `destination`. It does no I/O yet.
    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink>;

    /// Starts to take this replica's share of `consumer`'s messages.
    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>>;

    /// Whether it can [`Broker::replay`], and has a [`Broker::position`].
    fn keeps_log(&self) -> bool {
        false
    }

    /// Where `consumer` would start in each partition, by what is stored for it now.
    async fn position(&self, _consumer: &Consumer) -> Result<Cursor> {
        Ok(Cursor::default())
    }

    /// Starts to read all of `consumer`'s topic, with no effect on its position, and tells where.
    async fn replay(&self, _consumer: &Consumer, _seek: Seek) -> Result<(Cursor, Box<dyn Replay>)> {
        let cause = "this topic's broker keeps no log to replay; leave out cursor and since";
        Err(ErrorKind::BadInput.because(cause))
    }
}

/// A reader of a log.
#[async_trait]
pub(crate) trait Replay: Send {
    /// Waits for messages. It gives none exactly once: when it has come to where the log ended at
    /// its start. Cancelling it loses nothing.
    async fn next(&mut self, room: Room) -> Result<Vec<Record>>;

    /// Starts again as a new replay would, on the connections that it has. If this fails or is
    /// cancelled, it must be dropped.
    async fn seek(&mut self, seek: Seek) -> Result<Cursor>;
}

/// The writing end of a topic.
#[async_trait]
pub(crate) trait Sink: Send + Sync {
    /// Publishes in order, and gives one result for each message. `Ok` means that the broker
    /// confirmed it. An outer error means that nothing was sent.
    ///
    /// The caller sets the deadline, and may cancel at any point.
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>>;
}

/// The reading end of a topic. Whatever is not settled and committed when it ends comes again.
#[async_trait]
pub(crate) trait Source: Send {
    /// Waits for something to happen. It is called at all times, so that the source can keep its
    /// membership alive, but gives messages only while there is `room`.
    ///
    /// Cancelling it loses nothing. The first event comes within [`CONNECT_TIMEOUT`] or so.
    async fn next(&mut self, room: Room) -> Event;

    /// Notes that a message is consumed. Messages are settled in any order.
    fn settle(&mut self, tag: Tag);

    /// Notes how often a message has been delivered in vain, where the broker can keep that.
    fn note_failures(&mut self, tag: Tag, failures: u32);

    /// Makes what was noted so far durable. One commit runs at a time, and one that fails is
    /// followed by another, which must cover what the first did.
    fn commit(&mut self) -> BoxFuture<'static, Result<()>>;

    /// In a log, the place in each lane below which everything is settled.
    fn floors(&self) -> Cursor {
        Cursor::default()
    }

    /// Gives up the lanes of the last [`Event::Recalled`].
    fn release(&mut self) {}

    /// Gives the share back. The caller sets the deadline.
    async fn close(self: Box<Self>);
}

/// What happens to a [`Source`].
#[derive(Debug)]
pub(crate) enum Event {
    /// Messages arrived, each lane's in order.
    Messages(Vec<Arrival>),
    /// The broker is usable, or is not. The source goes on trying.
    Health(Result<()>),
    /// Another replica is to have these lanes, once [`Source::release`] is called.
    Recalled(Vec<i32>),
    /// The share is gone, with all that was not committed. With an error, opening another source
    /// at once is unlikely to help.
    Lost(Option<Error>),
}

#[derive(Debug)]
pub(crate) struct Arrival {
    pub(crate) tag: Tag,
    pub(crate) record: Record,
    /// How often it has been delivered in vain before.
    pub(crate) failures: u32,
}

/// Names a message to the [`Source`] that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Tag {
    /// The part of the topic that moves between replicas as one, such as a partition.
    pub(crate) lane: i32,
    /// Its place in the lane, such as an offset.
    pub(crate) number: i64,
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

/// The error of a message that was sent, and for which no answer came.
fn unconfirmed(cause: impl fmt::Display) -> Error {
    ErrorKind::OutcomeUnknown.because(format!(
        "the broker did not confirm the message ({cause}), but may have stored it; \
         send it again if a duplicate is better than a loss"
    ))
}
