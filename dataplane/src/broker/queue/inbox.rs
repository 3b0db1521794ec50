//! Where pushed messages wait until the ledger has room.
//!
//! These protocols limit prefetch in count only, and a client that stops reading would also miss the
//! answers to its commits. So the limit in bytes is kept here: what exceeds it is thrown away
//! unacknowledged, with all that follows, and the broker sends it again to the next source.

use std::{collections::VecDeque, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::envelope::Opened;
use crate::broker::Room;

const CAPACITY: Room = Room { messages: 10_000, bytes: 16 << 20 };

/// A feed's side of a source. `A` is what the feed needs to acknowledge a message.
pub(in crate::broker) struct Inbox<A>(Arc<Shared<A>>);

struct Shared<A> {
    state: Mutex<State<A>>,
    changed: Notify,
}

struct State<A> {
    letters: VecDeque<Letter<A>>,
    bytes: usize,
    /// How many messages it held when one that must come again was thrown away.
    overflowed_at: Option<usize>,
    has_dropped: bool,
}

pub(super) struct Letter<A> {
    pub(super) opened: Opened,
    pub(super) ack: Option<A>,
}

impl<A> Inbox<A> {
    pub(super) fn new() -> Self {
        let state =
            State { letters: VecDeque::new(), bytes: 0, overflowed_at: None, has_dropped: false };
        Self(Arc::new(Shared { state: Mutex::new(state), changed: Notify::new() }))
    }

    /// Takes a message without waiting. One with no `ack` is gone from the broker already, so an
    /// overflow loses it.
    pub(in crate::broker) fn put(&self, opened: Opened, ack: Option<A>) {
        let mut state = self.0.state.lock();
        let is_full = state.letters.len() >= CAPACITY.messages || state.bytes >= CAPACITY.bytes;
        if ack.is_some() && (is_full || state.overflowed_at.is_some()) {
            state.overflowed_at = state.overflowed_at.or(Some(state.letters.len()));
        } else if !is_full {
            state.bytes += opened.record.message.size();
            state.letters.push_back(Letter { opened, ack });
            self.0.changed.notify_one();
        } else if !std::mem::replace(&mut state.has_dropped, true) {
            tracing::warn!("messages that the broker does not keep are dropped; poll faster");
        }
    }

    pub(super) fn take(&self, mut room: Room) -> Vec<Letter<A>> {
        let (mut state, mut taken) = (self.0.state.lock(), Vec::new());
        while room.is_left()
            && let Some(letter) = state.letters.pop_front()
        {
            let size = letter.opened.record.message.size();
            state.bytes -= size;
            room.take(size);
            taken.push(letter);
        }
        taken
    }

    pub(super) fn overflowed_at(&self) -> Option<usize> {
        self.0.state.lock().overflowed_at
    }

    /// Whether it overflowed, and has given out all that it kept.
    pub(super) fn is_spent(&self) -> bool {
        let state = self.0.state.lock();
        state.overflowed_at.is_some() && state.letters.iter().all(|letter| letter.ack.is_none())
    }

    pub(super) async fn changed(&self) {
        self.0.changed.notified().await;
    }
}

impl<A> Clone for Inbox<A> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}
