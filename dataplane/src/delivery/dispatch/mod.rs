//! Decides which message goes to a client next, and what becomes of each that was given out.
//!
//! ```text
//! source ─▶ waiting ─▶ ready ─▶ leased ─▶ settled
//!              ▲                  │  └──▶ dead letter ─▶ settled
//!              └───── failed ─────┘
//! ```
//!
//! A message is leased to one client at a time. It is settled only once it has been acknowledged,
//! dead-lettered or filtered out. A dispatcher never waits, and outlives its sources: a lease stays
//! open when the connection breaks, and takes its message over when that arrives again.

mod arrivals;
mod entry;
mod history;
mod leases;
mod ready;
mod terms;
mod verdicts;
mod waiting;

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashMap;
use tokio::time::Instant;

pub(crate) use self::terms::{Refusal, Verdict};
pub(super) use self::{
    entry::KeyHash,
    terms::{Changes, DeadLetter, Handout, Outcome, Rules},
    waiting::Eviction,
};
use self::{
    entry::{Entry, Loaded},
    history::{History, State},
    leases::{Custody, LeaseTable},
    ready::{Rank, Ready},
    waiting::Waiting,
};
use crate::broker::{Identity, Room, Source, Tag};

pub(super) struct Dispatcher {
    rules: Rules,
    /// Counts the changes of settings, from 1.
    version: u32,
    source: Option<Box<dyn Source>>,
    waiting: Waiting,
    ready: Ready,
    leases: LeaseTable,
    /// The open leases whose messages have yet to arrive again.
    detached: HashMap<Identity, u64>,
    history: History,
    dead_lettering: HashMap<Tag, Loaded>,
    dead_letter_bytes: usize,
    /// The acknowledged leases that no commit has covered yet, oldest first.
    uncommitted: VecDeque<(u64, Entry)>,
    /// Lanes that hand out nothing more.
    recalled: Vec<i32>,
    random: fastrand::Rng,
    changes: Changes,
}

/// How much a dispatcher holds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    /// Messages that a poll can have now.
    pub(super) available: usize,
    /// Messages that have yet to be decoded and filtered.
    pub(super) unprepared: usize,
    /// Those of the available messages that have waited.
    pub(super) retries: usize,
    pub(super) leased: usize,
    /// Those of the leased messages that have yet to arrive again.
    pub(super) detached: usize,
    pub(super) waiting: usize,
    /// All that count against `prefetch`: those that are leased or in memory.
    pub(super) held: usize,
    pub(super) bytes: usize,
    /// The part of `bytes` that is the bodies of waiting messages.
    pub(super) cached_bytes: usize,
}

impl Dispatcher {
    pub(super) fn new(rules: Rules) -> Self {
        Self {
            rules,
            version: 1,
            source: None,
            waiting: Waiting::new(),
            ready: Ready::default(),
            leases: LeaseTable::default(),
            detached: HashMap::default(),
            history: History::default(),
            dead_lettering: HashMap::default(),
            dead_letter_bytes: 0,
            uncommitted: VecDeque::new(),
            recalled: Vec::new(),
            random: fastrand::Rng::new(),
            changes: Changes::default(),
        }
    }

    /// Takes up other settings. Open leases keep their deadlines, and the rest is filtered anew.
    pub(super) fn reconfigure(&mut self, rules: Rules) {
        (self.rules, self.version) = (rules, self.version + 1);
        for message in self.ready.extract(|_| true) {
            self.offer(message, Rank::Fresh);
        }
    }

    pub(super) fn source(&mut self) -> Option<&mut (dyn Source + 'static)> {
        self.source.as_deref_mut()
    }

    pub(super) fn usage(&self) -> Usage {
        let (ready, leased) = (self.ready.len(), self.leases.len());
        let bytes = self.ready.bytes() + self.leases.bytes() + self.waiting.bytes();
        Usage {
            available: ready - self.ready.unprepared_len(),
            unprepared: self.ready.unprepared_len(),
            retries: self.ready.retries_len(),
            leased,
            detached: self.detached.len(),
            waiting: self.waiting.len(),
            held: ready + leased + self.waiting.loaded() + self.dead_lettering.len(),
            bytes: bytes + self.dead_letter_bytes,
            cached_bytes: self.waiting.cached_bytes(),
        }
    }

    /// Whether a message is due, and its body is on its way or waits for room.
    pub(super) fn is_fetching(&self) -> bool {
        self.waiting.fetching() > 0 || self.waiting.has_due()
    }

    /// Whether a late ack, or a message that arrives again, may still need this dispatcher.
    pub(super) fn has_history(&self) -> bool {
        self.history.is_needed()
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.leases.next_timer().into_iter().chain(self.waiting.next_timer()).min()
    }

    pub(super) fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// How many more messages `reader` may have, if it may hold `window`.
    pub(super) fn quota(&self, reader: u64, window: usize) -> usize {
        let window = if self.leases.is_isolated(reader) { 0 } else { window };
        window.saturating_sub(self.leases.held_by(reader))
    }

    /// Whether a lease of `reader` has expired while it settled nothing. That is told once.
    pub(super) fn take_silence(&mut self, reader: u64) -> bool {
        self.leases.take_silence(reader)
    }

