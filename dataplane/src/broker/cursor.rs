//! Cursors: the offsets from which a replay starts.

use std::{collections::BTreeMap, fmt, ops::Range, str::FromStr};

use crate::runtime::message::Place;

/// The next offset to read in each partition. It prints as `0:17,1:4`. Parsing also accepts a
/// message id, such as `0-16`, as the offset after that message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cursor(BTreeMap<i32, i64>);

impl Cursor {
    pub(crate) fn offset(&self, partition: i32) -> Option<i64> {
        self.0.get(&partition).copied()
    }

    /// Each partition with its offset, in order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (i32, i64)> {
        self.0.iter().map(|(partition, offset)| (*partition, *offset))
    }

    /// Advances to the offset after `place`. Returns `false` if `place` is not in a log.
    pub(crate) fn advance_past(&mut self, place: &Place) -> bool {
        let Some((partition, offset)) = place.in_log() else { return false };
        let next = self.0.entry(partition).or_default();
        *next = offset.saturating_add(1).max(*next);
        true
    }

    pub(crate) fn is_past(&self, place: &Place) -> bool {
        place.in_log().is_some_and(|(partition, offset)| Some(offset) < self.offset(partition))
    }

    /// Whether it has an offset in the partition of `place`.
    pub(crate) fn covers(&self, place: &Place) -> bool {
        place.in_log().is_some_and(|(partition, _)| self.0.contains_key(&partition))
    }

    /// Removes the partitions that are not in `other`.
    pub(crate) fn retain_partitions_of(&mut self, other: &Self) {
        self.0.retain(|partition, _| other.0.contains_key(partition));
    }

    /// Copies from `other` the partitions that are missing here.
    pub(crate) fn fill_from(&mut self, other: &Self) {
        for (partition, offset) in &other.0 {
            self.0.entry(*partition).or_insert(*offset);
        }
    }
}

impl FromIterator<(i32, i64)> for Cursor {
    fn from_iter<I: IntoIterator<Item = (i32, i64)>>(offsets: I) -> Self {
        Self(offsets.into_iter().collect())
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (partition, offset)) in self.0.iter().enumerate() {
            write!(f, "{}{partition}:{offset}", if index == 0 { "" } else { "," })?;
        }
        Ok(())
    }
}

impl FromStr for Cursor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |part: &str| {
            let (partition, offset) = part.split_once([':', '-'])?;
            let offset =
                i64::from(part.contains('-')).checked_add_unsigned(offset.parse().ok()?)?;
            Some((partition.parse().ok()?, offset))
        };
        let parts = text.split(',').filter(|part| !part.is_empty());
        parts.map(read).collect::<Option<_>>().ok_or_else(|| {
            format!("{text:?} is not a cursor; use one from an earlier response, or a message's id")
        })
    }
}

/// Where a replay begins.
#[derive(Clone, Debug)]
pub(crate) enum Seek {
    /// At the cursor, and at the oldest message of each partition that it does not name.
    From(Cursor),
    /// At the cursor, and at the end of each partition that it does not name.
    Within(Cursor),
    /// At the first message published at this time or later, in Unix milliseconds.
    Since(i64),
}

impl Seek {
    /// The first offset to read in a partition whose offsets are `extent`. `by_time` looks up the
    /// offset for a timestamp.
    pub(super) fn start<E>(
        &self,
        partition: i32,
        extent: Range<i64>,
        by_time: impl FnOnce(i64) -> Result<Option<i64>, E>,
    ) -> Result<i64, E> {
        let offset = match self {
            Self::From(cursor) => cursor.offset(partition).unwrap_or(extent.start),
            Self::Within(cursor) => cursor.offset(partition).unwrap_or(extent.end),
            Self::Since(time) => by_time(*time)?.unwrap_or(extent.end),
        };
        Ok(offset.min(extent.end).max(extent.start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_means_the_offset_after_its_message() {
        assert_eq!("1-4,0:17".parse::<Cursor>().unwrap().to_string(), "0:17,1:5");
    }

    #[test]
    fn malformed_cursors_are_rejected() {
        for text in ["7", "0:", "0:-1", "-1:3", "a:b", "0-9223372036854775807"] {
            assert!(text.parse::<Cursor>().is_err(), "{text}");
        }
    }
}
