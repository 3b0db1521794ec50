//! Which slots of a holding place are in use. It does no I/O.

use std::collections::BTreeSet;

/// The slots `0..count`. Each is free, has a copy, or has not been read yet.
///
/// Numbers are used again, since Mosquitto never forgets the name of a retained message.
pub(super) struct Slots {
    count: u32,
    free: BTreeSet<u32>,
}

impl Slots {
    /// All `count` slots are assumed to be in use until they have been read.
    pub(super) fn new(count: u32) -> Self {
        Self { count, free: BTreeSet::new() }
    }

    pub(super) fn count(&self) -> u32 {
        self.count
    }

    pub(super) fn used(&self) -> usize {
        self.count as usize - self.free.len()
    }

    /// Takes the lowest free slot, or adds one.
    pub(super) fn take(&mut self) -> u32 {
        self.free.pop_first().unwrap_or_else(|| {
            self.count += 1;
            self.count - 1
        })
    }

    pub(super) fn release(&mut self, slot: u32) {
        if slot < self.count {
            self.free.insert(slot);
        }
    }

    /// Removes up to `limit` free slots from the end, and returns them.
    pub(super) fn trim(&mut self, limit: u32) -> std::ops::Range<u32> {
        let before = self.count;
        while before - self.count < limit && self.count > 0 && self.free.remove(&(self.count - 1)) {
            self.count -= 1;
        }
        self.count..before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_slots_that_are_known_to_be_free_are_used_again_or_trimmed() {
        let mut slots = Slots::new(3);
        assert_eq!((slots.take(), slots.trim(9)), (3, 4..4));
        for slot in [3, 0, 2, 7] {
            slots.release(slot);
        }
        assert_eq!((slots.used(), slots.trim(1), slots.trim(9)), (1, 3..4, 2..3));
        assert_eq!([slots.take(), slots.take()], [0, 2]);
    }
}