    /// Leases the next messages to one poll.
    pub(super) fn lease(&mut self, room: Room, reader: Option<u64>, now: Instant) -> Vec<Handout> {
        // A worker that dies on one message fails all that it holds. So a message that has failed
        // in company is tried alone, before it can be dead-lettered for the fault of another.
        let max_deliveries = self.rules.max_deliveries;
        let goes_alone = |entry: &Entry| match entry.shared_failures {
            0 => false,
            1 => max_deliveries.is_some_and(|max| entry.failures + 1 >= max),
            _ => true,
        };
        let is_free = reader.is_none_or(|reader| self.leases.held_by(reader) == 0);
        let messages = self.ready.take(room, is_free, goes_alone);
        if let (Some(reader), [only]) = (reader, &messages[..])
            && goes_alone(&only.entry)
        {
            self.leases.isolate(reader);
        }
        let mut handouts = Vec::with_capacity(messages.len());
        for (Loaded { entry, body }, lease) in messages.iter().zip(self.leases.next_number()..) {
            self.history.supersede(entry.identity(), Refusal::Redelivered);
            let (record, count) = (Arc::clone(&body.record), entry.failures.saturating_add(1));
            handouts.push(Handout { record, count, lease });
        }
        let messages = messages.into_iter().map(|Loaded { entry, body }| (entry, body));
        self.leases.open(messages, reader, now + self.rules.ack_timeout);
        handouts
    }

    /// Makes due messages ready until `most` of them are, or are on their way. The source fetches the
    /// parked ones, as far as there is `room`.
    pub(super) fn load_due(&mut self, most: usize, mut room: Room, now: Instant) {
        self.waiting.end_delays(now);
        let mut slots = most.saturating_sub(self.ready.retries_len() + self.waiting.fetching());
        while let Some(source) = self.source.as_deref_mut()
            && let Some(message) = self.waiting.next_due(&mut slots, &mut room, source)
        {
            self.offer(message, Rank::Retry);
        }
    }

    /// Drops the bodies of waiting messages, and tells whether there were any.
    pub(super) fn evict(&mut self, which: Eviction) -> bool {
        let evicted = self.source.as_deref_mut().and_then(|from| self.waiting.evict(which, from));
        let Some(requeued) = evicted else { return false };
        for entry in &requeued {
            self.note_requeued(entry);
        }
        self.changes.needs_commit = true;
        true
    }

    /// Drops the bodies of leased messages, which a log can give again at little cost.
    pub(super) fn evict_leased(&mut self) -> bool {
        let is_worthwhile = self.rules.keeps_log && self.leases.bytes() > 0;
        let Some(source) = self.source.as_deref_mut().filter(|_| is_worthwhile) else {
            return false;
        };
        self.leases.update_all(|lease| {
            if let Custody::Loaded(body) = &lease.custody {
                source.park(lease.entry.tag(), &body.record, false);
                lease.custody = Custody::Parked;
            }
        });
        true
    }

    /// Lets other replicas have all ready messages but the first `kept`, where the broker allows.
    pub(super) fn requeue_surplus(&mut self, kept: usize) {
        let Some(source) = self.source.as_deref_mut() else { return };
        let mut ranks = 0..;
        let requeued = self.ready.extract(|Loaded { entry, .. }| {
            ranks.next() >= Some(kept) && source.requeue(entry.tag(), entry.attempts(None))
        });
        for message in &requeued {
            self.note_requeued(&message.entry);
        }
    }

    fn note_requeued(&mut self, entry: &Entry) {
        self.changes.needs_commit = true;
        if let Some(last) = self.history.of_message(entry.identity()) {
            last.state = State::OnBroker;
        }
    }

    /// Sends a message whose turn it is on to a client, or to the dead letters.
    fn offer(&mut self, message: Loaded, rank: Rank) {
        let Loaded { entry, body } = &message;
        if self.is_exhausted(entry) {
            self.history.supersede(entry.identity(), Refusal::DeadLettered);
            let reason = body.reason.clone();
            let reason = reason.unwrap_or_else(|| "it failed on an earlier consumer".into());
            let (tag, record, failures) = (entry.tag(), Arc::clone(&body.record), entry.failures);
            self.changes.dead_letters.push(DeadLetter { tag, record, failures, reason });
            self.dead_letter_bytes += body.bytes;
            self.dead_lettering.insert(tag, message);
        } else if body.prepared_by == self.version {
            self.ready.push(message, rank);
        } else {
            self.ready.push_unprepared(message, rank);
        }
    }

    fn is_exhausted(&self, entry: &Entry) -> bool {
        self.rules.max_deliveries.is_some_and(|max| entry.is_rejected || entry.failures >= max)
    }

    /// Ends a dead letter's publishing. With `retry_at` it failed, and is tried again then.
    pub(super) fn dead_lettered(&mut self, tag: Tag, retry_at: Option<Instant>) {
        let Some(Loaded { entry, body }) = self.dead_lettering.remove(&tag) else { return };
        self.dead_letter_bytes -= body.bytes;
        if retry_at.is_none() {
            self.changes.settled += 1;
            self.finish(&entry);
        } else if !self.recalled.contains(&tag.lane) {
            self.waiting.delay(entry, Some(body), retry_at);
        }
    }

    /// Settles a message whose turn it was.
    fn finish(&mut self, entry: &Entry) {
        if let Some(source) = &mut self.source {
            source.settle(entry.tag());
        }
        self.changes.needs_commit = true;
        self.pass_turn(entry);
    }

    fn pass_turn(&mut self, entry: &Entry) {
        if let Some(next) = entry.key.and_then(|key| self.waiting.advance_key(key)) {
            self.offer(next, Rank::Fresh);
        }
    }
}
