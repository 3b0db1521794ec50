//! What a broker of queues must do for a source.

use std::{future::ready, time::Duration};

use futures::{FutureExt, future::BoxFuture};

use super::held::Held;
use crate::runtime::error::{Error, ErrorKind, Result};

/// Asks the broker something, and ends once it has answered. It does nothing unless it is polled.
pub(in crate::broker) type Confirmation = BoxFuture<'static, Result<()>>;

/// One result for each copy of a [`Feed::hold`]. An error of the kind `OutcomeUnknown` says that the
/// copy may have been stored, and any other that it was not.
pub(in crate::broker) type Stored = BoxFuture<'static, Vec<Result<()>>>;

/// One broker's side of a source. It puts what arrives in its `Inbox`.
///
/// A feed with a holding place gives each copy there to `Inbox::put_held`: those that it finds at
/// the start, those that it stores itself, and those of [`Feed::reread`]. A copy is with one replica
/// at a time. Under key order, and on MQTT, they stay with one replica, whose feed calls
/// `Inbox::start_listing` when it opens, and `Inbox::end_listing` once it has given them all.
pub(in crate::broker) trait Feed: Send + 'static {
    /// What it needs to acknowledge a message, or to remove or reread a copy.
    type Ack: Send + 'static;

    /// For how long after a request was answered the broker cannot have given up on this client.
    const TRUSTED_FOR: Duration = Duration::from_secs(10);

    /// Fills the inbox until the connection breaks. Cancelling it loses nothing.
    fn run(&mut self) -> impl Future<Output = Error> + Send;

    /// Acknowledges messages and removes copies, without waiting for the broker. The confirmation
    /// covers these and all earlier ones.
    fn acknowledge(
        &mut self,
        acks: Vec<Self::Ack>,
    ) -> impl Future<Output = Result<Confirmation>> + Send;

    /// Adjusts how much the broker pushes. It is called after every change, and ten times a second.
    fn follow(&mut self, _demand: Demand) -> impl Future<Output = Result<()>> + Send {
        ready(Ok(()))
    }

    /// Stores copies in the holding place, in order. One call is open at a time.
    fn hold(&mut self, copies: Vec<Held>) -> Stored {
        let error = ErrorKind::Unavailable.because("this broker has no holding place");
        ready(vec![Err(error); copies.len()]).boxed()
    }

    /// Has copies come again. Without key order, any replica that has demand may get them.
    fn reread(&mut self, _copies: Vec<Self::Ack>) -> impl Future<Output = Result<()>> + Send {
        ready(Ok(()))
    }

    /// Stops new messages before a close, and puts those that are on their way in the inbox.
    fn stop(&mut self) -> impl Future<Output = Result<()>> + Send {
        ready(Ok(()))
    }

    /// Gives back all that is not acknowledged.
    fn close(self) -> impl Future<Output = ()> + Send;
}

/// What a source wants from its feed.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::broker) struct Demand {
    /// From the entry's queue.
    pub(in crate::broker) messages: Wanted,
    /// From its holding place.
    pub(in crate::broker) copies: Wanted,
}

/// How much is wanted from one queue.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::broker) struct Wanted {
    /// How many more should come now, beside those that are unacknowledged.
    pub(in crate::broker) more: usize,
    /// About how many may be unacknowledged. It falls slowly, and is 0 once nobody asks.
    pub(in crate::broker) limit: usize,
    /// Whether so many bytes have come that the flow must stop at once.
    pub(in crate::broker) is_over_budget: bool,
}
