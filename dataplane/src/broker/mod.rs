//! The brokers, behind one interface. Nothing here sees HTTP, and nothing above names a broker.
//!
//! To add one, implement [`Broker`], [`Sink`] and [`Source`], and name it in [`Pool`]. Leases,
//! retries and the levels of QoS are the delivery layer's: a source only hands messages over, and
//! is told which are done.

mod budget;
mod client_names;
mod cursor;
pub mod embedded;
#[cfg(test)]
pub(crate) mod fake;
#[cfg(test)]
mod fuzz;
pub mod kafka;
pub mod mqtt;
pub(crate) mod offsets;
mod pool;
mod queue;
pub mod rabbitmq;
mod solace;
mod source;

use std::{fmt, sync::Arc, time::Duration};

use async_trait::async_trait;
use weir_crds::{
    BrokerType,
    config::sidecar::{Consumer, Destination},
};

pub(crate) use self::{
    budget::{Account, Budget},
    cursor::{Cursor, Seek},
    pool::Pool,
    source::{Arrival, Attempts, Credit, Event, Identity, Room, Source, Tag},
};
use crate::runtime::{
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
    /// Its column in the table of capabilities.
    fn broker_type(&self) -> BrokerType;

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

/// The error of a message that was sent, and for which no answer came.
fn unconfirmed(cause: impl fmt::Display) -> Error {
    ErrorKind::OutcomeUnknown.because(format!(
        "the broker did not confirm the message ({cause}), but may have stored it; \
         send it again if a duplicate is better than a loss"
    ))
}
