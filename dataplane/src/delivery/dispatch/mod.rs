//! Decides which message goes to a client next, and tracks each until it is settled.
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
mod disposition;
mod entry;
mod history;
mod leases;
mod ready;
mod settlement;
mod types;
mod waiting;

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashMap;
use tokio::time::Instant;

pub(crate) use self::disposition::{Disposition, ReceiptError};
pub(super) use self::{
    entry::KeyHash,
    types::{Changes, DeadLetter, LeasedMessage, Outcome, RecordAction, Rules},
    waiting::Eviction,
};
use self::{
    entry::{Entry, Loaded},
    history::{History, State},
    leases::{BodyState, LeaseTable},
    ready::{Priority, Ready},
    waiting::Waiting,
};
use crate::broker::{Capacity, MessageIdentity, Source, Tag};

pub(super) struct Dispatcher {
    rules: Rules,
    /// Counts the changes of settings, from 1.
    version: u32,
    source: Option<Box<dyn Source>>,
    waiting: Waiting,
    ready: Ready,
    leases: LeaseTable,
    /// The open leases whose messages have yet to arrive again.
    detached: HashMap<MessageIdentity, u64>,
    history: History,
    dead_lettering: HashMap<Tag, Loaded>,
    dead_letter_bytes: usize,
    /// The acknowledged leases that no commit has covered yet, oldest first.
    uncommitted: VecDeque<(u64, Entry)>,
    /// Partitions that are moving to another replica, and deliver nothing more.
    revoked: Vec<i32>,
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
            revoked: Vec::new(),
            random: fastrand::Rng::new(),
            changes: Changes::default(),
        }
    }

    /// Applies new settings. Open leases keep their deadlines, and other messages are filtered
    /// again.
    pub(super) fn reconfigure(&mut self, rules: Rules) {
        (self.rules, self.version) = (rules, self.version + 1);
        for message in self.ready.extract(|_| true) {
            self.offer(message, Priority::Fresh);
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

    /// Whether a due message's body is being fetched, or is waiting for capacity.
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

    /// Whether a lease of `reader` has expired while it settled nothing. Reading resets this.
    pub(super) fn take_silence(&mut self, reader: u64) -> bool {
        self.leases.take_silence(reader)
    }

    /// Leases the next messages to one poll.
    pub(super) fn lease(
        &mut self,
        capacity: Capacity,
        reader: Option<u64>,
        now: Instant,
    ) -> Vec<LeasedMessage> {
        // A worker that crashes on one message fails all that it holds. So a message that failed
        // together with others is retried alone, before it can be dead-lettered for another's
        // fault.
        let max_deliveries = self.rules.max_deliveries;
        let needs_isolation = |entry: &Entry| match entry.shared_failures {
            0 => false,
            1 => max_deliveries.is_some_and(|max| entry.failures + 1 >= max),
            _ => true,
        };
        let is_free = reader.is_none_or(|reader| self.leases.held_by(reader) == 0);
        let messages = self.ready.take(capacity, is_free, needs_isolation);
        if let (Some(reader), [only]) = (reader, &messages[..])
            && needs_isolation(&only.entry)
        {
            self.leases.isolate(reader);
        }
        let mut leased = Vec::with_capacity(messages.len());
        for (Loaded { entry, body }, lease) in messages.iter().zip(self.leases.next_number()..) {
            self.history.supersede(entry.identity(), ReceiptError::Redelivered);
            let (record, count) = (Arc::clone(&body.record), entry.failures.saturating_add(1));
            leased.push(LeasedMessage { record, count, lease });
        }
        let messages = messages.into_iter().map(|Loaded { entry, body }| (entry, body));
        self.leases.open(messages, reader, now + self.rules.ack_timeout);
        leased
    }

    /// Makes due messages ready, until `most` are ready or being fetched. The source fetches parked
    /// ones, up to `capacity`.
    pub(super) fn load_due(&mut self, most: usize, mut capacity: Capacity, now: Instant) {
        self.waiting.end_delays(now);
        let mut slots = most.saturating_sub(self.ready.retries_len() + self.waiting.fetching());
        while let Some(source) = self.source.as_deref_mut()
            && let Some(message) = self.waiting.next_due(&mut slots, &mut capacity, source)
        {
            self.offer(message, Priority::Retry);
        }
    }

    /// Drops the bodies of waiting messages, and returns whether there were any.
    pub(super) fn evict(&mut self, which: Eviction) -> bool {
        let evicted = self.source.as_deref_mut().and_then(|from| self.waiting.evict(which, from));
        let Some(requeued) = evicted else { return false };
        for entry in &requeued {
            self.record_requeued(entry);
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
            if let BodyState::Loaded(body) = &lease.body_state {
                source.park(lease.entry.tag(), &body.record, false);
                lease.body_state = BodyState::Parked;
            }
        });
        true
    }

    /// Lets other replicas have all ready messages but the first `retained`, where the broker
    /// allows.
    pub(super) fn requeue_surplus(&mut self, retained: usize) {
        let Some(source) = self.source.as_deref_mut() else { return };
        let mut ranks = 0..;
        let requeued = self.ready.extract(|Loaded { entry, .. }| {
            ranks.next() >= Some(retained) && source.requeue(entry.tag(), entry.attempts(None))
        });
        for message in &requeued {
            self.record_requeued(&message.entry);
        }
    }

    fn record_requeued(&mut self, entry: &Entry) {
        self.changes.needs_commit = true;
        if let Some(last) = self.history.of_message(entry.identity()) {
            last.state = State::OnBroker;
        }
    }

    /// Queues a message that no delay or key blocks, for a client or for the dead-letter topic.
    fn offer(&mut self, message: Loaded, priority: Priority) {
        let Loaded { entry, body } = &message;
        if self.is_exhausted(entry) {
            self.history.supersede(entry.identity(), ReceiptError::DeadLettered);
            let reason = body.reason.clone();
            let reason = reason.unwrap_or_else(|| "it failed on an earlier consumer".into());
            let (tag, record, failures) = (entry.tag(), Arc::clone(&body.record), entry.failures);
            self.changes.dead_letters.push(DeadLetter { tag, record, failures, reason });
            self.dead_letter_bytes += body.bytes;
            self.dead_lettering.insert(tag, message);
        } else if body.prepared_by == self.version {
            self.ready.push(message, priority);
        } else {
            self.ready.push_unprepared(message, priority);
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
        } else if !self.revoked.contains(&tag.partition) {
            self.waiting.delay(entry, Some(body), retry_at);
        }
    }

    /// Settles a message, and unblocks the next one with its key.
    fn finish(&mut self, entry: &Entry) {
        if let Some(source) = &mut self.source {
            source.settle(entry.tag());
        }
        self.changes.needs_commit = true;
        self.unblock_key(entry);
    }

    fn unblock_key(&mut self, entry: &Entry) {
        if let Some(next) = entry.key.and_then(|key| self.waiting.advance_key(key)) {
            self.offer(next, Priority::Fresh);
        }
    }
}
