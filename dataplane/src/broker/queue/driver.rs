//! The [`QueueDriver`] trait: the broker-specific part of a queue's source.

use std::{future::ready, time::Duration};

use futures::{FutureExt, future::BoxFuture};

use super::held_copy::HeldCopy;
use crate::runtime::error::{Error, ErrorKind, Result};

/// A round trip to the broker. It does nothing unless it is polled.
pub(in crate::broker) type Confirmation = BoxFuture<'static, Result<()>>;

/// One result for each copy of a [`QueueDriver::store_copies`]. After `OutcomeUnknown` the copy may
/// have been stored. After any other error it was not.
pub(in crate::broker) type StoreResults = BoxFuture<'static, Vec<Result<()>>>;

/// Talks to one broker for a source, and puts incoming messages in its `Inbox`.
///
/// A driver with a holding place passes each copy there to `Inbox::put_copy`: those that it finds
/// at the start, those that it stores itself, and those of [`QueueDriver::reread`]. A copy is
/// delivered to one replica at a time. Under key order, or if the broker does not share a backlog
/// among replicas, all copies stay with one replica. Its driver calls `Inbox::start_listing` when
/// it opens, and `Inbox::end_listing` once it has passed them all.
pub(in crate::broker) trait QueueDriver: Send + 'static {
    /// The handle for acknowledging a message, or for removing or rereading a copy.
    type Ack: Send + 'static;

    /// How long after answering a request the broker still considers this client connected, at
    /// least.
    const LIVENESS_TTL: Duration = Duration::from_secs(10);

    /// Fills the inbox until the connection breaks. Cancel-safe.
    fn run(&mut self) -> impl Future<Output = Error> + Send;

    /// Acknowledges messages and removes copies, without waiting for the broker. The confirmation
    /// covers these and all earlier ones.
    fn acknowledge(
        &mut self,
        acks: Vec<Self::Ack>,
    ) -> impl Future<Output = Result<Confirmation>> + Send;

    /// Adjusts how much the broker pushes. It is called after every change, and ten times a second.
    fn set_demand(&mut self, _demand: DriverDemand) -> impl Future<Output = Result<()>> + Send {
        ready(Ok(()))
    }

    /// Stores copies in the holding place, in order. One call runs at a time.
    fn store_copies(&mut self, copies: Vec<HeldCopy>) -> StoreResults {
        let error = ErrorKind::Unavailable.because("this broker has no holding place");
        ready(vec![Err(error); copies.len()]).boxed()
    }

    /// Has copies redelivered. Without key order, any replica that has demand may get them.
    fn reread(&mut self, _copies: Vec<Self::Ack>) -> impl Future<Output = Result<()>> + Send {
        ready(Ok(()))
    }

    /// Stops new messages before a close, and puts those in flight in the inbox.
    fn stop(&mut self) -> impl Future<Output = Result<()>> + Send {
        ready(Ok(()))
    }

    /// Closes, which returns all unacknowledged messages to the broker.
    fn close(self) -> impl Future<Output = ()> + Send;
}

/// What a source wants from its driver.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::broker) struct DriverDemand {
    /// From the entry's queue.
    pub(in crate::broker) messages: QueueDemand,
    /// From its holding place.
    pub(in crate::broker) copies: QueueDemand,
}

/// How much is wanted from one queue.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::broker) struct QueueDemand {
    /// How many more should come now, beside those that are unacknowledged.
    pub(in crate::broker) more: usize,
    /// About how many may be unacknowledged. It falls slowly, and is 0 once nobody asks.
    pub(in crate::broker) limit: usize,
    /// Whether the memory budget is exceeded, so that the flow must stop at once.
    pub(in crate::broker) is_over_budget: bool,
}
