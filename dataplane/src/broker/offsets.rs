//! Turns acknowledgements in any order into a position in a log.
//!
//! A [`Checkpoint`]'s offset is that of the oldest unsettled message, so no commit passes one. Its
//! note says what became of the messages after it, so that those do not come again and failures
//! stay counted.
//!
//! The note is a stored format: `weir1:`, then URL-safe base64 of pairs of LEB128 numbers. Each
//! pair is a run of offsets: its length, then 0 if they are settled, or else 1 more than their
//! failures. Whatever follows the last run is unsettled. A note that is cut short, lost or not
//! understood therefore causes repeats, and never a loss.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use parking_lot::Mutex;

const NOTE_PREFIX: &str = "weir1:";
/// Encoded, this stays within the 4,096 characters that Kafka takes by default.
const MAX_NOTE_BYTES: usize = 3000;
/// Far more than Weir ever has in flight. A note that claims more is not Weir's.
const MAX_UNSETTLED: i64 = 100_000;

/// A consumer's position in one partition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    pub(crate) offset: i64,
    pub(crate) note: String,
}

impl Checkpoint {
    pub(crate) fn at(offset: i64) -> Self {
        Self { offset, note: String::new() }
    }
}

/// The state of one partition.
#[derive(Debug)]
pub(crate) struct Tracker {
    /// The failures of each unsettled offset below `known`. All others below it are settled.
    unsettled: BTreeMap<i64, u32>,
    known: i64,
    /// The offset to read next. It lags `known` while a restored note is worked through.
    expected: i64,
}

impl Tracker {
    pub(crate) fn restore(checkpoint: &Checkpoint) -> Self {
        let start = checkpoint.offset;
        let (unsettled, known) = decode(checkpoint).unwrap_or((BTreeMap::new(), start));
        Self { unsettled, known, expected: start }
    }

    pub(crate) fn expected(&self) -> i64 {
        self.expected
    }

    /// Notes that the message at `offset` was read. It gives the message's failures so far, or
    /// nothing if it is settled already. Offsets must not go back.
    pub(crate) fn read(&mut self, offset: i64) -> Option<u32> {
        // What was skipped has been compacted or has expired, and can never be settled otherwise.
        if offset > self.expected {
            self.unsettled.extract_if(self.expected..offset, |_, _| true).for_each(drop);
        }
        self.expected = offset + 1;
        if offset < self.known {
            return self.unsettled.get(&offset).copied();
        }
        self.known = offset + 1;
        self.unsettled.insert(offset, 0);
        Some(0)
    }

    pub(crate) fn settle(&mut self, offset: i64) {
        self.unsettled.remove(&offset);
    }

    pub(crate) fn note_failures(&mut self, offset: i64, failures: u32) {
        if let Some(noted) = self.unsettled.get_mut(&offset) {
            *noted = failures;
        }
    }

    /// Whether a message that was read is still unsettled.
    pub(crate) fn has_in_flight(&self) -> bool {
        self.floor() < self.expected
    }

    /// The offset below which everything is settled.
    pub(crate) fn floor(&self) -> i64 {
        self.unsettled.first_key_value().map_or(self.known, |(offset, _)| *offset)
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        let mut runs: Vec<(u64, u32)> = Vec::new();
        let mut extend = |length: u64, state: u32| match runs.last_mut() {
            _ if length == 0 => {}
            Some(last) if last.1 == state => last.0 += length,
            _ => runs.push((length, state)),
        };
        let mut at = self.floor();
        for (&offset, failures) in &self.unsettled {
            extend(offset.abs_diff(at), 0);
            extend(1, failures.saturating_add(1));
            at = offset + 1;
        }
        extend(self.known.abs_diff(at), 0);
        runs.pop_if(|(_, state)| *state == 1);
        Checkpoint { offset: self.floor(), note: encode(&runs) }
    }
}

fn encode(runs: &[(u64, u32)]) -> String {
    let mut bytes = [0; MAX_NOTE_BYTES];
    let mut length = 0;
    for run in runs {
        let Ok(written) = postcard::to_slice(run, &mut bytes[length..]) else { break };
        length += written.len();
    }
    if length == 0 {
        return String::new();
    }
    format!("{NOTE_PREFIX}{}", URL_SAFE_NO_PAD.encode(&bytes[..length]))
}

