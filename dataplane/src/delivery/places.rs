//! Places for what stays open, shared so that no Subscription can take them all.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use weir_crds::Id;

use crate::runtime::{
    error::{ErrorKind, Result},
    limits::{self, Limits},
};

/// A holder gets another place while it has fewer than so many times those that are free. Alone it
/// gets three quarters, and a newcomer gets one while any is left.
const SHARE: usize = 3;

/// Each replay has a client and a buffer of its own.
pub(super) static REPLAYS: Places = Places::new("replays", |limits| limits.max_replays);
static STREAMS: Places = Places::new("streams", |limits| limits.max_streams);

pub(super) struct Places {
    /// What they are for, as their flag names it.
    name: &'static str,
    limit: fn(&Limits) -> usize,
    held: Mutex<BTreeMap<Option<Id>, usize>>,
}

/// One of the [`Places`], until it is dropped.
pub(crate) struct Seat {
    places: &'static Places,
    holder: Option<Id>,
}

impl Places {
    const fn new(name: &'static str, limit: fn(&Limits) -> usize) -> Self {
        Self { name, limit, held: Mutex::new(BTreeMap::new()) }
    }

    pub(super) fn take(&'static self, holder: Option<&Id>) -> Result<Seat> {
        let (holder, name, mut held) = (holder.cloned(), self.name, self.held.lock());
        let free = (self.limit)(limits::get()) - held.values().sum::<usize>();
        if held.get(&holder).copied().unwrap_or_default() >= SHARE * free {
            let cause = format!("too many {name} are open; close some, or raise --max-{name}");
            return Err(ErrorKind::SlowDown.because(cause));
        }
        *held.entry(holder.clone()).or_default() += 1;
        Ok(Seat { places: self, holder })
    }
}

impl Seat {
    /// One for an event stream or a WebSocket of `subscription`.
    pub(crate) fn for_stream(subscription: Option<&Id>) -> Result<Self> {
        STREAMS.take(subscription)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut held = self.places.held.lock();
        if let Some((holder, count @ 2..)) = held.remove_entry(&self.holder) {
            held.insert(holder, count - 1);
        }
    }
}
