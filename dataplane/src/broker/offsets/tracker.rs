//! Tracks which offsets of one partition are unsettled.

use std::{collections::BTreeMap, ops::Range};

use super::{
    Checkpoint, SourceInfo,
    keys::{self, KeyHash, KeyQueues},
    metadata::{self, Encoder, Metadata},
    runs::{Runs, State},
};
use crate::{broker::Attempts, runtime::message::now_millis};

/// With more runs than this, `weir1:` metadata would exceed a broker's usual limit, and is not
/// tried.
const V1_MAX_RUNS: usize = 1500;

/// The state of one partition. An offset below `read_end` is settled unless `listed`, `behind_key`
/// or `unread_keys` has it.
#[derive(Debug)]
pub(crate) struct OffsetTracker {
    listed: Runs,
    behind_key: KeyQueues,
    /// The keys from restored metadata, until all offsets below `read_end` have been read again.
    unread_keys: BTreeMap<KeyHash, i64>,
    /// The lowest offset in `unread_keys`.
    unread_from: Option<i64>,
    read_end: i64,
    /// The offset after the last one read. It is below `read_end` while restored offsets are being
    /// reread.
    expected: i64,
    encoder: Encoder,
    omitted: i64,
}

impl OffsetTracker {
    pub(crate) fn restore(checkpoint: &Checkpoint) -> Self {
        let start = checkpoint.offset;
        let metadata = metadata::decode(checkpoint)
            .unwrap_or(Metadata { read_end: start, ..Metadata::default() });
        Self {
            listed: metadata.unsettled,
            behind_key: KeyQueues::default(),
            unread_from: metadata.keys.values().copied().min(),
            unread_keys: metadata.keys,
            read_end: metadata.read_end,
            expected: start,
            encoder: Encoder::default(),
            omitted: 0,
        }
    }

    /// The lowest offset that [`OffsetTracker::read`] accepts.
    #[cfg(test)]
    pub(super) fn expected(&self) -> i64 {
        self.expected
    }

    /// No message at or after this offset has ever been read.
    pub(crate) fn read_end(&self) -> i64 {
        self.read_end
    }

    /// The next offset that is worth reading. Those from `expected` up to it are settled.
    pub(crate) fn next_to_read(&self) -> i64 {
        if self.expected >= self.read_end || self.listed.get(self.expected).is_some() {
            return self.expected;
        }
        let listed = self.listed.starting_from(self.expected).next().map(|(run, _)| run.start);
        listed.into_iter().chain(self.first_unread()).fold(self.read_end, i64::min)
    }

    fn first_unread(&self) -> Option<i64> {
        self.unread_from.map(|first| first.max(self.expected))
    }

    /// Records that the log has no message from `expected` up to `offset`. What retention or
    /// compaction has removed could never be settled otherwise.
    pub(crate) fn skip_to(&mut self, offset: i64) {
        if offset > self.expected {
            self.unlist(self.expected..offset);
            self.advance(offset);
        }
    }

    fn advance(&mut self, expected: i64) {
        self.expected = expected;
        if expected >= self.read_end {
            self.read_end = expected;
            if self.unread_from.take().is_some() {
                self.unread_keys.clear();
            }
        }
    }

    /// Records that the message at `offset` was read. `key` is as the broker stores it. Returns the
    /// message's attempts so far, or `None` if it is already settled. Offsets must not decrease.
    pub(crate) fn read(&mut self, offset: i64, key: Option<&[u8]>) -> Option<Attempts> {
        self.skip_to(offset);
        let is_new = offset >= self.read_end;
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

    pub(crate) fn record_attempts(&mut self, offset: i64, attempts: Attempts) {
        if self.take(offset) {
            let due = metadata::round_up(attempts.due_millis(), now_millis(), 0);
            self.list(offset, State { failures: attempts.failures, due });
        }
    }

    /// Records that no later message with `key`, as the broker holds it, is delivered before the
    /// one at `offset`.
    pub(crate) fn record_behind_key(&mut self, offset: i64, key: Option<&[u8]>) {
        if let Some(key) = key
            && self.listed.get(offset) == Some(State::default())
        {
            self.unlist(offset..offset + 1);
            for refused in self.behind_key.insert(keys::hash(key), offset) {
                self.list(refused, State::default());
            }
        }
    }

    /// Removes an offset from the unsettled ones, and returns whether it was one.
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
    pub(crate) fn first_unsettled(&self) -> i64 {
        let behind = self.behind_key.firsts().map(|(_, first)| first);
        behind.chain(self.listed.first()).chain(self.first_unread()).fold(self.read_end, i64::min)
    }

    /// The position to store, with metadata of up to `max_bytes` before base64.
    pub(crate) fn checkpoint(&mut self, source_info: SourceInfo, max_bytes: usize) -> Checkpoint {
        let (span, now) = (self.first_unsettled()..self.read_end, now_millis());
        let (metadata, end) = if let Some(metadata) =
            self.try_encode_v1(source_info, max_bytes, now)
        {
            (metadata, span.end)
        } else {
            let unread = self.unread_keys.iter().map(|(key, at)| (*key, self.expected.max(*at)));
            let mut keys: BTreeMap<_, _> = unread.collect();
            for (key, first) in self.behind_key.firsts() {
                keys.entry(key).and_modify(|at| *at = first.min(*at)).or_insert(first);
            }
            self.encoder.encode(span.clone(), &self.listed, &keys, source_info, max_bytes, now)
        };
        self.omitted = span.end - end;
        Checkpoint { offset: span.start, metadata }
    }

    fn try_encode_v1(&self, source_info: SourceInfo, max_bytes: usize, now: i64) -> Option<String> {
        if self.unread_from.is_some() || self.listed.len() + self.behind_key.len() > V1_MAX_RUNS {
            return None;
        }
        let behind = self.behind_key.offsets().map(|at| (at..at + 1, State::default()));
        let mut runs: Vec<_> = self.listed.starting_from(i64::MIN).chain(behind).collect();
        runs.sort_by_key(|(range, _)| range.start);
        metadata::encode_v1(
            self.first_unsettled()..self.read_end,
            runs,
            source_info,
            max_bytes,
            now,
        )
    }

    /// How many of the newest offsets did not fit in the last checkpoint's metadata.
    pub(crate) fn omitted(&self) -> i64 {
        self.omitted
    }
}
