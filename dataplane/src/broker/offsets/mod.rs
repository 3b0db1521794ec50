//! Turns acknowledgements in any order into a position in a log.
//!
//! A [`Checkpoint`]'s offset is that of the oldest unsettled message, so no commit passes one. Its
//! metadata holds the state of later messages, so that settled ones are not redelivered, failures
//! stay counted and delays are kept. Truncated, lost or unknown metadata causes redeliveries, never
//! a loss.

mod in_memory;
mod keys;
mod metadata;
mod runs;
#[cfg(test)]
mod tests;
mod tracker;

use std::ops::Range;

pub(crate) use self::{
    in_memory::{GroupOffsets, MemoryOffsets},
    tracker::OffsetTracker,
};

/// A consumer's position in one partition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    pub(crate) offset: i64,
    pub(crate) metadata: String,
}

impl Checkpoint {
    pub(crate) fn at(offset: i64) -> Self {
        Self { offset, metadata: String::new() }
    }

    /// Whether it has metadata that another client wrote.
    pub(crate) fn has_foreign_metadata(&self) -> bool {
        !self.metadata.is_empty() && !metadata::is_own(&self.metadata)
    }

    /// The [`SourceInfo`] in the metadata.
    pub(crate) fn source_info(&self) -> SourceInfo {
        metadata::decode(self).map(|metadata| metadata.source_info).unwrap_or_default()
    }
}

/// What a source stores in the metadata for its own use. Zero means none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SourceInfo {
    /// The topic's id, which distinguishes it from an earlier topic of the same name.
    pub(crate) topic: u32,
    /// The hold marker: the writer still has leases in the partition. It changes the number to show
    /// that it is alive.
    pub(crate) hold: u32,
}

/// Logs that the unsettled messages among `offsets` are no longer in the log.
pub(crate) fn warn_skipped_offsets(topic: &str, group: &str, partition: i32, offsets: Range<i64>) {
    tracing::warn!(
        topic,
        group,
        partition,
        id = %format_args!("{}..{}", offsets.start, offsets.end - 1),
        "skipped a range of offsets whose messages expired before they were consumed; \
         raise the Topic's retention, or consume sooner"
    );
}
