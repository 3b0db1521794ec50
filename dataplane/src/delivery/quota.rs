//! Limits the number of open streams and replays, so that no Subscription can use them all.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use weir_crds::Id;

use crate::runtime::{
    error::{ErrorKind, Result},
    limits::{self, Limits},
};

/// A Subscription gets another permit while it has fewer than this many times the free ones. So it
/// can use at most 75%, and a Subscription with none can always take a free one.
const SHARE: usize = 3;

/// Each replay has a client and a buffer of its own.
pub(super) static REPLAYS: Quota = Quota::new("replays", |limits| limits.max_replays);
static STREAMS: Quota = Quota::new("streams", |limits| limits.max_streams);

pub(super) struct Quota {
    /// What is limited, as named in its `--max-*` flag.
    name: &'static str,
    limit: fn(&Limits) -> usize,
    held: Mutex<BTreeMap<Option<Id>, usize>>,
}

/// One unit of a [`Quota`]. Dropping it frees the unit.
pub(crate) struct Permit {
    quota: &'static Quota,
    holder: Option<Id>,
}

impl Quota {
    const fn new(name: &'static str, limit: fn(&Limits) -> usize) -> Self {
        Self { name, limit, held: Mutex::new(BTreeMap::new()) }
    }

    pub(super) fn take(&'static self, holder: Option<&Id>) -> Result<Permit> {
        let (holder, name, mut held) = (holder.cloned(), self.name, self.held.lock());
        let free = (self.limit)(limits::get()) - held.values().sum::<usize>();
        if held.get(&holder).copied().unwrap_or_default() >= SHARE * free {
            let cause = format!("too many {name} are open; close some, or raise --max-{name}");
            return Err(ErrorKind::SlowDown.because(cause));
        }
        *held.entry(holder.clone()).or_default() += 1;
        Ok(Permit { quota: self, holder })
    }
}

impl Permit {
    /// A permit for an event stream or a WebSocket of `subscription`.
    pub(crate) fn for_stream(subscription: Option<&Id>) -> Result<Self> {
        STREAMS.take(subscription)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut held = self.quota.held.lock();
        if let Some((holder, count @ 2..)) = held.remove_entry(&self.holder) {
            held.insert(holder, count - 1);
        }
    }
}
