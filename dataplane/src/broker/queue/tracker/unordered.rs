//! Delivers copies when any replica may get them: without key order, on a shared queue.
//!
//! A replica reads copies only while it has demand. For a copy that is not due, it keeps only the
//! ack handle and the due time. It releases the copy to the broker when it is due, so that it goes
//! to a replica with demand.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    QueueTracker,
    message::{LoadedMessage, Location, Stage},
};
use crate::{
    broker::queue::{DriverDemand, QueueDemand, held_copy::CopyInfo},
    runtime::message::now_millis,
};

/// A message that the session does not take for this long is offered to other replicas.
const UNTAKEN_LIMIT: Duration = Duration::from_secs(5);
/// How long a copy that another source claims is released rather than used, from when it was first
/// seen. It is limited because the other source may have crashed.
const FOREIGN_CLAIM_TIMEOUT: Duration = Duration::from_secs(3);
/// For this first part of that time, it is released at once rather than at the next tick.
const FAST_RELEASE_TIME: Duration = Duration::from_millis(200);
/// A copy that is reread and takes longer than this has gone to another replica.
const REREAD_WAIT: Duration = Duration::from_millis(100);
/// How often due copies are offered to other replicas, by one that has some demand itself.
const SHARING_PAUSE: Duration = Duration::from_secs(1);

/// A copy's due time, its sequence, and a tie-breaker.
type SortKey = (i64, i64, u32);
/// The due time in the [`SortKey`] of a message that has never failed. It is older than all in the
/// queue.
const UNTRIED: i64 = 0;

pub(super) struct Unordered<A> {
    /// What came from the queue.
    pub(super) from_queue: VecDeque<LoadedMessage<A>>,
    /// Copies that are due, and in memory.
    ready: BTreeMap<SortKey, LoadedMessage<A>>,
    /// Copies that are not in memory.
    waiting: BTreeMap<SortKey, A>,
    serial: u32,
    /// How many copies were reread for this source, and until when they are expected.
    expected: Option<(usize, Instant)>,
    /// Until when the queue's messages give way to untried copies that were reread.
    yields_until: Option<Instant>,
    /// When each copy that another source claims was first seen.
    claims: HashMap<u64, Instant>,
    /// Copies that another source claims, to be released at the next tick.
    to_release: Vec<A>,
    /// Whether the session's last message was a copy.
    gave_copy: bool,
    shared: Instant,
}

impl<A> Default for Unordered<A> {
    fn default() -> Self {
        let (
            from_queue,
            ready,
            waiting,
            serial,
            expected,
            yields_until,
            claims,
            to_release,
            gave_copy,
        ) = Default::default();
        let shared = Instant::now();
        Self {
            from_queue,
            ready,
            waiting,
            serial,
            expected,
            yields_until,
            claims,
            to_release,
            gave_copy,
            shared,
        }
    }
}

impl<A> Unordered<A> {
    fn sort_key(&mut self, sequence: i64, message: &LoadedMessage<A>) -> SortKey {
        let due = match message.attempts.due_millis() {
            0 if message.attempts.failures == 0 => UNTRIED,
            0 => now_millis(),
            due => due,
        };
        self.serial = self.serial.wrapping_add(1);
        (due, sequence, self.serial)
    }

    pub(super) fn remember(&mut self, sequence: i64, message: LoadedMessage<A>) {
        let sort_key = self.sort_key(sequence, &message);
        self.remember_at(sort_key, message);
    }

    fn remember_at(&mut self, sort_key: SortKey, message: LoadedMessage<A>) {
        if let Location::Holding { ack: Some(ack), .. } = message.location {
            self.waiting.insert(sort_key, ack);
        }
    }

    pub(super) fn take_acks(&mut self) -> impl Iterator<Item = A> + use<A> {
        std::mem::take(&mut self.waiting).into_values()
    }

    /// Takes up to `limit` of the copies that are due, for rereading.
    fn take_due(&mut self, limit: usize) -> Vec<A> {
        let (now, mut due) = (now_millis(), Vec::new());
        while due.len() < limit
            && let Some(first) = self.waiting.first_entry().filter(|first| first.key().0 <= now)
        {
            if first.key().0 == UNTRIED {
                self.yields_until = Some(Instant::now() + REREAD_WAIT);
            }
            due.push(first.remove());
        }
        due
    }

    /// Whether a copy that must come before the queue's messages is not in memory.
    fn awaits_untried(&self) -> bool {
        self.waiting.first_key_value().is_some_and(|(sort_key, _)| sort_key.0 == UNTRIED)
            || self.yields_until.is_some_and(|until| Instant::now() < until)
    }
}

