//! What one source of a queue leaves to the next in the same process.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;

/// Each holds the counts of a few windows at most, and there is one for each consumer.
const MAX_MEMORIES: usize = 1024;
const MAX_COUNTS: usize = 2000;

/// Tells a message again when it comes back.
pub(super) type Fingerprint = [u8; 16];

/// The [`Memory`] of each group of one connection.
#[derive(Default)]
pub(in crate::broker) struct Memories(Mutex<HashMap<String, Arc<Mutex<Memory>>>>);

#[derive(Default)]
pub(super) struct Memory {
    /// The failures of messages that were given back, oldest first. A broker's own count is of no
    /// use, since it also counts what was only prefetched.
    failures: VecDeque<(Fingerprint, u32)>,
    /// How many messages fitted in the inbox, if it overflowed.
    pub(super) fitted: Option<u16>,
}

impl Memories {
    pub(super) fn of(&self, group: &str) -> Arc<Mutex<Memory>> {
        let mut all = self.0.lock();
        if all.len() >= MAX_MEMORIES {
            all.retain(|_, memory| Arc::strong_count(memory) > 1);
        }
        Arc::clone(all.entry(group.to_owned()).or_default())
    }
}

impl Memory {
    pub(super) fn keep(&mut self, message: Fingerprint, failures: u32) {
        if self.failures.len() == MAX_COUNTS {
            self.failures.pop_front();
        }
        self.failures.push_back((message, failures));
    }

    /// The failures that were kept for `message`, once.
    pub(super) fn take(&mut self, message: Fingerprint) -> u32 {
        let index = self.failures.iter().position(|(known, _)| *known == message);
        index.and_then(|index| self.failures.remove(index)).map_or(0, |(_, failures)| failures)
    }
}
