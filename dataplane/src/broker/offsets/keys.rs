//! Messages that wait behind an earlier one with their key.
//!
//! No later message of such a key is settled first. So a note need not list them: it names the key
//! and the first of them, however many follow.

use std::collections::{BTreeMap, VecDeque};

/// How many keys a note names. The messages of other keys are listed.
pub(super) const MAX_KEYS: usize = 128;
/// Listing fewer messages than this takes less room than naming their key.
const WORTH_NAMING: usize = 4;

/// What a note calls a key. This is part of the stored format.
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

    /// Adds `offset`, and gives the offsets that it has no room for, which may be that one.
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

    /// Removes `offset` and the earlier ones of its key, and gives those, if it is here.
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
