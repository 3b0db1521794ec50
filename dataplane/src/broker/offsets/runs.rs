//! A set of offsets with their attempts, kept as ranges.

use std::{collections::BTreeMap, ops::Range};

/// The attempts of a message, as they are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct State {
    pub(super) failures: u32,
    /// In Unix milliseconds, or 0 for none.
    pub(super) due: i64,
}

/// Offsets in a row that have the same state.
pub(super) type Run = (Range<i64>, State);

/// Runs by their first offset. None overlap.
#[derive(Debug, Default)]
pub(super) struct Runs(BTreeMap<i64, Entry>);

/// A run in 16 bytes.
#[derive(Clone, Copy, Debug)]
struct Entry {
    length: u32,
    failures: u32,
    due: i64,
}

impl Entry {
    fn run(self, start: i64) -> Run {
        (start..start + i64::from(self.length), State { failures: self.failures, due: self.due })
    }
}

impl Runs {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn first(&self) -> Option<i64> {
        self.0.first_key_value().map(|(start, _)| *start)
    }

    /// The runs that start at `offset` or later.
    pub(super) fn starting_from(&self, offset: i64) -> impl Iterator<Item = Run> {
        self.0.range(offset..).map(|(start, entry)| entry.run(*start))
    }

    pub(super) fn get(&self, offset: i64) -> Option<State> {
        let (range, state) = self.last_before(offset.saturating_add(1))?;
        range.contains(&offset).then_some(state)
    }

    fn last_before(&self, end: i64) -> Option<Run> {
        self.0.range(..end).next_back().map(|(start, entry)| entry.run(*start))
    }

    /// Adds offsets that are not in the set.
    pub(super) fn insert(&mut self, mut range: Range<i64>, state: State) {
        let joins = |other: &Run, whole: Range<i64>| {
            other.1 == state && whole.end - whole.start <= i64::from(u32::MAX)
        };
        if let Some(before) = self.last_before(range.start)
            && before.0.end == range.start
            && joins(&before, before.0.start..range.end)
        {
            range.start = before.0.start;
        }
        if let Some(after) = self.0.get(&range.end).map(|entry| entry.run(range.end))
            && joins(&after, range.start..after.0.end)
        {
            self.0.remove(&range.end);
            range.end = after.0.end;
        }
        self.put(range, state);
    }

    /// Removes `range`, and returns whether any of it was in the set.
    pub(super) fn remove(&mut self, range: Range<i64>) -> bool {
        let mut found = false;
        while let Some((run, state)) = self.last_before(range.end)
            && run.end > range.start
        {
            found = true;
            self.put(range.end..run.end, state);
            if run.start < range.start {
                self.put(run.start..range.start, state);
            } else {
                self.0.remove(&run.start);
            }
            if run.start <= range.start {
                break;
            }
        }
        found
    }

    fn put(&mut self, range: Range<i64>, State { failures, due }: State) {
        if let Ok(length @ 1..) = u32::try_from(range.end - range.start) {
            self.0.insert(range.start, Entry { length, failures, due });
        }
    }
}