impl<A> QueueTracker<A> {
    pub(super) fn put_unordered(&mut self, info: &CopyInfo, message: LoadedMessage<A>) {
        let copies = &mut self.unordered;
        if info.claimed_until > now_millis() {
            let seen = copies.claims.entry(info.copy).or_insert_with(Instant::now).elapsed();
            if seen < FOREIGN_CLAIM_TIMEOUT {
                let to = if seen < FAST_RELEASE_TIME {
                    &mut self.rereads
                } else {
                    &mut copies.to_release
                };
                if let Location::Holding { ack, .. } = message.location {
                    to.extend(ack);
                }
                return;
            }
        }
        let sort_key = copies.sort_key(info.sequence, &message);
        if !message.is_due() {
            return copies.remember_at(sort_key, message);
        }
        copies.expected = copies.expected.and_then(|(n, until)| (n > 1).then(|| (n - 1, until)));
        let is_next = copies
            .waiting
            .first_key_value()
            .is_none_or(|(first, _)| sort_key.0 != UNTRIED || sort_key < *first);
        if is_next && copies.ready.len() < 2 * self.flow.recent_demand() {
            copies.ready.insert(sort_key, message);
        } else {
            copies.remember_at(sort_key, message);
        }
    }

    /// Untried copies come first. Retries and the queue's messages alternate.
    pub(super) fn next_unordered(&mut self) -> Option<i64> {
        let copies = &mut self.unordered;
        let has_from_queue = !copies.from_queue.is_empty() && !copies.awaits_untried();
        let first = copies.ready.first_key_value();
        let gives_copy = first.is_some_and(|(sort_key, _)| {
            sort_key.0 == UNTRIED || !has_from_queue || !copies.gave_copy
        });
        let message = if gives_copy {
            copies.ready.pop_first()?.1
        } else {
            copies.from_queue.pop_front_if(|_| has_from_queue)?
        };
        copies.gave_copy = gives_copy;
        Some(self.admit(message))
    }

    /// Moves the first `count` of the queue's messages that the session has not taken.
    pub(super) fn requeue_from_queue(&mut self, count: usize) {
        let count = count.min(self.unordered.from_queue.len());
        for message in self.unordered.from_queue.drain(..count).collect::<Vec<_>>() {
            self.admit_requeued(message);
        }
    }

    pub(super) fn demand_unordered(&mut self) -> DriverDemand {
        let recent_demand = if self.is_closing { 0 } else { self.flow.recent_demand() };
        let copies = &mut self.unordered;
        let expected = copies.expected.filter(|(_, until)| Instant::now() < *until);
        let expected = expected.map_or(0, |(count, _)| count);
        let due = copies.take_due(recent_demand.saturating_sub(copies.ready.len() + expected));
        if !due.is_empty() {
            copies.expected = Some((expected + due.len(), Instant::now() + REREAD_WAIT));
            self.rereads.extend(due);
        }
        let (page, expects_own) = (self.flow.page(), self.writes.expects_copies());
        let more = if expects_own || copies.ready.len() < recent_demand { page } else { 0 };
        let limit = if expects_own || recent_demand > 0 { page } else { 0 };
        // Even while copies use all the capacity, the queue's messages must get their share.
        let wanted =
            self.flow.wanted().max(if copies.gave_copy { recent_demand.div_ceil(2) } else { 0 });
        DriverDemand {
            messages: self.flow.queue_demand(wanted, copies.from_queue.len() + self.writes.count()),
            copies: QueueDemand { more, limit, is_over_budget: false },
        }
    }

    pub(super) fn tick_unordered(&mut self) {
        let (now, is_idle) = (Instant::now(), self.flow.recent_demand() == 0);
        if self.config.has_holding_place {
            let limit = self.renewal_age().map_or(UNTAKEN_LIMIT, |age| age.min(UNTAKEN_LIMIT));
            let untaken =
                self.unordered.from_queue.iter().take_while(|m| now - m.since > limit).count();
            self.requeue_from_queue(untaken);
        }
        // Messages that could not be moved are delivered from memory once they are due.
        let is_back = |m: &LoadedMessage<A>| m.stage == Stage::Requeued && m.is_stuck && m.is_due();
        let back = self.loaded.extract_if(.., |_, message| !is_idle && is_back(message));
        let copies = &mut self.unordered;
        for (number, message) in back.collect::<Vec<_>>() {
            let message = LoadedMessage { stage: Stage::Queued, is_stuck: false, ..message };
            if matches!(message.location, Location::Holding { ack: None, .. }) {
                self.loaded.insert(
                    number,
                    LoadedMessage { stage: Stage::Requeued, is_stuck: true, ..message },
                );
            } else if message.attempts.failures == 0 {
                let place = copies.from_queue.partition_point(|other| other.since <= message.since);
                copies.from_queue.insert(place, message);
            } else {
                copies.from_queue.push_back(message);
            }
        }
        self.rereads.append(&mut copies.to_release);
        copies.claims.retain(|_, seen| now - *seen < 20 * FOREIGN_CLAIM_TIMEOUT);
        if is_idle {
            for (sort_key, message) in std::mem::take(&mut copies.ready) {
                copies.remember_at(sort_key, message);
            }
        }
        // Released copies would be redelivered ahead of those that this source is waiting for.
        if (is_idle || now - copies.shared > SHARING_PAUSE) && !self.writes.expects_copies() {
            copies.shared = now;
            self.rereads.extend(copies.take_due(usize::MAX));
        }
    }
}
