//! The producer and consumer instances that callers identify by a UUID.

use std::{collections::HashMap, ops::Deref, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;
use weir_crds::{Id, resources::AxualSettings};

use crate::runtime::error::{ErrorKind, Result};

const DEFAULT_MAX: usize = 1000;

/// Instances are kept per Subscription, so one cannot use or crowd out another's.
pub(super) struct Instances<T> {
    idle: Duration,
    max: usize,
    by_owner: Mutex<HashMap<Id, Slots<T>>>,
}

/// Identifies an instance within its Subscription.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Name {
    pub(super) topic: Id,
    pub(super) group: String,
    pub(super) uuid: String,
}

type Slots<T> = HashMap<Name, Arc<Slot<T>>>;

struct Slot<T> {
    instance: T,
    last_used: Mutex<Instant>,
}

/// An instance that a call is using. It becomes idle when the last such call ends.
pub(super) struct InUse<T>(Arc<Slot<T>>);

impl<T> Instances<T> {
    pub(super) fn new(settings: &AxualSettings) -> Self {
        let max = settings.max_instances.and_then(|max| max.try_into().ok());
        let (idle, max) = (settings.idle().get(), max.unwrap_or(DEFAULT_MAX));
        Self { idle, max, by_owner: Mutex::default() }
    }

    /// The instance `name`. If there is none or it has expired, `new` replaces it.
    pub(super) fn get(&self, owner: &Id, name: Name, new: T) -> Result<InUse<T>> {
        let is_live = |slot: &Arc<Slot<T>>| {
            Arc::strong_count(slot) > 1 || slot.last_used.lock().elapsed() < self.idle
        };
        let mut by_owner = self.by_owner.lock();
        let own = by_owner.entry(owner.clone()).or_default();
        if let Some(slot) = own.get(&name).filter(|slot| is_live(slot)) {
            return Ok(InUse(Arc::clone(slot)));
        }
        own.retain(|_, slot| is_live(slot));
        if own.len() >= self.max {
            return Err(ErrorKind::SlowDown.because(format!(
                "the Subscription {owner} has {} UUIDs in use; keep one for many calls, or raise \
                 the ApiEndpoint's axual.maxInstances",
                self.max
            )));
        }
        let slot = Arc::new(Slot { instance: new, last_used: Instant::now().into() });
        own.insert(name, Arc::clone(&slot));
        Ok(InUse(slot))
    }
}

impl<T> Deref for InUse<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.instance
    }
}

impl<T> Drop for InUse<T> {
    fn drop(&mut self) {
        *self.0.last_used.lock() = Instant::now();
    }
}
