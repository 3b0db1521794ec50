//! Tracks and commits a group member's offsets.
//!
//! Kafka accepts a commit only from a member of the group, so a successful commit also proves that
//! the member has not been removed. One is therefore sent every few seconds as a heartbeat, even if
//! nothing changed.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use rdkafka::error::RDKafkaErrorCode as Code;
use tokio::{task::spawn_blocking, time::Instant};

use super::{
    handover::HOLD_TIMEOUT,
    member::{GroupMember, SESSION_TIMEOUT, failed},
    start_offsets::OffsetStore,
};
use crate::{
    broker::{
        Cursor,
        offsets::{Checkpoint, OffsetTracker, SourceInfo},
    },
    runtime::{
        error::{ErrorKind, Result},
        task::finished,
    },
};

/// In base64, this stays within the 4,096 characters that Kafka takes by default.
const MAX_METADATA_BYTES: usize = 3000;
const RENEW_INTERVAL: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// For this long after a successful commit started, the group cannot have removed the member. It
/// includes a margin.
const MEMBERSHIP_TTL: Duration = SESSION_TIMEOUT.saturating_sub(Duration::from_secs(2));

pub(super) struct Positions {
    member: Arc<GroupMember>,
    offset_store: OffsetStore,
    pub(super) topic_id: u32,
    partitions: BTreeMap<i32, Partition>,
    /// A logical clock of changes and commits, which shows which commit covers which change.
    clock: u64,
    /// The clock of the last ownership change. These are committed without waiting for the session.
    urgent: u64,
    hold: u32,
    shared: Arc<Shared>,
    renewing: Option<BoxFuture<'static, Result<()>>>,
    retry_at: Instant,
}

struct Partition {
    tracker: OffsetTracker,
    changed_at: u64,
    ownership: Ownership,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ownership {
    Owned,
    /// Revoked, but it may still have leases. See [`super::handover`].
    Held,
    /// Only the hold marker remains to be cleared.
    Released,
}

struct Shared {
    /// Lets one commit through at a time.
    sending: Mutex<()>,
    /// The clock and the time at the start of the last commit that succeeded.
    confirmed: Mutex<(u64, Option<Instant>)>,
    metadata_bytes: AtomicUsize,
}

impl Positions {
    pub(super) fn new(member: Arc<GroupMember>, offset_store: OffsetStore) -> Self {
        let (sending, confirmed) = Default::default();
        Self {
            member,
            offset_store,
            topic_id: 0,
            partitions: BTreeMap::new(),
            clock: 0,
            urgent: 0,
            hold: fastrand::u32(..),
            shared: Arc::new(Shared {
                sending,
                confirmed,
                metadata_bytes: MAX_METADATA_BYTES.into(),
            }),
            renewing: None,
            retry_at: Instant::now(),
        }
    }

    fn record_urgent_change(&mut self) -> u64 {
        self.clock += 1;
        self.urgent = self.clock;
        self.clock
    }

    /// Takes ownership of `partition` at `at`, and returns the first offset to read.
    pub(super) fn start(&mut self, partition: i32, at: &Checkpoint) -> i64 {
        let (tracker, changed_at) = (OffsetTracker::restore(at), self.record_urgent_change());
        let next_to_read = tracker.next_to_read();
        self.partitions
            .insert(partition, Partition { tracker, changed_at, ownership: Ownership::Owned });
        next_to_read
    }

    pub(super) fn contains(&self, partition: i32) -> bool {
        self.partitions.contains_key(&partition)
    }

    pub(super) fn numbers(&self) -> Vec<i32> {
        self.partitions.keys().copied().collect()
    }

    /// For updates that need no commit. Use [`Positions::change`] for the others.
    pub(super) fn tracker(&mut self, partition: i32) -> Option<&mut OffsetTracker> {
        self.partitions.get_mut(&partition).map(|partition| &mut partition.tracker)
    }

