//! Tracks where each message of a queue's source is, and what the driver must do next. It does no
//! I/O.
//!
//! A message is acknowledged on the broker only once it is settled, or a newer copy is confirmed.
//! `writes` makes the copies. `ordered` and `unordered` read them back, and choose what the session
//! gets next.

mod flow_control;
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

pub(super) use self::writes::CommitBarrier;
use self::{
    flow_control::FlowControl,
    message::{LoadedMessage, Location, Stage},
    ordered::Ordered,
    unordered::Unordered,
    writes::Writes,
};
use super::{
    DriverDemand,
    carryover::Carryover,
    envelope::Received,
    held_copy::{CopyInfo, HeldCopy},
};
use crate::{
    broker::{Arrival, Attempts, Budget, Credit, Event, Tag},
    runtime::message::now_millis,
};

/// How often [`QueueTracker::tick`] is called.
pub(super) const TICK: Duration = Duration::from_millis(100);

/// How far messages that the broker does not store may exceed the budget, in bytes.
const MAX_EXCESS: usize = 8 << 20;

/// A queue moves between replicas as one.
const PARTITION: i32 = 0;

/// The settings of a `consume` entry that the tracker needs.
pub(super) struct TrackerConfig {
    group: String,
    /// Whether one replica has all copies, and returns them in their order.
    is_ordered: bool,
    has_key_order: bool,
    has_holding_place: bool,
}

impl TrackerConfig {
    pub(super) fn of(consumer: &Consumer, broker: BrokerType) -> Self {
        Self {
            group: consumer.group.clone(),
            is_ordered: consumer.ordering == Ordering::Key || !broker.shares_backlog(),
            has_key_order: consumer.ordering == Ordering::Key,
            has_holding_place: consumer.qos != Qos::None,
        }
    }
}

/// What the driver must do now.
pub(super) struct Work<A> {
    pub(super) acks: Vec<A>,
    pub(super) copies: Vec<HeldCopy>,
    pub(super) rereads: Vec<A>,
    pub(super) demand: DriverDemand,
}

pub(super) struct QueueTracker<A> {
    config: TrackerConfig,
    carryover: Arc<Mutex<Carryover>>,
    flow: FlowControl,
    /// The messages that have a number and are in memory. The number is that of the tag.
    loaded: BTreeMap<i64, LoadedMessage<A>>,
    /// It starts from the time, so that numbers also rise from one source to the next.
    next_number: i64,
    ordered: Ordered<A>,
    unordered: Unordered<A>,
    writes: Writes<A>,
    acks: Vec<A>,
    rereads: Vec<A>,
    /// For how long the broker lets a message stay unacknowledged, if it has a limit.
    ack_limit: Option<Duration>,
    /// When the copies that are not in memory were last reread to stay within `ack_limit`.
    renewed: Instant,
    is_closing: bool,
}

