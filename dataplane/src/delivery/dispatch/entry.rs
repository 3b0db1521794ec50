//! The dispatcher's state for one message: always a small entry, and its body while memory allows.

use std::{num::NonZeroU64, sync::Arc};

use tokio::time::Instant;

use crate::{
    broker::{Attempts, MessageIdentity, Tag},
    runtime::message::Record,
};

/// The approximate memory overhead of a message.
const OVERHEAD_BYTES: usize = 320;

/// The hash of a key within one partition. Two keys with one hash only wait for each other.
pub(in crate::delivery) type KeyHash = NonZeroU64;

/// All that is kept of a parked message.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    /// Stored in halves, and the tag as two fields, to avoid padding.
    pub(super) identity: [u64; 2],
    pub(super) number: i64,
    pub(super) partition: i32,
    pub(super) failures: u32,
    /// Present under key order.
    pub(super) key: Option<KeyHash>,
    /// The size of its body on arrival.
    pub(super) bytes: u32,
    /// How many of its leases ended together with others, which leaves unclear whose fault it was.
    pub(super) shared_failures: u8,
    /// It is to be dead-lettered, whatever its failure count.
    pub(super) is_rejected: bool,
}

impl Entry {
    pub(super) fn new(
        tag: Tag,
        identity: MessageIdentity,
        key: Option<KeyHash>,
        body: &Body,
    ) -> Self {
        #[expect(clippy::cast_possible_truncation, reason = "each half is kept")]
        let identity = [(identity.0 >> 64) as u64, identity.0 as u64];
        let bytes = body.bytes.try_into().unwrap_or(u32::MAX);
        let Tag { partition, number } = tag;
        let (failures, shared_failures, is_rejected) = (0, 0, false);
        Self { identity, number, partition, failures, key, bytes, shared_failures, is_rejected }
    }

    pub(super) fn tag(&self) -> Tag {
        Tag { partition: self.partition, number: self.number }
    }

    pub(super) fn identity(&self) -> MessageIdentity {
        MessageIdentity(u128::from(self.identity[0]) << 64 | u128::from(self.identity[1]))
    }

    pub(super) fn attempts(&self, due: Option<Instant>) -> Attempts {
        Attempts { failures: self.failures, due }
    }
}

#[derive(Debug)]
pub(super) struct Body {
    pub(super) record: Arc<Record>,
    /// What it counts against the budget.
    pub(super) bytes: usize,
    /// The version of the settings by which it was decoded and filtered; 0 if it has not been.
    pub(super) prepared_by: u32,
    /// Why it last failed.
    pub(super) reason: Option<Arc<str>>,
}

impl Body {
    pub(super) fn new(record: Record) -> Self {
        let bytes = record.size() + OVERHEAD_BYTES;
        Self { record: Arc::new(record), bytes, prepared_by: 0, reason: None }
    }

    /// Counts the record again, after decoding has changed it.
    pub(super) fn recount(&mut self) {
        self.bytes = self.record.size() + OVERHEAD_BYTES;
    }
}

/// A message with its body.
#[derive(Debug)]
pub(super) struct Loaded {
    pub(super) entry: Entry,
    pub(super) body: Body,
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_parked_message_takes_48_bytes() {
        assert_eq!(size_of::<super::Entry>(), 48);
    }
}