    pub(super) fn change(&mut self, partition: i32, change: impl FnOnce(&mut OffsetTracker)) {
        if let Some(partition) = self.partitions.get_mut(&partition) {
            change(&mut partition.tracker);
            self.clock += 1;
            partition.changed_at = self.clock;
        }
    }

    pub(super) fn settled_up_to(&self) -> Cursor {
        self.partitions.iter().map(|(number, it)| (*number, it.tracker.first_unsettled())).collect()
    }

    /// Marks `partition` as held, and returns whether it was owned.
    pub(super) fn hold(&mut self, partition: i32) -> bool {
        self.transition(partition, Ownership::Owned, Ownership::Held)
    }

    /// Owns a held partition again, and returns the first offset to read.
    pub(super) fn reclaim(&mut self, partition: i32) -> Option<i64> {
        let held =
            self.partitions.get_mut(&partition).filter(|it| it.ownership == Ownership::Held)?;
        let at = held.tracker.checkpoint(SourceInfo::default(), usize::MAX);
        Some(self.start(partition, &at))
    }

    pub(super) fn release(&mut self, partition: i32) {
        self.transition(partition, Ownership::Held, Ownership::Released);
    }

    /// Releases all held partitions, and returns whether any hold marker remains to be cleared.
    pub(super) fn release_all(&mut self) -> bool {
        for partition in self.numbers() {
            self.release(partition);
        }
        self.has(Ownership::Released)
    }

    fn transition(&mut self, partition: i32, from: Ownership, to: Ownership) -> bool {
        let found = self.partitions.get_mut(&partition).filter(|it| it.ownership == from);
        let Some(found) = found else { return false };
        self.clock += 1;
        (found.ownership, found.changed_at, self.urgent) = (to, self.clock, self.clock);
        true
    }

    fn has(&self, ownership: Ownership) -> bool {
        self.partitions.values().any(|partition| partition.ownership == ownership)
    }

    /// Whether every start, hold and release has been committed.
    pub(super) fn is_ownership_committed(&self) -> bool {
        self.covered() >= self.urgent
    }

    fn covered(&self) -> u64 {
        self.shared.confirmed.lock().0
    }

    fn last_commit_age(&self) -> Option<Duration> {
        self.shared.confirmed.lock().1.map(|at| at.elapsed())
    }

    /// Whether the group cannot have reassigned this member's partitions without telling it.
    pub(super) fn is_membership_proven(&self) -> bool {
        !self.offset_store.is_stored
            || self.partitions.is_empty()
            || self.last_commit_age().is_some_and(|age| age < MEMBERSHIP_TTL)
    }

    fn are_markers_stale(&self) -> bool {
        self.offset_store.is_stored && self.last_commit_age().is_some_and(|age| age >= HOLD_TIMEOUT)
    }

    /// Whether a held partition's new owner may have stopped waiting.
    pub(super) fn has_lost_hold(&self) -> bool {
        self.has(Ownership::Held) && self.are_markers_stale()
    }

    /// Waits until a heartbeat or an ownership change is due, and tries to commit it. Cancel-safe.
    pub(super) async fn renew(&mut self) {
        if self.renewing.is_none() {
            let is_due = !self.is_ownership_committed()
                || self.last_commit_age().is_none_or(|age| age >= RENEW_INTERVAL);
            if !is_due || self.partitions.is_empty() {
                return std::future::pending().await;
            }
            if self.retry_at > Instant::now() {
                tokio::time::sleep_until(self.retry_at).await;
            }
            self.renewing = Some(self.send(true));
        }
        if let Err(error) = finished(&mut self.renewing).await {
            tracing::debug!("{error}");
            self.retry_at = Instant::now() + RETRY_INTERVAL;
        }
    }

