//! Where each message of a source is, and what its feed must do next. It does no I/O.
//!
//! A message is let go of at one place on the broker only once it is settled, or its copy at another
//! is confirmed. `writes` makes the copies. `ordered` and `unordered` take them back in, and choose
//! what the session gets next.

mod demand;
mod message;
mod ordered;
#[cfg(test)]
mod tests;
mod unordered;
mod writes;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;
use weir_crds::{
    BrokerType,
    config::sidecar::Consumer,
    resources::{Ordering, Qos},
};

pub(super) use self::writes::Checkpoint;
use self::{
    demand::Gauge,
    message::{Loaded, Location, Stage},
    ordered::Ordered,
    unordered::Unordered,
    writes::Writes,
};
use super::{
    Demand,
    envelope::Opened,
    held::{Held, Note},
    memory::Memory,
};
use crate::{
    broker::{Arrival, Attempts, Budget, Credit, Event, Tag},
    runtime::message::now_millis,
};

/// How often [`Custody::tick`] is called.
pub(super) const TICK: Duration = Duration::from_millis(100);

/// How many bytes over the budget are kept of messages that the broker does not have.
const MAX_EXCESS: usize = 8 << 20;

/// A queue moves between replicas as one.
const LANE: i32 = 0;

/// What a `consume` entry asks of its custody.
pub(super) struct Terms {
    group: String,
    /// Whether one replica has all copies, and gives them in their order.
    is_ordered: bool,
    has_key_order: bool,
    has_holding_place: bool,
}

impl Terms {
    pub(super) fn of(consumer: &Consumer, broker: BrokerType) -> Self {
        Self {
            group: consumer.group.clone(),
            is_ordered: consumer.ordering == Ordering::Key || !broker.shares_backlog(),
            has_key_order: consumer.ordering == Ordering::Key,
            has_holding_place: consumer.qos != Qos::None,
        }
    }
}

/// What the feed must do now.
pub(super) struct Work<A> {
    pub(super) acks: Vec<A>,
    pub(super) copies: Vec<Held>,
    pub(super) rereads: Vec<A>,
    pub(super) demand: Demand,
}

pub(super) struct Custody<A> {
    terms: Terms,
    memory: Arc<Mutex<Memory>>,
    gauge: Gauge,
    /// The messages that have a number and are in memory. The number is that of the tag.
    loaded: BTreeMap<i64, Loaded<A>>,
    /// It starts from the time, so that numbers also rise from one source to the next.
    next_number: i64,
    ordered: Ordered<A>,
    unordered: Unordered<A>,
    writes: Writes<A>,
    acks: Vec<A>,
    rereads: Vec<A>,
    /// For how long the broker lets a message stay unacknowledged, if it has a limit.
    ack_limit: Option<Duration>,
    /// When the copies that are not in memory were last reread for that limit.
    renewed: Instant,
    is_closing: bool,
}

impl<A> Custody<A> {
    pub(super) fn new(terms: Terms, memory: Arc<Mutex<Memory>>, budget: Budget) -> Self {
        let gauge = Gauge::new(budget, memory.lock().usual_size);
        let mut custody = Self {
            terms,
            memory,
            gauge,
            loaded: BTreeMap::new(),
            next_number: now_millis().saturating_mul(1000),
            ordered: Ordered::default(),
            unordered: Unordered::default(),
            writes: Writes::default(),
            acks: Vec::new(),
            rereads: Vec::new(),
            ack_limit: None,
            renewed: Instant::now(),
            is_closing: false,
        };
        custody.inherit();
        custody
    }

    pub(super) fn put(&mut self, opened: Opened, ack: Option<A>) {
        // An excess is on its way to the holding place, if there is one.
        let excess = if self.terms.has_holding_place { MAX_EXCESS } else { 0 };
        if ack.is_none() && !self.gauge.has_bytes_left() && self.gauge.report() > excess {
            let group = &self.terms.group;
            return tracing::warn!(
                group,
                "messages that the broker does not keep are dropped; poll faster, or raise \
                 --max-prefetch-size"
            );
        }
        self.enqueue(opened, ack.map_or(Location::Nowhere, Location::Queue));
    }

