//! A member's positions, and committing them.
//!
//! Kafka takes a commit only from a member of the group, so each one also proves that the member
//! has not been expelled. One is therefore made every few seconds, whether or not anything changed.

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
    membership::{Member, SESSION_TIMEOUT, failed},
    starts::Origin,
};
use crate::{
    broker::{
        Cursor,
        offsets::{Checkpoint, Stamp, Tracker},
    },
    runtime::{
        error::{ErrorKind, Result},
        task::finished,
    },
};

/// In base64, this stays within the 4,096 characters that Kafka takes by default.
const MAX_NOTE_BYTES: usize = 3000;
const RENEW_INTERVAL: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// How long after the start of a commit the group cannot have expelled the member, with a margin.
const PROOF_LIFETIME: Duration = SESSION_TIMEOUT.saturating_sub(Duration::from_secs(2));

pub(super) struct Positions {
    member: Arc<Member>,
    origin: Origin,
    pub(super) topic_id: u32,
    partitions: BTreeMap<i32, Partition>,
    /// Counts changes and commits, to tell which commit covers which change.
    clock: u64,
    /// The last change that is committed without being asked for.
    urgent: u64,
    hold: u32,
    shared: Arc<Shared>,
    renewing: Option<BoxFuture<'static, Result<()>>>,
    retry_at: Instant,
}

struct Partition {
    tracker: Tracker,
    changed_at: u64,
    custody: Custody,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Custody {
    Owned,
    /// It has been revoked, and may still have leases. See [`super::handover`].
    Held,
    /// Only the mark remains to be cleared.
    Released,
}

struct Shared {
    /// Lets one commit through at a time.
    sending: Mutex<()>,
    /// The clock and the time at the start of the last commit that succeeded.
    confirmed: Mutex<(u64, Option<Instant>)>,
    note_bytes: AtomicUsize,
}

impl Positions {
    pub(super) fn new(member: Arc<Member>, origin: Origin) -> Self {
        let (sending, confirmed) = Default::default();
        Self {
            member,
            origin,
            topic_id: 0,
            partitions: BTreeMap::new(),
            clock: 0,
            urgent: 0,
            hold: fastrand::u32(..),
            shared: Arc::new(Shared { sending, confirmed, note_bytes: MAX_NOTE_BYTES.into() }),
            renewing: None,
            retry_at: Instant::now(),
        }
    }

    fn tick_urgently(&mut self) -> u64 {
        self.clock += 1;
        self.urgent = self.clock;
        self.clock
    }

    /// Takes `partition` on from `at`, and gives the first offset to read.
    pub(super) fn start(&mut self, partition: i32, at: &Checkpoint) -> i64 {
        let (tracker, changed_at) = (Tracker::restore(at), self.tick_urgently());
        let wanted = tracker.wanted();
        self.partitions
            .insert(partition, Partition { tracker, changed_at, custody: Custody::Owned });
        wanted
    }

    pub(super) fn contains(&self, partition: i32) -> bool {
        self.partitions.contains_key(&partition)
    }

    pub(super) fn numbers(&self) -> Vec<i32> {
        self.partitions.keys().copied().collect()
    }

    /// For what a commit need not cover.
    pub(super) fn tracker(&mut self, partition: i32) -> Option<&mut Tracker> {
        self.partitions.get_mut(&partition).map(|partition| &mut partition.tracker)
    }

    pub(super) fn change(&mut self, partition: i32, change: impl FnOnce(&mut Tracker)) {
        if let Some(partition) = self.partitions.get_mut(&partition) {
            change(&mut partition.tracker);
            self.clock += 1;
            partition.changed_at = self.clock;
        }
    }

    pub(super) fn floors(&self) -> Cursor {
        self.partitions.iter().map(|(number, it)| (*number, it.tracker.floor())).collect()
    }

    /// Marks `partition` as held, and tells whether it was owned.
    pub(super) fn hold(&mut self, partition: i32) -> bool {
        self.pass(partition, Custody::Owned, Custody::Held)
    }

    /// Owns a held partition again, and gives the first offset to read.
    pub(super) fn reclaim(&mut self, partition: i32) -> Option<i64> {
        let held = self.partitions.get_mut(&partition).filter(|it| it.custody == Custody::Held)?;
        let at = held.tracker.checkpoint(Stamp::default(), usize::MAX);
        Some(self.start(partition, &at))
    }

    pub(super) fn release(&mut self, partition: i32) {
        self.pass(partition, Custody::Held, Custody::Released);
    }

    /// Releases all that is held, and tells whether any mark remains to be cleared.
    pub(super) fn release_all(&mut self) -> bool {
        for partition in self.numbers() {
            self.release(partition);
        }
        self.has(Custody::Released)
    }

    fn pass(&mut self, partition: i32, from: Custody, to: Custody) -> bool {
        let found = self.partitions.get_mut(&partition).filter(|it| it.custody == from);
        let Some(found) = found else { return false };
        self.clock += 1;
        (found.custody, found.changed_at, self.urgent) = (to, self.clock, self.clock);
        true
    }