    /// Forgets the partitions whose release is complete.
    pub(super) fn remove_released(&mut self) {
        if self.has(Ownership::Released) {
            let (covered, is_stale) = (self.covered(), self.are_markers_stale());
            self.partitions.retain(|_, partition| {
                partition.ownership != Ownership::Released
                    || (partition.changed_at > covered && !is_stale)
            });
            if self.partitions.is_empty() {
                self.urgent = 0;
            }
        }
    }

    pub(super) fn commit(&mut self) -> BoxFuture<'static, Result<()>> {
        self.send(false)
    }

    fn send(&mut self, is_heartbeat: bool) -> BoxFuture<'static, Result<()>> {
        if self.has_lost_hold() {
            let cause = "a partition has moved to another replica while Kafka could not be reached";
            return std::future::ready(Err(ErrorKind::Unavailable.because(cause))).boxed();
        }
        self.remove_released();
        self.clock += 1;
        let (clock, started, entries) = (self.clock, Instant::now(), self.entries(is_heartbeat));
        if let Some(memory) = &self.offset_store.memory {
            memory.lock().extend(entries.iter().map(|(number, _, at)| (*number, at.clone())));
        }
        if !self.offset_store.is_stored {
            *self.shared.confirmed.lock() = (clock, Some(started));
        } else if !entries.is_empty() {
            let (member, shared) = (Arc::clone(&self.member), Arc::clone(&self.shared));
            let sending = spawn_blocking(move || shared.send(&member, entries, clock, started));
            return async { sending.await? }.boxed();
        }
        std::future::ready(Ok(())).boxed()
    }

    fn entries(&mut self, is_heartbeat: bool) -> Vec<Entry> {
        let (covered, bytes) = (self.covered(), self.shared.metadata_bytes.load(Relaxed));
        let bytes = if self.offset_store.is_stored { bytes } else { usize::MAX };
        self.hold = self.hold.wrapping_add(1).max(1);
        let mut entries = Vec::new();
        for (number, partition) in &mut self.partitions {
            let is_held = partition.ownership == Ownership::Held;
            if is_held
                || (is_heartbeat && partition.ownership == Ownership::Owned && entries.is_empty())
            {
                partition.changed_at = self.clock;
            }
            if partition.changed_at <= covered {
                continue;
            }
            let source_info =
                SourceInfo { topic: self.topic_id, hold: if is_held { self.hold } else { 0 } };
            entries.push((
                *number,
                partition.changed_at,
                partition.tracker.checkpoint(source_info, bytes),
            ));
            if let count @ 1.. = partition.tracker.omitted() {
                tracing::warn!(
                    topic = self.member.topic,
                    group = self.member.group,
                    partition = number,
                    count,
                    "the unsettled offsets do not fit in Kafka's commit metadata, so the newest \
                     messages will be redelivered after a pause, restart or rebalance; dead-letter \
                     failing messages sooner, or add partitions"
                );
            }
        }
        entries
    }
}

/// A partition, the clock at its last change, and its position.
type Entry = (i32, u64, Checkpoint);

impl Shared {
    /// Blocks the thread.
    fn send(
        &self,
        member: &GroupMember,
        entries: Vec<Entry>,
        clock: u64,
        started: Instant,
    ) -> Result<()> {
        let _alone = self.sending.lock();
        // Skip entries that another commit has covered meanwhile. They would overwrite that commit,
        // or the next owner's.
        let covered = self.confirmed.lock().0;
        let due = entries.into_iter().filter(|(_, changed_at, _)| *changed_at > covered);
        let due: Vec<_> = due.map(|(number, _, at)| (number, at)).collect();
        if due.is_empty() {
            return Ok(());
        }
        member.commit(&due).map_err(|error| {
            if error.rdkafka_error_code() == Some(Code::OffsetMetadataTooLarge) {
                self.metadata_bytes.store(self.metadata_bytes.load(Relaxed) / 2, Relaxed);
            }
            failed("storing the group's position", &error)
        })?;
        *self.confirmed.lock() = (clock, Some(started));
        Ok(())
    }
}
