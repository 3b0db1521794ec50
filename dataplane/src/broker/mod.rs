//! The traits that every broker implements, and a client for each broker. Nothing here serves HTTP.
//!
//! To add a broker, implement [`Broker`], [`Sink`] and [`Source`], and register it in [`Pool`].
//! Leases, retries and QoS levels belong to the delivery layer: a source only yields messages, and
//! is told which are settled.

mod budget;
mod client_names;
mod cursor;
pub mod embedded;
#[cfg(test)]
pub(crate) mod fake;
#[cfg(test)]
mod fuzz;
pub mod kafka;
mod login_changes;
pub mod mqtt;
pub(crate) mod offsets;
mod pool;
mod queue;
pub mod rabbitmq;
pub mod schema_store;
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
    login_changes::LoginChanges,
    pool::Pool,
    source::{Arrival, Attempts, Capacity, Credit, Event, MessageIdentity, Source, Tag},
};
use crate::runtime::{
    address::PublishOption,
    error::{Error, ErrorKind, Result},
    message::{Message, Place, Record},
};

/// How long a broker has to confirm a write.
pub(crate) const CONFIRM_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a request waits for an unreachable broker before it fails.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// One Subscription's client for one broker. It connects on first use, reconnects without limit,
/// and does not block when dropped.
#[async_trait]
pub(crate) trait Broker: Send + Sync {
    /// The type by which its capabilities are looked up.
    fn broker_type(&self) -> BrokerType;

    /// The value of OpenTelemetry's `messaging.system`.
    fn system(&self) -> &'static str;

    /// Whether its sinks act on `option`. They ignore any other.
    fn supports(&self, _option: PublishOption) -> bool {
        false
    }

    /// Creates a long-lived sink for `destination`. This does no I/O.
    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink>;

    /// The routing key or topic of a message that is published to `destination` without one.
    fn default_address<'a>(&self, destination: &'a Destination) -> &'a str {
        &destination.name
    }

    /// Starts consuming the part of `consumer`'s topic that the broker assigns to this replica.
    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>>;

    /// Whether [`Broker::replay`] and [`Broker::position`] are supported.
    fn keeps_log(&self) -> bool {
        false
    }

    /// The offset in each partition at which `consumer` would start now.
    async fn position(&self, _consumer: &Consumer) -> Result<Cursor> {
        Ok(Cursor::default())
    }

    /// Opens `consumer`'s whole topic at `seek`, without changing its position. Also returns the
    /// offsets at which reading starts.
    async fn replay(&self, _consumer: &Consumer, _seek: Seek) -> Result<(Cursor, Box<dyn Replay>)> {
        let cause = "this topic's broker keeps no log to replay; leave out cursor and since";
        Err(ErrorKind::BadInput.because(cause))
    }
}

/// Reads a log from any offset, outside any consumer group.
#[async_trait]
pub(crate) trait Replay: Send {
    /// Waits for messages. Returns an empty list exactly once, on reaching the end that the log had
    /// when the replay started. Cancel-safe.
    async fn next(&mut self, capacity: Capacity) -> Result<Vec<Record>>;

    /// Restarts at `seek`, reusing the connections. If this fails or is cancelled, the replay must
    /// be dropped.
    async fn seek(&mut self, seek: Seek) -> Result<Cursor>;
}

/// Publishes to one topic.
#[async_trait]
pub(crate) trait Sink: Send + Sync {
    /// Publishes in order, and returns one result for each message. `Ok` means that the broker
    /// confirmed it. An outer error means that nothing was sent.
    ///
    /// The caller sets the deadline, and may cancel at any point.
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>>;
}

/// The error for a message that was sent but not confirmed.
fn unconfirmed(cause: impl fmt::Display) -> Error {
    ErrorKind::OutcomeUnknown.because(format!(
        "the broker did not confirm the message ({cause}), but may have stored it; \
         send it again if a duplicate is better than a loss"
    ))
}
