//! Tracks and commits a group member's offsets.
//!
//! Kafka accepts a commit only from a member of the group, so a successful commit also proves that
//! the member has not been removed. One is therefore sent every few seconds as a heartbeat, even if
//! nothing changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use tokio::{task::spawn_blocking, time::Instant};

use super::{
    committer::{Committer, Entry},
    handover::HOLD_TIMEOUT,
    member::{GroupMember, SESSION_TIMEOUT},
    start_offsets::{OffsetStore, StartPosition},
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
    /// Held partitions in which a new owner has committed. Nothing more is stored for them.
    taken_over: BTreeSet<i32>,
    /// A logical clock of changes and commits, which shows which commit covers which change.
    clock: u64,
    /// The clock of the last ownership change. These are committed without waiting for the session.
    urgent: u64,
    hold: u32,
    committer: Arc<Committer>,
    renewing: Option<BoxFuture<'static, Result<()>>>,
    retry_at: Instant,
}

struct Partition {
    tracker: OffsetTracker,
    changed_at: u64,
    ownership: Ownership,
    /// The clock when it stopped being owned.
    revoked_at: Option<u64>,
    /// The position that it was found at, if that has another client's metadata.
    foreign: Option<Checkpoint>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ownership {
    Owned,
    /// Revoked, but it may still have leases. See [`super::handover`].
    Held,
    /// Only the hold marker remains to be cleared.
    Released,
}

impl Positions {
    pub(super) fn new(member: Arc<GroupMember>, offset_store: OffsetStore) -> Self {
        Self {
            member,
            offset_store,
            topic_id: 0,
            partitions: BTreeMap::new(),
            taken_over: BTreeSet::new(),
            clock: 0,
            urgent: 0,
            hold: fastrand::u32(..),
            committer: Arc::new(Committer::new()),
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
        self.own(partition, at, at.has_foreign_metadata().then(|| at.clone()))
    }

    fn own(&mut self, partition: i32, at: &Checkpoint, foreign: Option<Checkpoint>) -> i64 {
        let (tracker, changed_at) = (OffsetTracker::restore(at), self.record_urgent_change());
        let next_to_read = tracker.next_to_read();
        self.partitions.insert(
            partition,
            Partition {
                tracker,
                changed_at,
                ownership: Ownership::Owned,
                revoked_at: None,
                foreign,
            },
        );
        next_to_read
    }

    pub(super) fn contains(&self, partition: i32) -> bool {
        self.partitions.contains_key(&partition) || self.taken_over.contains(&partition)
    }

    pub(super) fn numbers(&self) -> Vec<i32> {
        self.partitions.keys().chain(&self.taken_over).copied().collect()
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

    /// Owns a held partition again, and returns the first offset to read. One in which another
    /// member has committed meanwhile must be released and started anew.
    pub(super) fn reclaim(&mut self, stored: &StartPosition) -> Option<i64> {
        let partition = stored.partition;
        let held =
            self.partitions.get_mut(&partition).filter(|it| it.ownership == Ownership::Held)?;
        if self.offset_store.is_stored && stored.hold == 0 {
            self.give_up(partition);
            return None;
        }
        let at = held.tracker.checkpoint(SourceInfo::default(), usize::MAX);
        let foreign = held.foreign.take();
        Some(self.own(partition, &at, foreign))
    }

    /// Stops storing anything for a revoked partition.
    fn give_up(&mut self, partition: i32) {
        if self.partitions.remove(&partition).is_some_and(|it| it.ownership == Ownership::Held) {
            self.taken_over.insert(partition);
        }
        if self.partitions.is_empty() {
            self.urgent = 0;
        }
    }

    pub(super) fn release(&mut self, partition: i32) {
        self.taken_over.remove(&partition);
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
        found.revoked_at.get_or_insert(self.clock);
        true
    }

    fn has(&self, ownership: Ownership) -> bool {
        self.partitions.values().any(|partition| partition.ownership == ownership)
    }

    /// Whether every start, hold and release has been committed.
    pub(super) fn is_ownership_committed(&self) -> bool {
        self.committer.covered() >= self.urgent
    }

    /// Whether the group cannot have reassigned this member's partitions without telling it.
    pub(super) fn is_membership_proven(&self) -> bool {
        !self.offset_store.is_stored
            || self.partitions.is_empty()
            || self.committer.last_commit_age().is_some_and(|age| age < MEMBERSHIP_TTL)
    }

    fn are_markers_stale(&self) -> bool {
        self.offset_store.is_stored
            && self.committer.last_commit_age().is_some_and(|age| age >= HOLD_TIMEOUT)
    }

    /// Whether a held partition's new owner may have stopped waiting.
    pub(super) fn has_lost_hold(&self) -> bool {
        self.has(Ownership::Held) && self.are_markers_stale()
    }

    /// Waits until a heartbeat or an ownership change is due, and tries to commit it. Cancel-safe.
    pub(super) async fn renew(&mut self) {
        if self.renewing.is_none() {
            let is_due = !self.is_ownership_committed()
                || self.committer.last_commit_age().is_none_or(|age| age >= RENEW_INTERVAL);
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

    /// Forgets the partitions whose release is complete, or that a new owner has taken over.
    pub(super) fn remove_released(&mut self) {
        for (number, revoked_at) in self.committer.drain_taken_over() {
            if self.partitions.get(&number).is_some_and(|it| it.revoked_at == Some(revoked_at)) {
                self.give_up(number);
            }
        }
        if self.has(Ownership::Released) {
            let (covered, is_stale) = (self.committer.covered(), self.are_markers_stale());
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
            memory.lock().extend(entries.iter().map(|it| (it.partition, it.position.clone())));
        }
        if !self.offset_store.is_stored {
            self.committer.confirm(clock, started);
        } else if !entries.is_empty() {
            let (member, committer) = (Arc::clone(&self.member), Arc::clone(&self.committer));
            let sending = spawn_blocking(move || committer.send(&member, entries, clock, started));
            return async { sending.await? }.boxed();
        }
        std::future::ready(Ok(())).boxed()
    }

    fn entries(&mut self, is_heartbeat: bool) -> Vec<Entry> {
        let (covered, bytes) = (self.committer.covered(), self.committer.metadata_bytes());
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
            entries.push(Entry {
                partition: *number,
                changed_at: partition.changed_at,
                revoked_at: partition.revoked_at,
                position: partition.position(source_info, bytes),
            });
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

impl Partition {
    /// The position to store. Another client's metadata stays until there is something to add.
    fn position(&mut self, source_info: SourceInfo, max_bytes: usize) -> Checkpoint {
        if let Some(foreign) = &self.foreign {
            // A hold marker is needed only where a message may be leased.
            let may_be_leased = self.tracker.read_end() > foreign.offset;
            let bare = self.tracker.checkpoint(SourceInfo::default(), max_bytes);
            if bare == Checkpoint::at(foreign.offset) && (source_info.hold == 0 || !may_be_leased) {
                return foreign.clone();
            }
        }
        self.tracker.checkpoint(source_info, max_bytes)
    }
}
