//! What is unsettled in one partition.

use std::{collections::BTreeMap, ops::Range};

use super::{
    Checkpoint, Stamp,
    keys::{self, KeyHash, KeyQueues},
    note::{self, Encoder, Note},
    runs::{Runs, State},
};
use crate::{broker::Attempts, runtime::message::now_millis};

/// With more runs than this, a `weir1:` note would not fit on Kafka, and is not tried.
const FIRST_FORMAT_RUNS: usize = 1500;

/// The state of one partition. An offset below `known` is settled unless `listed`, `behind_key` or
/// `unread_keys` has it.
#[derive(Debug)]
pub(crate) struct Tracker {
    listed: Runs,
    behind_key: KeyQueues,
    /// The keys of a restored note, until all below `known` has been read again.
    unread_keys: BTreeMap<KeyHash, i64>,
    /// The lowest offset in `unread_keys`.
    unread_from: Option<i64>,
    known: i64,
    /// The offset after the last that was read. It lags `known` while a restored note is worked
    /// through.
    expected: i64,
    encoder: Encoder,
    left_out: i64,
}

impl Tracker {
    pub(crate) fn restore(checkpoint: &Checkpoint) -> Self {
        let start = checkpoint.offset;
        let note = note::decode(checkpoint).unwrap_or(Note { known: start, ..Note::default() });
        Self {
            listed: note.unsettled,
            behind_key: KeyQueues::default(),
            unread_from: note.keys.values().copied().min(),
            unread_keys: note.keys,
            known: note.known,
            expected: start,
            encoder: Encoder::default(),
            left_out: 0,
        }
    }

    /// The lowest offset that [`Tracker::read`] takes.
    #[cfg(test)]
    pub(super) fn expected(&self) -> i64 {
        self.expected
    }

    /// The offset from which on no message has ever been read.
    pub(crate) fn known(&self) -> i64 {
        self.known
    }

    /// The next offset that is worth reading. Those from `expected` up to it are settled.
    pub(crate) fn wanted(&self) -> i64 {
        if self.expected >= self.known || self.listed.get(self.expected).is_some() {
            return self.expected;
        }
        let listed = self.listed.starting_from(self.expected).next().map(|(run, _)| run.start);
        listed.into_iter().chain(self.first_unread()).fold(self.known, i64::min)
    }

    fn first_unread(&self) -> Option<i64> {
        self.unread_from.map(|first| first.max(self.expected))
    }

    /// Notes that the log has no message from `expected` up to `offset`. What retention or
    /// compaction has removed could never be settled otherwise.
    pub(crate) fn skip_to(&mut self, offset: i64) {
        if offset > self.expected {
            self.unlist(self.expected..offset);
            self.advance(offset);
        }
    }

    fn advance(&mut self, expected: i64) {
        self.expected = expected;
        if expected >= self.known {
            self.known = expected;
            if self.unread_from.take().is_some() {
                self.unread_keys.clear();
            }
        }
    }

    /// Notes that the message at `offset` was read, with `key` as the broker holds it. It gives the
    /// message's attempts so far, or nothing if it is settled already. Offsets must not go back.
    pub(crate) fn read(&mut self, offset: i64, key: Option<&[u8]>) -> Option<Attempts> {
        self.skip_to(offset);
        let is_new = offset >= self.known;
        let mut state = if is_new { None } else { self.listed.get(offset) };
        if is_new || (state.is_none() && self.is_behind_unread_key(offset, key)) {
            self.list(offset, *state.insert(State::default()));
        }
        self.advance(offset.saturating_add(1));
        state.map(|State { failures, due }| Attempts::stored(failures, due))
    }

    fn is_behind_unread_key(&self, offset: i64, key: Option<&[u8]>) -> bool {
        let key = key.filter(|_| !self.unread_keys.is_empty());
        key.and_then(|key| self.unread_keys.get(&keys::hash(key))).is_some_and(|at| *at <= offset)
    }

    pub(crate) fn settle(&mut self, offset: i64) {
        self.take(offset);
    }

    pub(crate) fn note_attempts(&mut self, offset: i64, attempts: Attempts) {
        if self.take(offset) {
            let due = note::round_up(attempts.due_millis(), now_millis(), 0);
            self.list(offset, State { failures: attempts.failures, due });
        }
    }

    /// Notes that no later message with `key`, as the broker holds it, is delivered before the one
    /// at `offset`.
    pub(crate) fn note_behind_key(&mut self, offset: i64, key: Option<&[u8]>) {
        if let Some(key) = key
            && self.listed.get(offset) == Some(State::default())
        {
            self.unlist(offset..offset + 1);
            for refused in self.behind_key.insert(keys::hash(key), offset) {
                self.list(refused, State::default());
            }
        }
    }

    /// Removes an offset from the unsettled ones, and tells whether it was one.
    fn take(&mut self, offset: i64) -> bool {
        if self.unlist(offset..offset.saturating_add(1)) {
            return true;
        }
        let Some(earlier) = self.behind_key.remove(offset) else { return false };
        for offset in earlier {
            self.list(offset, State::default());
        }
        true
    }

    fn list(&mut self, offset: i64, state: State) {
        let range = offset..offset.saturating_add(1);
        self.encoder.invalidate(&range);
        self.listed.insert(range, state);
    }

    fn unlist(&mut self, range: Range<i64>) -> bool {
        let was_listed = self.listed.remove(range.clone());
        if was_listed {
            self.encoder.invalidate(&range);
        }
        was_listed
    }

    /// The offset below which everything is settled.
    pub(crate) fn floor(&self) -> i64 {
        let behind = self.behind_key.firsts().map(|(_, first)| first);
        behind.chain(self.listed.first()).chain(self.first_unread()).fold(self.known, i64::min)
    }

    /// The position to store, with a note of up to `max_bytes` before base64.
    pub(crate) fn checkpoint(&mut self, stamp: Stamp, max_bytes: usize) -> Checkpoint {
        let (span, now) = (self.floor()..self.known, now_millis());
        let (note, end) = if let Some(note) = self.first_format(stamp, max_bytes, now) {
            (note, span.end)
        } else {
            let unread = self.unread_keys.iter().map(|(key, at)| (*key, self.expected.max(*at)));
            let mut keys: BTreeMap<_, _> = unread.collect();
            for (key, first) in self.behind_key.firsts() {
                keys.entry(key).and_modify(|at| *at = first.min(*at)).or_insert(first);
            }
            self.encoder.encode(span.clone(), &self.listed, &keys, stamp, max_bytes, now)
        };
        self.left_out = span.end - end;
        Checkpoint { offset: span.start, note }
    }

    fn first_format(&self, stamp: Stamp, max_bytes: usize, now: i64) -> Option<String> {
        if self.unread_from.is_some()
            || self.listed.len() + self.behind_key.len() > FIRST_FORMAT_RUNS
        {
            return None;
        }
        let behind = self.behind_key.offsets().map(|at| (at..at + 1, State::default()));
        let mut runs: Vec<_> = self.listed.starting_from(i64::MIN).chain(behind).collect();
        runs.sort_by_key(|(range, _)| range.start);
        note::encode_first(self.floor()..self.known, runs, stamp, max_bytes, now)
    }

    /// How many of the newest offsets the last checkpoint's note had no room for.
    pub(crate) fn left_out(&self) -> i64 {
        self.left_out
    }
}