    fn enqueue(&mut self, opened: Opened, location: Location<A>) {
        let attempts = self.memory.lock().take_attempts(opened.identity);
        let mut message = Loaded::new(opened, attempts, location, &mut self.gauge);
        message.is_stored = attempts == Attempts::default();
        let is_early = attempts.due.is_some_and(|due| due > Instant::now());
        if self.is_closing || (is_early && !self.terms.is_ordered) {
            self.admit_requeued(message);
        } else if self.terms.is_ordered {
            self.admit(message);
        } else {
            self.unordered.fresh.push_back(message);
        }
    }

    pub(super) fn put_copy(&mut self, note: Note, opened: Opened, ack: A) {
        let Some(ack) = self.take_own_copy(&note, ack) else { return };
        if self.is_closing {
            return;
        }
        let attempts = Attempts::stored(note.failures, note.due);
        let location = Location::Holding { copy: note.copy, ack: Some(ack) };
        let mut message = Loaded::new(opened, attempts, location, &mut self.gauge);
        message.is_claimed = note.claimed_until != 0;
        if self.terms.is_ordered {
            self.put_ordered(&note, message);
        } else {
            self.put_unordered(&note, message);
        }
    }

    /// Gives `message` the next number.
    fn admit(&mut self, message: Loaded<A>) -> i64 {
        let number = self.next_number;
        self.next_number = number.saturating_add(1);
        self.loaded.insert(number, message);
        number
    }

    /// Sends a message that the session has not seen to the holding place.
    fn admit_requeued(&mut self, message: Loaded<A>) {
        let number = self.admit(Loaded { stage: Stage::Requeued, ..message });
        self.write_soon(number);
    }

    /// Whether it differs from the one before.
    pub(super) fn set_credit(&mut self, credit: Credit) -> bool {
        self.gauge.set_credit(credit)
    }

    pub(super) fn take_event(&mut self) -> Option<Event> {
        if let Some(event) = self.ordered.take_event() {
            return Some(event);
        }
        let mut arrivals = Vec::new();
        while self.gauge.has_room() {
            let next =
                if self.terms.is_ordered { self.next_ordered() } else { self.next_unordered() };
            let Some((number, message)) = next.and_then(|n| Some((n, self.loaded.get_mut(&n)?)))
            else {
                break;
            };
            let (record, attempts, identity) = (message.give(), message.attempts, message.identity);
            self.gauge.take_room(record.size());
            arrivals.push(Arrival { tag: tag(number), record, attempts, identity });
        }
        (!arrivals.is_empty()).then_some(Event::Messages(arrivals))
    }

    pub(super) fn settle(&mut self, number: i64) {
        let loaded = self.loaded.remove(&number).map(|message| message.location);
        if let Some(location) = loaded.or_else(|| self.ordered.remove(number)) {
            self.discard(location);
        }
    }

    pub(super) fn note_attempts(&mut self, number: i64, attempts: Attempts) {
        if self.loaded.get_mut(&number).is_some_and(|message| message.set_attempts(attempts)) {
            self.write_soon(number);
        }
    }

    pub(super) fn requeue(&mut self, number: i64, attempts: Attempts) -> bool {
        if let Some(message) = self.loaded.get_mut(&number).filter(|_| !self.terms.is_ordered) {
            message.set_attempts(attempts);
            message.take_back(Stage::Requeued, &self.gauge);
            self.unload(number);
        }
        !self.terms.is_ordered
    }

    /// Drops a message from memory if its copy is up to date, and has one written if not.
    fn unload(&mut self, number: i64) {
        let Some(message) = self.loaded.get(&number) else { return };
        let Location::Holding { ack, .. } = &message.location else {
            return self.write_soon(number);
        };
        let is_usable = self.terms.is_ordered || (ack.is_some() && !message.is_claimed);
        if !message.is_stored || !is_usable || self.writes.is_writing(number) {
            self.write_soon(number);
        } else if let Some(message) = self.loaded.remove(&number) {
            self.writes.forget_awaited(&message.location);
            if self.terms.is_ordered {
                self.ordered.keep(number, message.location);
            } else {
                self.unordered.keep(number, message);
            }
        }
    }

