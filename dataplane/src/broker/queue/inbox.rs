//! The inbox through which a driver passes incoming messages to the tracker.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{envelope::Received, held_copy::HeldCopy, tracker::QueueTracker};

/// A driver's handle to the tracker. `A` is the driver's `Ack`. No method blocks.
pub(in crate::broker) struct Inbox<A>(pub(super) Arc<Shared<A>>);

pub(super) struct Shared<A> {
    pub(super) tracker: Mutex<QueueTracker<A>>,
    /// The source may have an event to give.
    pub(super) for_source: Notify,
    /// The driver may have something to do.
    pub(super) for_driver: Notify,
    pub(super) is_needed_when_idle: AtomicBool,
}

impl<A> Inbox<A> {
    pub(super) fn new(tracker: QueueTracker<A>) -> Self {
        let (for_source, for_driver) = (Notify::new(), Notify::new());
        let (tracker, is_needed_when_idle) = (Mutex::new(tracker), false.into());
        Self(Arc::new(Shared { tracker, for_source, for_driver, is_needed_when_idle }))
    }

    /// Adds a message from the entry's queue. One with no `ack` is no longer on the broker, and is
    /// lost if it does not fit in the budget.
    pub(in crate::broker) fn put(&self, received: Received, ack: Option<A>) {
        self.change(|tracker| tracker.put(received, ack));
    }

    /// Adds a copy from the holding place.
    pub(in crate::broker) fn put_copy(&self, held: HeldCopy, ack: A) {
        let Some((info, identity, record)) = held.decode() else {
            return tracing::warn!(
                "a message in the holding place is not in a format of this release, and stays \
                 there; upgrade this sidecar, or remove the message if Weir did not write it"
            );
        };
        self.change(|tracker| tracker.put_copy(info, Received { record, identity }, ack));
    }

    /// Withholds all messages until [`Inbox::end_listing`], so that older copies are delivered
    /// first.
    pub(in crate::broker) fn start_listing(&self) {
        self.change(|tracker| tracker.set_listing(true));
    }

    /// Says that every copy that was in the holding place has been put here.
    pub(in crate::broker) fn end_listing(&self) {
        self.change(|tracker| tracker.set_listing(false));
    }

    /// Moves the messages that match `is_blocking` to the holding place, leased or not, and then
    /// acknowledges them. A driver uses this when they fill its window.
    pub(in crate::broker) fn move_out(&self, is_blocking: impl Fn(&A) -> bool) {
        if self.0.tracker.lock().move_out(is_blocking) {
            self.wake();
        }
    }

    /// If the budget is exceeded, moves the messages that the session has not taken to the holding
    /// place. Returns whether the driver should stop reading until that is done.
    pub(in crate::broker) fn move_excess(&self) -> bool {
        let mut tracker = self.0.tracker.lock();
        let was_writing = tracker.is_writing();
        let is_moving = tracker.move_excess();
        if is_moving && !was_writing {
            self.wake();
        }
        is_moving
    }

    /// Waits until there are messages to move. Moving them needs the driver's task to be running.
    pub(in crate::broker) async fn has_messages_to_move(&self) {
        while !self.0.tracker.lock().is_writing() {
            self.0.for_driver.notified().await;
        }
    }

    /// See [`Source::is_needed_when_idle`](crate::broker::Source::is_needed_when_idle).
    pub(in crate::broker) fn set_needed_when_idle(&self, is_needed: bool) {
        if self.0.is_needed_when_idle.swap(is_needed, Relaxed) != is_needed {
            self.0.for_source.notify_one();
        }
    }

    /// Records that the broker requeues messages that stay unacknowledged for `limit`.
    pub(in crate::broker) fn set_ack_timeout(&self, limit: Duration) {
        self.change(|tracker| tracker.set_ack_timeout(limit));
    }

    /// Schedules a call of the driver's `set_demand`.
    pub(in crate::broker) fn wake(&self) {
        self.0.for_driver.notify_one();
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut QueueTracker<A>) -> T) -> T {
        let result = change(&mut self.0.tracker.lock());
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
