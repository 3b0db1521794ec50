//! Tracks the offsets that wait behind an earlier message with the same key.
//!
//! No later message with such a key is settled first. So the commit metadata need not list them: it
//! stores the key and the first offset, however many follow.

use std::collections::{BTreeMap, VecDeque};

/// How many keys the metadata stores. The offsets of other keys are listed one by one.
pub(super) const MAX_KEYS: usize = 128;
/// Listing fewer offsets than this takes less space than storing their key.
const WORTH_NAMING: usize = 4;

/// A key as the metadata stores it. This is part of the stored format.
pub(super) type KeyHash = [u8; 8];

pub(super) fn hash(key: &[u8]) -> KeyHash {
    blake3::hash(key).as_bytes().first_chunk().copied().unwrap_or_default()
}

/// The waiting offsets of each key, in order. No queue is empty.
#[derive(Debug, Default)]
pub(super) struct KeyQueues {
    queues: BTreeMap<KeyHash, VecDeque<i64>>,
    refusals: usize,
}

impl KeyQueues {
    pub(super) fn len(&self) -> usize {
        self.queues.values().map(VecDeque::len).sum()
    }

    pub(super) fn offsets(&self) -> impl Iterator<Item = i64> {
        self.queues.values().flatten().copied()
    }

    /// Each key with its first offset.
    pub(super) fn firsts(&self) -> impl Iterator<Item = (KeyHash, i64)> {
        self.queues.iter().filter_map(|(key, queue)| Some((*key, *queue.front()?)))
    }

    /// Adds `offset`. Returns the offsets that do not fit, which may include `offset` itself.
    pub(super) fn insert(&mut self, key: KeyHash, offset: i64) -> Vec<i64> {
        if self.queues.len() < MAX_KEYS || self.queues.contains_key(&key) {
            let queue = self.queues.entry(key).or_default();
            queue.insert(queue.partition_point(|other| *other < offset), offset);
            return Vec::new();
        }
        let mut refused = vec![offset];
        self.refusals += 1;
        if self.refusals.is_multiple_of(MAX_KEYS) {
            let short = self.queues.extract_if(.., |_, queue| queue.len() < WORTH_NAMING);
            refused.extend(short.flat_map(|(_, queue)| queue));
        }
        refused
    }

    /// Removes `offset` and the earlier offsets of its key, and returns the earlier ones. Returns
    /// `None` if `offset` is not here.
    pub(super) fn remove(&mut self, offset: i64) -> Option<Vec<i64>> {
        let at_front = self.firsts().find(|(_, first)| *first == offset).map(|(key, _)| (key, 0));
        let (key, index) = at_front.or_else(|| {
            let mut queues = self.queues.iter();
            queues.find_map(|(key, queue)| Some((*key, queue.binary_search(&offset).ok()?)))
        })?;
        let queue = self.queues.get_mut(&key)?;
        let earlier = queue.drain(..index).collect();
        queue.pop_front();
        if queue.is_empty() {
            self.queues.remove(&key);
        }
        Some(earlier)
    }
}