impl<A> QueueTracker<A> {
    pub(super) fn new(
        config: TrackerConfig,
        carryover: Arc<Mutex<Carryover>>,
        budget: Budget,
    ) -> Self {
        let flow = FlowControl::new(budget, carryover.lock().typical_size);
        let mut tracker = Self {
            config,
            carryover,
            flow,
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
        tracker.restore_carryover();
        tracker
    }

    pub(super) fn put(&mut self, received: Received, ack: Option<A>) {
        // An excess is on its way to the holding place, if there is one.
        let excess = if self.config.has_holding_place { MAX_EXCESS } else { 0 };
        if ack.is_none() && !self.flow.has_bytes_left() && self.flow.sync_budget() > excess {
            let group = &self.config.group;
            return tracing::warn!(
                group,
                "messages that the broker does not keep are dropped; poll faster, or raise \
                 --max-prefetch-size"
            );
        }
        self.enqueue(received, ack.map_or(Location::Nowhere, Location::Queue));
    }

    fn enqueue(&mut self, received: Received, location: Location<A>) {
        let attempts = self.carryover.lock().take_attempts(received.identity);
        let mut message = LoadedMessage::new(received, attempts, location, &mut self.flow);
        message.is_stored = attempts == Attempts::default();
        let is_early = attempts.due.is_some_and(|due| due > Instant::now());
        if self.is_closing || (is_early && !self.config.is_ordered) {
            self.admit_requeued(message);
        } else if self.config.is_ordered {
            self.admit(message);
        } else {
            self.unordered.from_queue.push_back(message);
        }
    }

    pub(super) fn put_copy(&mut self, info: CopyInfo, received: Received, ack: A) {
        let Some(ack) = self.take_own_copy(&info, ack) else { return };
        if self.is_closing {
            return;
        }
        let attempts = Attempts::stored(info.failures, info.due);
        let location = Location::Holding { copy: info.copy, ack: Some(ack) };
        let mut message = LoadedMessage::new(received, attempts, location, &mut self.flow);
        message.is_claimed = info.claimed_until != 0;
        if self.config.is_ordered {
            self.put_ordered(&info, message);
        } else {
            self.put_unordered(&info, message);
        }
    }

    /// Stores `message` under the next number, and returns that number.
    fn admit(&mut self, message: LoadedMessage<A>) -> i64 {
        let number = self.next_number;
        self.next_number = number.saturating_add(1);
        self.loaded.insert(number, message);
        number
    }

    /// Sends a message that the session has not seen to the holding place.
    fn admit_requeued(&mut self, message: LoadedMessage<A>) {
        let number = self.admit(LoadedMessage { stage: Stage::Requeued, ..message });
        self.write_soon(number);
    }

    /// Returns whether the demand has changed.
    pub(super) fn set_credit(&mut self, credit: Credit) -> bool {
        self.flow.set_credit(credit)
    }

    pub(super) fn take_event(&mut self) -> Option<Event> {
        if let Some(event) = self.ordered.take_event() {
            return Some(event);
        }
        let mut arrivals = Vec::new();
        while self.flow.has_capacity() {
            let next =
                if self.config.is_ordered { self.next_ordered() } else { self.next_unordered() };
            let Some((number, message)) = next.and_then(|n| Some((n, self.loaded.get_mut(&n)?)))
            else {
                break;
            };
            let (record, attempts, identity) =
                (message.deliver(), message.attempts, message.identity);
            self.flow.take_capacity(record.size());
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

    pub(super) fn record_attempts(&mut self, number: i64, attempts: Attempts) {
        if self.loaded.get_mut(&number).is_some_and(|message| message.set_attempts(attempts)) {
            self.write_soon(number);
        }
    }

    pub(super) fn requeue(&mut self, number: i64, attempts: Attempts) -> bool {
        if let Some(message) = self.loaded.get_mut(&number).filter(|_| !self.config.is_ordered) {
            message.set_attempts(attempts);
            message.take_back(Stage::Requeued, &self.flow);
            self.unload(number);
        }
        !self.config.is_ordered
    }

    /// Drops a message from memory if its copy is up to date, and has one written if not.
    fn unload(&mut self, number: i64) {
        let Some(message) = self.loaded.get(&number) else { return };
        let Location::Holding { ack, .. } = &message.location else {
            return self.write_soon(number);
        };
        let is_usable = self.config.is_ordered || (ack.is_some() && !message.is_claimed);
        if !message.is_stored || !is_usable || self.writes.is_writing(number) {
            self.write_soon(number);
        } else if let Some(message) = self.loaded.remove(&number) {
            self.writes.forget_awaited(&message.location);
            if self.config.is_ordered {
                self.ordered.remember(number, message.location);
            } else {
                self.unordered.remember(number, message);
            }
        }
    }

    /// Returns whether any new write was requested.
    pub(super) fn move_out(&mut self, is_blocking: impl Fn(&A) -> bool) -> bool {
        let before = self.writes.count();
        let blocks = |message: &LoadedMessage<A>| matches!(&message.location, Location::Queue(ack) if is_blocking(ack));
        let count = self.unordered.from_queue.iter().rposition(blocks).map_or(0, |last| last + 1);
        self.requeue_from_queue(count);
        self.write_where(blocks);
        self.writes.count() > before
    }

    pub(super) fn is_writing(&self) -> bool {
        self.writes.count() > 0
    }

    /// Starts moving messages out if the budget is exceeded. Returns whether such writes are
    /// pending.
    pub(super) fn move_excess(&mut self) -> bool {
        if self.flow.has_bytes_left() {
            return false;
        }
        if !self.is_writing() && self.writes.is_healthy() {
            self.requeue_from_queue(usize::MAX);
            self.write_where(|one| one.stage == Stage::Queued && one.location.copy().is_none());
        }
        self.is_writing()
    }

    pub(super) fn set_ack_timeout(&mut self, limit: Duration) {
        self.ack_limit = Some(limit);
    }

    /// Runs the timers. A copy that does not arrive counts as expired only while the broker answers
    /// other requests, so that a stalled connection does not let later messages overtake it.
    pub(super) fn tick(&mut self, is_broker_responsive: bool) {
        if self.is_closing {
            return self.tick_writes();
        }
        self.restore_carryover();
        self.flow.tick();
        self.tick_writes();
        if !self.config.is_ordered {
            self.tick_unordered();
        } else if is_broker_responsive {
            self.tick_ordered();
        }
        if self.ack_limit.is_some_and(|limit| self.renewed.elapsed() > limit / 3) {
            self.renewed = Instant::now();
            self.rereads.extend(self.ordered.take_acks().chain(self.unordered.take_acks()));
        }
    }

    pub(super) fn take_work(&mut self) -> Work<A> {
        let copies = self.start_writes();
        let mut demand =
            if self.config.is_ordered { self.demand_ordered() } else { self.demand_unordered() };
        if self.is_closing {
            demand.messages = super::QueueDemand::default();
        }
        self.flow.sync_budget();
        let (acks, rereads) = (std::mem::take(&mut self.acks), std::mem::take(&mut self.rereads));
        Work { acks, copies, rereads, demand }
    }

    /// Starts to move to the holding place all that is not there yet.
    pub(super) fn close(&mut self) {
        self.is_closing = true;
        self.requeue_from_queue(usize::MAX);
        for number in self.loaded.keys().copied().collect::<Vec<_>>() {
            if let Some(message) = self.loaded.get_mut(&number) {
                (message.stage, message.is_stuck) = (Stage::Requeued, false);
            }
            self.unload(number);
        }
    }

    /// Takes over the messages that an earlier source saved. It may have ended after this one
    /// began.
    fn restore_carryover(&mut self) {
        let unstored = self.carryover.lock().take_messages();
        for received in unstored {
            self.enqueue(received, Location::Nowhere);
        }
    }

    /// Saves the messages and attempts that the broker does not store, for the next source.
    pub(super) fn save_carryover(&mut self) {
        let (mut carryover, mut unstored) = (self.carryover.lock(), Vec::new());
        let loaded = std::mem::take(&mut self.loaded).into_values();
        for message in loaded.chain(self.unordered.from_queue.drain(..)) {
            let LoadedMessage { record, identity, attempts, location, .. } = message;
            if attempts != Attempts::default() && !matches!(location, Location::Holding { .. }) {
                carryover.save_attempts(identity, attempts);
            }
            if matches!(location, Location::Nowhere) {
                unstored.push(Received { record, identity });
            }
        }
        carryover.save_messages(unstored, self.flow.budget());
        carryover.typical_size = self.flow.typical_size();
        self.flow.sync_budget();
    }
}

fn tag(number: i64) -> Tag {
    Tag { partition: PARTITION, number }
}
