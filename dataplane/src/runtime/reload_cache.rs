//! Carries state across configuration reloads: rate limits, circuit breakers, keys and connections.

use std::{
    any::{Any, TypeId},
    collections::HashMap,
    sync::{Arc, Weak},
};

use serde::Serialize;

/// Finds the objects that the previous configuration created. It holds only weak references.
#[derive(Default)]
pub(crate) struct ReloadCache(HashMap<(TypeId, blake3::Hash), Weak<dyn Any + Send + Sync>>);

impl ReloadCache {
    /// The `T` in use under `key`, or else a new one. The key must include everything that `make`
    /// reads.
    pub(crate) fn get<T: Any + Send + Sync>(
        &mut self,
        key: impl Serialize,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let key = (TypeId::of::<T>(), blake3::hash(&serde_json::to_vec(&key).unwrap_or_default()));
        let found = self.0.get(&key).and_then(Weak::upgrade).and_then(|any| any.downcast().ok());
        found.unwrap_or_else(|| {
            let created = Arc::new(make());
            self.0.insert(key, Arc::downgrade(&created) as Weak<T>);
            created
        })
    }

    /// Forgets what is no longer in use.
    pub(crate) fn sweep(&mut self) {
        self.0.retain(|_, entry| entry.strong_count() > 0);
    }
}
