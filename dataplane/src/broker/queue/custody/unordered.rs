//! The held messages of an entry without key order, which any replica may get.
//!
//! A replica reads copies only while it has demand. It keeps the place and the time of each that is
//! not due, and gives it back to the broker when it is, so that it comes to a replica with demand.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    Custody,
    message::{Loaded, Location, Stage},
};
use crate::{
    broker::queue::{Demand, Wanted, held::Note},
    runtime::message::now_millis,
};

/// A message that the session does not take for this long is offered to other replicas.
const UNTAKEN_LIMIT: Duration = Duration::from_secs(5);
/// For how long a copy that another source claims is passed on, from when it was first seen. The
/// other may have crashed.
const CLAIM_RESPECTED: Duration = Duration::from_secs(3);
/// For how long of that it is passed on at once, and not at the next tick.
const CLAIM_HURRIED: Duration = Duration::from_millis(200);
/// A copy that is reread and takes longer than this has gone to another replica.
const REREAD_WAIT: Duration = Duration::from_millis(100);
/// How often due copies are offered to other replicas, by one that has some demand itself.
const SHARING_PAUSE: Duration = Duration::from_secs(1);

/// When a copy is due, and then its sequence. The last part tells equal ones apart.
type Turn = (i64, i64, u32);
/// The time in the [`Turn`] of a message that has not failed. It is older than all in the queue.
const UNTRIED: i64 = 0;

pub(super) struct Unordered<A> {
    /// What came from the queue.
    pub(super) fresh: VecDeque<Loaded<A>>,
    /// Copies that are due, and in memory.
    ready: BTreeMap<Turn, Loaded<A>>,
    /// Copies that are not in memory.
    waiting: BTreeMap<Turn, A>,
    serial: u32,
    /// How many copies were reread for this source, and until when they are expected.
    expected: Option<(usize, Instant)>,
    /// Until when the queue's messages give way to untried copies that were reread.
    yields_until: Option<Instant>,
    /// When each copy that another source claims was first seen.
    claims: HashMap<u64, Instant>,
    /// Such copies, until the next tick.
    passing: Vec<A>,
    /// Whether the session's last message was a copy.
    gave_copy: bool,
    shared: Instant,
}

impl<A> Default for Unordered<A> {
    fn default() -> Self {
        let (fresh, ready, waiting, serial, expected, yields_until, claims, passing, gave_copy) =
            Default::default();
        let shared = Instant::now();
        Self {
            fresh,
            ready,
            waiting,
            serial,
            expected,
            yields_until,
            claims,
            passing,
            gave_copy,
            shared,
        }
    }
}

impl<A> Unordered<A> {
    fn turn(&mut self, sequence: i64, message: &Loaded<A>) -> Turn {
        let due = match message.attempts.due_millis() {
            0 if message.attempts.failures == 0 => UNTRIED,
            0 => now_millis(),
            due => due,
        };
        self.serial = self.serial.wrapping_add(1);
        (due, sequence, self.serial)
    }

    pub(super) fn keep(&mut self, sequence: i64, message: Loaded<A>) {
        let turn = self.turn(sequence, &message);
        self.keep_at(turn, message);
    }

    fn keep_at(&mut self, turn: Turn, message: Loaded<A>) {
        if let Location::Holding { ack: Some(ack), .. } = message.location {
            self.waiting.insert(turn, ack);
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
        self.waiting.first_key_value().is_some_and(|(turn, _)| turn.0 == UNTRIED)
            || self.yields_until.is_some_and(|until| Instant::now() < until)
    }
}

impl<A> Custody<A> {
    pub(super) fn put_unordered(&mut self, note: &Note, message: Loaded<A>) {
        let copies = &mut self.unordered;
        if note.claimed_until > now_millis() {
            let seen = copies.claims.entry(note.copy).or_insert_with(Instant::now).elapsed();
            if seen < CLAIM_RESPECTED {
                let to = if seen < CLAIM_HURRIED { &mut self.rereads } else { &mut copies.passing };
                if let Location::Holding { ack, .. } = message.location {
                    to.extend(ack);
                }
                return;
            }
        }
        let turn = copies.turn(note.sequence, &message);
        if !message.is_due() {
            return copies.keep_at(turn, message);
        }
        copies.expected = copies.expected.and_then(|(n, until)| (n > 1).then(|| (n - 1, until)));
        let is_next = copies
            .waiting
            .first_key_value()
            .is_none_or(|(first, _)| turn.0 != UNTRIED || turn < *first);
        if is_next && copies.ready.len() < 2 * self.gauge.lately() {
            copies.ready.insert(turn, message);
        } else {
            copies.keep_at(turn, message);
        }
    }

