//! What producers and consumers saw of each message. No I/O.

use std::{
    collections::BTreeSet,
    sync::LazyLock,
    time::{Duration, Instant},
};

use super::traffic::{Key, Traffic};

/// The shortest `ackTimeout` of any run.
const SHORTEST_LEASE: Duration = Duration::from_secs(5);

/// What a producer was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Confirmed,
    /// An error which says that the message is not stored.
    Refused,
    /// Any other error, or no answer.
    Unknown,
}

/// A message as a consumer got it.
pub(super) struct Delivery<'a> {
    pub(super) number: usize,
    pub(super) key: &'a str,
    pub(super) body: &'a [u8],
    pub(super) is_dead_letter: bool,
    /// When its poll was sent, and when the answer came.
    pub(super) asked: Instant,
    pub(super) received: Instant,
}

/// What the consumer is to do with a delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Handle it, call [`History::handled`], and acknowledge it.
    Ack,
    Nack,
    /// Let its lease run out.
    Ignore,
}

/// Every message of a run, by its number. None is ever sent twice, so each duplicate is Weir's or
/// the broker's.
#[derive(Default)]
pub(super) struct History {
    pub(super) entries: Vec<Entry>,
    pub(super) altered: Vec<usize>,
    pub(super) is_hot_key_failing: bool,
    /// Counts deliveries and handlings, and so orders them.
    clock: usize,
    confirmed: usize,
    /// By stream, the confirmed messages that no consumer has handled yet.
    outstanding: [BTreeSet<usize>; Traffic::COUNT],
}

pub(super) struct Entry {
    pub(super) key: Key,
    pub(super) outcome: Outcome,
    pub(super) sent: Instant,
    /// By the history's clock and by the real one.
    pub(super) first_delivered: Option<(usize, Instant)>,
    /// When a consumer first took it, which is before it sent the ack.
    pub(super) first_handled: Option<usize>,
    pub(super) times_handled: u32,
    /// How many consumers are handling it.
    handlers: u8,
    pub(super) was_leased_twice: bool,
    /// When an ack of it first got a 204.
    acknowledged: Option<Instant>,
    pub(super) came_after_ack: bool,
    pub(super) dead_lettered: bool,
}

/// The bytes of the message `number`: mostly up to 256, and now and then 20,000.
pub(super) fn body(number: usize) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut noise = vec![0; 1 << 20];
        fastrand::Rng::with_seed(0).fill(&mut noise);
        noise
    });
    let length = if number.is_multiple_of(1009) { 20_000 } else { 16 + number % 241 };
    &NOISE[number % (NOISE.len() - length)..][..length]
}

/// Whether consumers always fail the message `number`, so that it belongs in the dead letters.
pub(super) fn is_poison(number: usize, traffic: Traffic) -> bool {
    traffic.has_dead_letters() && number % 499 == 100
}

impl History {
    /// Notes a message that is about to be sent, and gives its number.
    pub(super) fn record_send(&mut self, key: Key, sent: Instant) -> usize {
        self.entries.push(Entry {
            key,
            outcome: Outcome::Unknown,
            sent,
            first_delivered: None,
            first_handled: None,
            times_handled: 0,
            handlers: 0,
            was_leased_twice: false,
            acknowledged: None,
            came_after_ack: false,
            dead_lettered: false,
        });
        self.entries.len() - 1
    }

    pub(super) fn answered(&mut self, number: usize, outcome: Outcome) {
        let entry = &mut self.entries[number];
        entry.outcome = outcome;
        if outcome == Outcome::Confirmed {
            self.confirmed += 1;
            if entry.times_handled == 0 {
                self.outstanding[entry.key.traffic as usize].insert(number);
            }
        }
    }

    /// Notes a delivery. Some messages always fail, some fail once, and a few are once ignored.
    pub(super) fn delivered(&mut self, delivery: &Delivery<'_>) -> Action {
        let &Delivery { number, is_dead_letter, asked, received, .. } = delivery;
        let is_intact = |entry: &&mut Entry| {
            delivery.body == body(number) && delivery.key == entry.key.to_string()
        };
        let Some(entry) = self.entries.get_mut(number).filter(is_intact) else {
            self.altered.push(number);
            return Action::Nack;
        };
        self.clock += 1;
        let is_first = entry.first_delivered.is_none();
        entry.first_delivered.get_or_insert((self.clock, received));
        if !is_dead_letter {
            // An answer that was under way for a whole lease may have left before the 204, as when
            // its sidecar was frozen while it wrote.
            let is_later = |ack| ack <= asked || received - asked < SHORTEST_LEASE;
            entry.came_after_ack |= entry.acknowledged.is_some_and(is_later);
            entry.was_leased_twice |= entry.handlers > 0;
        }
        match entry.key.traffic {
            _ if is_dead_letter => entry.dead_lettered = true,
            Traffic::Expiring => {}
            Traffic::Hot if self.is_hot_key_failing => return Action::Nack,
            traffic if is_poison(number, traffic) => return Action::Nack,
            _ if is_first && number % 53 == 10 => return Action::Nack,
            _ if is_first && number % 50_021 == 200 => return Action::Ignore,
            _ => {}
        }
        entry.handlers += 1;
        Action::Ack
    }

    /// Notes that a consumer has handled a delivery whose answer was [`Action::Ack`].
    pub(super) fn handled(&mut self, number: usize) {
        let entry = &mut self.entries[number];
        self.clock += 1;
        entry.first_handled.get_or_insert(self.clock);
        (entry.handlers, entry.times_handled) = (entry.handlers - 1, entry.times_handled + 1);
        self.outstanding[entry.key.traffic as usize].remove(&number);
    }

    pub(super) fn acknowledged(&mut self, number: usize, at: Instant) {
        self.entries[number].acknowledged.get_or_insert(at);
    }

    pub(super) fn confirmed(&self) -> usize {
        self.confirmed
    }

    /// The confirmed messages of `stream` that no consumer has handled yet.
    pub(super) fn outstanding_in(&self, traffic: Traffic) -> &BTreeSet<usize> {
        &self.outstanding[traffic as usize]
    }

    /// How many confirmed messages must still come. Those that may expire need not.
    pub(super) fn outstanding(&self) -> usize {
        let all: usize = self.outstanding.iter().map(BTreeSet::len).sum();
        all - self.outstanding_in(Traffic::Expiring).len()
    }
}
