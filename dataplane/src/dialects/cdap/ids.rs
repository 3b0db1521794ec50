//! CDAP message ids. They are derived from the log alone, so every message has one, whoever wrote
//! it.
//!
//! An id's time is the highest timestamp up to its message, and its sequence counts the records
//! since the first one with that time. So ids grow with offsets even if clocks go backwards. A
//! broker that seeks to that time finds that same first record, so a reader that seeks assigns the
//! same ids as one that read from the start. Clients store ids, so this can never change.

use crate::runtime::error::{ErrorKind, Result};

/// A time in 8 bytes and a sequence in 2. Once the sequence is at its maximum, the next 8 bytes
/// continue it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MessageId([u8; 20]);

impl MessageId {
    /// The smallest id of a message published at `time` or later.
    pub(super) fn first_at(time: i64) -> Self {
        Self::new(time, 0)
    }

    fn new(time: i64, place: u64) -> Self {
        let sequence = u16::try_from(place).unwrap_or(u16::MAX);
        let mut id = [0; 20];
        id[..8].copy_from_slice(&time.max(0).to_be_bytes());
        id[8..10].copy_from_slice(&sequence.to_be_bytes());
        id[10..18].copy_from_slice(&(place - u64::from(sequence)).to_be_bytes());
        Self(id)
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        bytes.try_into().map(Self).map_err(|_| {
            ErrorKind::BadInput.because("a message's id has 20 bytes; give one from a poll")
        })
    }

    pub(super) fn time(self) -> i64 {
        let time = self.0.first_chunk().map_or(0, |time| u64::from_be_bytes(*time));
        time.try_into().unwrap_or(i64::MAX)
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Assigns ids to records, starting at some time. It must see every record, including notes.
#[derive(Default)]
pub(super) struct Numbering {
    /// The latest time so far, and the offset of the first record that had it.
    latest: Option<(i64, i64)>,
}

impl Numbering {
    pub(super) fn next(&mut self, offset: i64, time: i64) -> MessageId {
        let earlier = self.latest.filter(|(latest, _)| *latest >= time);
        let (time, first) = *self.latest.insert(earlier.unwrap_or((time, offset)));
        MessageId::new(time, offset.abs_diff(first))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(log: &[(i64, i64)]) -> Vec<MessageId> {
        let mut numbering = Numbering::default();
        log.iter().map(|(offset, time)| numbering.next(*offset, *time)).collect()
    }

    #[test]
    fn ids_grow_and_agree_from_every_start_whatever_the_clocks_did() {
        let mut random = fastrand::Rng::with_seed(8);
        // Gaps in the offsets take sequences past their two bytes.
        let log: Vec<_> = (0..500).map(|n| (n * 20_000, n / 10 + random.i64(1..6))).collect();
        let all = ids(&log);
        assert!(all.is_sorted_by(|a, b| a < b));
        for id in &all {
            let found = log.iter().position(|(_, time)| *time >= id.time()).unwrap();
            assert_eq!(ids(&log[found..]), all[found..]);
            assert!(all[found] <= *id);
        }
    }
}