    /// Untried copies come first. Retries and the queue's messages take turns.
    pub(super) fn next_unordered(&mut self) -> Option<i64> {
        let copies = &mut self.unordered;
        let has_fresh = !copies.fresh.is_empty() && !copies.awaits_untried();
        let first = copies.ready.first_key_value();
        let gives_copy =
            first.is_some_and(|(turn, _)| turn.0 == UNTRIED || !has_fresh || !copies.gave_copy);
        let message = if gives_copy {
            copies.ready.pop_first()?.1
        } else {
            copies.fresh.pop_front_if(|_| has_fresh)?
        };
        copies.gave_copy = gives_copy;
        Some(self.admit(message))
    }

    /// Moves the first `count` of the queue's messages that the session has not taken.
    pub(super) fn requeue_fresh(&mut self, count: usize) {
        let count = count.min(self.unordered.fresh.len());
        for message in self.unordered.fresh.drain(..count).collect::<Vec<_>>() {
            self.admit_requeued(message);
        }
    }

    pub(super) fn demand_unordered(&mut self) -> Demand {
        let lately = if self.is_closing { 0 } else { self.gauge.lately() };
        let copies = &mut self.unordered;
        let expected = copies.expected.filter(|(_, until)| Instant::now() < *until);
        let expected = expected.map_or(0, |(count, _)| count);
        let due = copies.take_due(lately.saturating_sub(copies.ready.len() + expected));
        if !due.is_empty() {
            copies.expected = Some((expected + due.len(), Instant::now() + REREAD_WAIT));
            self.rereads.extend(due);
        }
        let (page, expects_own) = (self.gauge.page(), self.writes.expects_copies());
        let more = if expects_own || copies.ready.len() < lately { page } else { 0 };
        let limit = if expects_own || lately > 0 { page } else { 0 };
        // While copies fill all the room, the queue's messages must still get their turn.
        let wanted = self.gauge.wanted().max(if copies.gave_copy { lately.div_ceil(2) } else { 0 });
        Demand {
            messages: self.gauge.ask(wanted, copies.fresh.len() + self.writes.count()),
            copies: Wanted { more, limit, is_over_budget: false },
        }
    }

    pub(super) fn tick_unordered(&mut self) {
        let (now, is_idle) = (Instant::now(), self.gauge.lately() == 0);
        if self.terms.has_holding_place {
            let limit = self.renewal_age().map_or(UNTAKEN_LIMIT, |age| age.min(UNTAKEN_LIMIT));
            let untaken = self.unordered.fresh.iter().take_while(|m| now - m.since > limit).count();
            self.requeue_fresh(untaken);
        }
        // Those that could not be moved wait here.
        let is_back = |m: &Loaded<A>| m.stage == Stage::Requeued && m.is_stuck && m.is_due();
        let back = self.loaded.extract_if(.., |_, message| !is_idle && is_back(message));
        let copies = &mut self.unordered;
        for (number, message) in back.collect::<Vec<_>>() {
            let message = Loaded { stage: Stage::Queued, is_stuck: false, ..message };
            if matches!(message.location, Location::Holding { ack: None, .. }) {
                self.loaded
                    .insert(number, Loaded { stage: Stage::Requeued, is_stuck: true, ..message });
            } else if message.attempts.failures == 0 {
                let place = copies.fresh.partition_point(|other| other.since <= message.since);
                copies.fresh.insert(place, message);
            } else {
                copies.fresh.push_back(message);
            }
        }
        self.rereads.append(&mut copies.passing);
        copies.claims.retain(|_, seen| now - *seen < 20 * CLAIM_RESPECTED);
        if is_idle {
            for (turn, message) in std::mem::take(&mut copies.ready) {
                copies.keep_at(turn, message);
            }
        }
        // Copies that are given back come again before the ones that this source has written.
        if (is_idle || now - copies.shared > SHARING_PAUSE) && !self.writes.expects_copies() {
            copies.shared = now;
            self.rereads.extend(copies.take_due(usize::MAX));
        }
    }
}