    fn has(&self, custody: Custody) -> bool {
        self.partitions.values().any(|partition| partition.custody == custody)
    }

    /// Whether Kafka knows of every start, hold and release.
    pub(super) fn is_announced(&self) -> bool {
        self.covered() >= self.urgent
    }

    fn covered(&self) -> u64 {
        self.shared.confirmed.lock().0
    }

    fn proof_age(&self) -> Option<Duration> {
        self.shared.confirmed.lock().1.map(|at| at.elapsed())
    }

    /// Whether the group cannot have given its partitions away unasked.
    pub(super) fn is_membership_proven(&self) -> bool {
        !self.origin.is_stored
            || self.partitions.is_empty()
            || self.proof_age().is_some_and(|age| age < PROOF_LIFETIME)
    }

    fn are_marks_stale(&self) -> bool {
        self.origin.is_stored && self.proof_age().is_some_and(|age| age >= HOLD_TIMEOUT)
    }

    /// Whether a held partition's new owner may have stopped waiting.
    pub(super) fn has_lost_hold(&self) -> bool {
        self.has(Custody::Held) && self.are_marks_stale()
    }

    /// Commits when that is due, and ends when it has tried. Cancelling it loses nothing.
    pub(super) async fn renew(&mut self) {
        if self.renewing.is_none() {
            let is_due =
                !self.is_announced() || self.proof_age().is_none_or(|age| age >= RENEW_INTERVAL);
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
    pub(super) fn tidy(&mut self) {
        if self.has(Custody::Released) {
            let (covered, is_stale) = (self.covered(), self.are_marks_stale());
            self.partitions.retain(|_, partition| {
                partition.custody != Custody::Released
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

    fn send(&mut self, must_prove: bool) -> BoxFuture<'static, Result<()>> {
        if self.has_lost_hold() {
            let cause = "a partition has moved to another replica while Kafka could not be reached";
            return std::future::ready(Err(ErrorKind::Unavailable.because(cause))).boxed();
        }
        self.tidy();
        self.clock += 1;
        let (clock, started, entries) = (self.clock, Instant::now(), self.entries(must_prove));
        if let Some(memory) = &self.origin.memory {
            memory.lock().extend(entries.iter().map(|(number, _, at)| (*number, at.clone())));
        }
        if !self.origin.is_stored {
            *self.shared.confirmed.lock() = (clock, Some(started));
        } else if !entries.is_empty() {
            let (member, shared) = (Arc::clone(&self.member), Arc::clone(&self.shared));
            let sending = spawn_blocking(move || shared.send(&member, entries, clock, started));
            return async { sending.await? }.boxed();
        }
        std::future::ready(Ok(())).boxed()
    }

    fn entries(&mut self, must_prove: bool) -> Vec<Entry> {
        let (covered, bytes) = (self.covered(), self.shared.note_bytes.load(Relaxed));
        let bytes = if self.origin.is_stored { bytes } else { usize::MAX };
        self.hold = self.hold.wrapping_add(1).max(1);
        let mut entries = Vec::new();
        for (number, partition) in &mut self.partitions {
            let is_held = partition.custody == Custody::Held;
            if is_held || (must_prove && partition.custody == Custody::Owned && entries.is_empty())
            {
                partition.changed_at = self.clock;
            }
            if partition.changed_at <= covered {
                continue;
            }
            let stamp = Stamp { topic: self.topic_id, hold: if is_held { self.hold } else { 0 } };
            entries.push((
                *number,
                partition.changed_at,
                partition.tracker.checkpoint(stamp, bytes),
            ));
            if let count @ 1.. = partition.tracker.left_out() {
                tracing::warn!(
                    topic = self.member.topic,
                    group = self.member.group,
                    partition = number,
                    count,
                    "too many scattered messages wait for Kafka to store which, so after a pause, \
                     restart or rebalance the newest come again; dead-letter failing messages \
                     sooner, or add partitions"
                );
            }
        }
        entries
    }
}

/// A partition, the clock at its last change, and its position.
type Entry = (i32, u64, Checkpoint);

impl Shared {
    /// It blocks.
    fn send(
        &self,
        member: &Member,
        entries: Vec<Entry>,
        clock: u64,
        started: Instant,
    ) -> Result<()> {
        let _alone = self.sending.lock();
        // What another commit has covered meanwhile must not overwrite that one, or the next owner's.
        let covered = self.confirmed.lock().0;
        let due = entries.into_iter().filter(|(_, changed_at, _)| *changed_at > covered);
        let due: Vec<_> = due.map(|(number, _, at)| (number, at)).collect();
        if due.is_empty() {
            return Ok(());
        }
        member.commit(&due).map_err(|error| {
            if error.rdkafka_error_code() == Some(Code::OffsetMetadataTooLarge) {
                self.note_bytes.store(self.note_bytes.load(Relaxed) / 2, Relaxed);
            }
            failed("storing the group's position", &error)
        })?;
        *self.confirmed.lock() = (clock, Some(started));
        Ok(())
    }
}
