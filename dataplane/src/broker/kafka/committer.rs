//! Sends a group member's commits, one at a time and in order.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use rdkafka::error::RDKafkaErrorCode as Code;
use tokio::time::Instant;

use super::member::{GroupMember, failed};
use crate::{broker::offsets::Checkpoint, runtime::error::Result};

/// In base64, this stays within the 4,096 characters that Kafka takes by default.
const MAX_METADATA_BYTES: usize = 3000;

/// One partition's part of a commit. Its times are those of the member's logical clock.
pub(super) struct Entry {
    pub(super) partition: i32,
    pub(super) changed_at: u64,
    /// When the partition was revoked, unless it is owned.
    pub(super) revoked_at: Option<u64>,
    pub(super) position: Checkpoint,
}

pub(super) struct Committer {
    /// Lets one commit through at a time.
    sending: Mutex<()>,
    /// The clock and the time at the start of the last commit that succeeded.
    confirmed: Mutex<(u64, Option<Instant>)>,
    /// The revoked partitions in which a new owner has committed, each with its `revoked_at`.
    taken_over: Mutex<Vec<(i32, u64)>>,
    metadata_bytes: AtomicUsize,
}

impl Committer {
    pub(super) fn new() -> Self {
        let (sending, confirmed, taken_over) = Default::default();
        Self { sending, confirmed, taken_over, metadata_bytes: MAX_METADATA_BYTES.into() }
    }

    /// The clock up to which all changes are committed.
    pub(super) fn covered(&self) -> u64 {
        self.confirmed.lock().0
    }

    pub(super) fn last_commit_age(&self) -> Option<Duration> {
        self.confirmed.lock().1.map(|at| at.elapsed())
    }

    /// How much metadata Kafka is believed to take, before base64.
    pub(super) fn metadata_bytes(&self) -> usize {
        self.metadata_bytes.load(Relaxed)
    }

    pub(super) fn confirm(&self, clock: u64, started: Instant) {
        *self.confirmed.lock() = (clock, Some(started));
    }

    pub(super) fn drain_taken_over(&self) -> Vec<(i32, u64)> {
        std::mem::take(&mut self.taken_over.lock())
    }

    /// Blocks the thread.
    pub(super) fn send(
        &self,
        member: &GroupMember,
        mut entries: Vec<Entry>,
        clock: u64,
        started: Instant,
    ) -> Result<()> {
        let _alone = self.sending.lock();
        // Skip entries that another commit has covered meanwhile. They would overwrite that commit,
        // or the next owner's.
        let covered = self.covered();
        entries.retain(|entry| entry.changed_at > covered);
        self.skip_taken_over(member, &mut entries, covered)?;
        if entries.is_empty() {
            return Ok(());
        }
        let due: Vec<_> = entries.into_iter().map(|it| (it.partition, it.position)).collect();
        member.commit(&due).map_err(|error| {
            if error.rdkafka_error_code() == Some(Code::OffsetMetadataTooLarge) {
                self.metadata_bytes.store(self.metadata_bytes() / 2, Relaxed);
            }
            failed("storing the group's position", &error)
        })?;
        self.confirm(clock, started);
        Ok(())
    }

    /// Leaves out the revoked partitions whose hold marker was stored and is no longer there.
    fn skip_taken_over(
        &self,
        member: &GroupMember,
        entries: &mut Vec<Entry>,
        covered: u64,
    ) -> Result<()> {
        let marked_at = |entry: &Entry| entry.revoked_at.filter(|at| *at <= covered);
        let marked = entries.iter().filter(|entry| marked_at(entry).is_some());
        let marked: Vec<_> = marked.map(|entry| entry.partition).collect();
        if marked.is_empty() {
            return Ok(());
        }
        let stored = member.committed(&marked)?;
        let mut taken_over = self.taken_over.lock();
        entries.retain(|entry| {
            let is_unmarked = |at: &Checkpoint| at.source_info().hold == 0;
            let taken =
                marked_at(entry).filter(|_| stored.get(&entry.partition).is_some_and(is_unmarked));
            taken_over.extend(taken.map(|revoked_at| (entry.partition, revoked_at)));
            taken.is_none()
        });
        Ok(())
    }
}