fn decode(checkpoint: &Checkpoint) -> Option<(BTreeMap<i64, u32>, i64)> {
    let bytes = URL_SAFE_NO_PAD.decode(checkpoint.note.strip_prefix(NOTE_PREFIX)?).ok()?;
    let mut rest = bytes.as_slice();
    let (mut unsettled, mut at, mut budget) = (BTreeMap::new(), checkpoint.offset, MAX_UNSETTLED);
    while !rest.is_empty() {
        let ((length, state), after) = postcard::take_from_bytes::<(u64, u32)>(rest).ok()?;
        let end = at.checked_add_unsigned(length)?;
        if let Some(failures) = state.checked_sub(1) {
            budget = budget.checked_sub_unsigned(length).filter(|left| *left >= 0)?;
            unsettled.extend((at..end).map(|offset| (offset, failures)));
        }
        (at, rest) = (end, after);
    }
    Some((unsettled, at))
}

/// The positions of consumers that store none, by group and topic, then by partition. They last
/// as long as the connection's settings.
#[derive(Clone, Default)]
pub(crate) struct Volatile(Arc<Mutex<HashMap<(String, String), VolatileGroup>>>);

pub(crate) type VolatileGroup = Arc<Mutex<HashMap<i32, Checkpoint>>>;

impl Volatile {
    /// Where `consumer` keeps its position, unless the broker does.
    pub(crate) fn of(&self, consumer: &weir_crds::sidecar::Consumer) -> Option<VolatileGroup> {
        (consumer.qos == weir_crds::resources::Qos::None).then(|| {
            let key = (consumer.group.clone(), consumer.source.name.clone());
            Arc::clone(self.0.lock().entry(key).or_default())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn having_read(offsets: impl IntoIterator<Item = i64>) -> Tracker {
        let mut tracker = Tracker::restore(&Checkpoint::at(0));
        for offset in offsets {
            assert_eq!(tracker.read(offset), Some(0));
        }
        tracker
    }

    #[test]
    fn acknowledging_in_order_needs_no_note() {
        let mut tracker = having_read(0..10);
        (0..4).for_each(|offset| tracker.settle(offset));
        assert_eq!(tracker.checkpoint(), Checkpoint::at(4));
    }

    #[test]
    fn the_stored_form_of_a_note_does_not_change() {
        let mut tracker = having_read(0..6);
        for offset in [0, 2, 3] {
            tracker.settle(offset);
        }
        tracker.note_failures(1, 2);
        let checkpoint = Checkpoint { offset: 1, note: "weir1:AQMCAA".into() };
        assert_eq!(tracker.checkpoint(), checkpoint);

        let mut restored = Tracker::restore(&checkpoint);
        let again: Vec<_> = (1..6).map(|offset| restored.read(offset)).collect();
        assert_eq!(again, [Some(2), None, None, Some(0), Some(0)]);
    }

    #[test]
    fn a_message_that_the_broker_dropped_does_not_hold_the_position_back() {
        let mut tracker = having_read(0..4);
        (1..4).for_each(|offset| tracker.settle(offset));
        let mut restored = Tracker::restore(&tracker.checkpoint());
        assert_eq!(restored.read(2), None);
        assert_eq!(restored.checkpoint(), Checkpoint::at(4));
    }

    #[test]
    fn a_note_too_long_to_store_only_causes_repeats() {
        let mut tracker = having_read(0..8000);
        (0..8000).filter(|offset| offset % 2 == 1).for_each(|offset| tracker.settle(offset));
        let checkpoint = tracker.checkpoint();
        assert!(checkpoint.note.len() <= 4096);
        let mut restored = Tracker::restore(&checkpoint);
        let again: Vec<_> = (0..8000).filter(|offset| restored.read(*offset).is_some()).collect();
        assert!((0..8000).step_by(2).all(|offset| again.binary_search(&offset).is_ok()));
        assert!(again.len() < 8000);
    }

    #[test]
    fn a_strange_note_is_passed_over() {
        let huge = encode(&[(u64::MAX / 4, 1)]);
        for note in ["made by another client", "weir1:!!", "weir1:gA", "weir2:AQA", &huge] {
            let mut tracker = Tracker::restore(&Checkpoint { offset: 7, note: note.into() });
            assert_eq!((tracker.floor(), tracker.read(7)), (7, Some(0)), "{note}");
        }
    }
}
