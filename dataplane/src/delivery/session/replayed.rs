//! The offsets that a replay has already sent, which the session settles without delivering them.

use std::{collections::BTreeMap, ops::Range};

use crate::runtime::message::Place;

/// For each partition, a range of offsets that need no delivery.
#[derive(Default)]
pub(in crate::delivery) struct ReplayedRanges(pub(in crate::delivery) BTreeMap<i32, Range<i64>>);

impl ReplayedRanges {
    pub(super) fn covers(&self, place: &Place) -> bool {
        let covers = |(partition, offset)| self.0.get(&partition).map(|it| it.contains(&offset));
        place.in_log().and_then(covers) == Some(true)
    }

    /// Merges ranges that touch. Otherwise the later range replaces the earlier.
    pub(super) fn add(&mut self, later: Self) {
        for (partition, mut new) in later.0 {
            let old = self.0.get(&partition);
            if let Some(old) = old.filter(|old| old.start <= new.end && new.start <= old.end) {
                new = old.start.min(new.start)..old.end.max(new.end);
            }
            self.0.insert(partition, new);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gap_between_two_ranges_is_not_covered() {
        let mut replayed = ReplayedRanges::default();
        let mut add = |range| {
            replayed.add(ReplayedRanges([(0, range)].into()));
            (0..9).filter(|&offset| replayed.covers(&Place::Log { partition: 0, offset })).collect()
        };
        let seen: [Vec<_>; 3] = [add(1..3), add(3..4), add(6..8)];
        assert_eq!(seen, [vec![1, 2], vec![1, 2, 3], vec![6, 7]]);
    }
}