    /// Whether that gave the feed anything to do.
    pub(super) fn move_out(&mut self, is_blocking: impl Fn(&A) -> bool) -> bool {
        let before = self.writes.count();
        let blocks = |message: &Loaded<A>| matches!(&message.location, Location::Queue(ack) if is_blocking(ack));
        let count = self.unordered.fresh.iter().rposition(blocks).map_or(0, |last| last + 1);
        self.requeue_fresh(count);
        self.write_where(blocks);
        self.writes.count() > before
    }

    pub(super) fn is_writing(&self) -> bool {
        self.writes.count() > 0
    }

    /// Whether it is over its budget, and writes are under way that will change that.
    pub(super) fn move_excess(&mut self) -> bool {
        if self.gauge.has_bytes_left() {
            return false;
        }
        if !self.is_writing() && self.writes.is_working() {
            self.requeue_fresh(usize::MAX);
            self.write_where(|one| one.stage == Stage::Queued && one.location.copy().is_none());
        }
        self.is_writing()
    }

    pub(super) fn renew_within(&mut self, limit: Duration) {
        self.ack_limit = Some(limit);
    }

    /// Does what depends on time.
    pub(super) fn tick(&mut self) {
        if self.is_closing {
            return self.tick_writes();
        }
        self.inherit();
        self.gauge.tick();
        self.tick_writes();
        if self.terms.is_ordered {
            self.tick_ordered();
        } else {
            self.tick_unordered();
        }
        if self.ack_limit.is_some_and(|limit| self.renewed.elapsed() > limit / 3) {
            self.renewed = Instant::now();
            self.rereads.extend(self.ordered.take_acks().chain(self.unordered.take_acks()));
        }
    }

    pub(super) fn take_work(&mut self) -> Work<A> {
        let copies = self.start_writes();
        let mut demand =
            if self.terms.is_ordered { self.demand_ordered() } else { self.demand_unordered() };
        if self.is_closing {
            demand.messages = super::Wanted::default();
        }
        self.gauge.report();
        let (acks, rereads) = (std::mem::take(&mut self.acks), std::mem::take(&mut self.rereads));
        Work { acks, copies, rereads, demand }
    }

    /// Starts to move to the holding place all that is not there yet.
    pub(super) fn close(&mut self) {
        self.is_closing = true;
        self.requeue_fresh(usize::MAX);
        for number in self.loaded.keys().copied().collect::<Vec<_>>() {
            if let Some(message) = self.loaded.get_mut(&number) {
                (message.stage, message.is_stuck) = (Stage::Requeued, false);
            }
            self.unload(number);
        }
    }

    /// Takes the messages that an earlier source left. That may have ended after this one began.
    fn inherit(&mut self) {
        let unkept = self.memory.lock().take_messages();
        for opened in unkept {
            self.enqueue(opened, Location::Nowhere);
        }
    }

    /// Leaves to the next source what the broker does not have.
    pub(super) fn leave(&mut self) {
        let (mut memory, mut unkept) = (self.memory.lock(), Vec::new());
        let loaded = std::mem::take(&mut self.loaded).into_values();
        for message in loaded.chain(self.unordered.fresh.drain(..)) {
            let Loaded { record, identity, attempts, location, .. } = message;
            if attempts != Attempts::default() && !matches!(location, Location::Holding { .. }) {
                memory.keep_attempts(identity, attempts);
            }
            if matches!(location, Location::Nowhere) {
                unkept.push(Opened { record, identity });
            }
        }
        memory.keep_messages(unkept, self.gauge.budget());
        memory.usual_size = self.gauge.usual_size();
        self.gauge.report();
    }
}

fn tag(number: i64) -> Tag {
    Tag { lane: LANE, number }
}
