//! Where a feed puts what its broker pushes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{custody::Custody, envelope::Opened, held::Held};

/// A feed's side of a source. `A` is the feed's `Ack`. No call waits.
pub(in crate::broker) struct Inbox<A>(pub(super) Arc<Shared<A>>);

pub(super) struct Shared<A> {
    pub(super) custody: Mutex<Custody<A>>,
    /// The source may have an event to give.
    pub(super) for_source: Notify,
    /// The feed may have something to do.
    pub(super) for_driver: Notify,
    pub(super) is_needed_when_idle: AtomicBool,
}

impl<A> Inbox<A> {
    pub(super) fn new(custody: Custody<A>) -> Self {
        let (for_source, for_driver) = (Notify::new(), Notify::new());
        let (custody, is_needed_when_idle) = (Mutex::new(custody), false.into());
        Self(Arc::new(Shared { custody, for_source, for_driver, is_needed_when_idle }))
    }

    /// Takes a message of the entry's queue. One with no `ack` is gone from the broker already, and
    /// is lost if the budget has no room for it.
    pub(in crate::broker) fn put(&self, opened: Opened, ack: Option<A>) {
        self.change(|custody| custody.put(opened, ack));
    }

    /// Takes a copy from the holding place.
    pub(in crate::broker) fn put_held(&self, held: Held, ack: A) {
        let Some((note, identity, record)) = held.open() else {
            return tracing::warn!(
                "a message in the holding place is not in a format of this release, and stays \
                 there; upgrade this sidecar, or remove the message if Weir did not write it"
            );
        };
        self.change(|custody| custody.put_copy(note, Opened { record, identity }, ack));
    }

    /// Under key order, keeps all messages back until [`Inbox::end_listing`].
    pub(in crate::broker) fn start_listing(&self) {
        self.change(|custody| custody.set_listing(true));
    }

    /// Says that every copy that was in the holding place has been put here.
    pub(in crate::broker) fn end_listing(&self) {
        self.change(|custody| custody.set_listing(false));
    }

    /// Has the messages that `is_blocking` picks moved to the holding place, leased or not, and then
    /// acknowledged. It is for a feed whose window they fill.
    pub(in crate::broker) fn move_out(&self, is_blocking: impl Fn(&A) -> bool) {
        if self.0.custody.lock().move_out(is_blocking) {
            self.wake();
        }
    }

    /// If more has come than the budget allows, has what the session has not taken moved to the
    /// holding place. It gives whether the feed should stop reading until that is done.
    pub(in crate::broker) fn move_excess(&self) -> bool {
        let mut custody = self.0.custody.lock();
        let was_writing = custody.is_writing();
        let is_moving = custody.move_excess();
        if is_moving && !was_writing {
            self.wake();
        }
        is_moving
    }

    /// Waits until messages are to be moved, which takes a feed that has been started.
    pub(in crate::broker) async fn has_messages_to_move(&self) {
        while !self.0.custody.lock().is_writing() {
            self.0.for_driver.notified().await;
        }
    }

    /// See [`Source::is_needed_when_idle`](crate::broker::Source::is_needed_when_idle).
    pub(in crate::broker) fn set_needed_when_idle(&self, is_needed: bool) {
        if self.0.is_needed_when_idle.swap(is_needed, Relaxed) != is_needed {
            self.0.for_source.notify_one();
        }
    }

    /// Says that the broker takes back what stays unacknowledged for `limit`.
    pub(in crate::broker) fn renew_within(&self, limit: Duration) {
        self.change(|custody| custody.renew_within(limit));
    }

    /// Has the feed's `follow` called soon.
    pub(in crate::broker) fn wake(&self) {
        self.0.for_driver.notify_one();
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Custody<A>) -> T) -> T {
        let result = change(&mut self.0.custody.lock());
        self.0.for_source.notify_one();
        self.0.for_driver.notify_one();
        result
    }
}

impl<A> Clone for Inbox<A> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}
