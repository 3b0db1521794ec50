//! A tracker between a simulated broker and a simulated session, with seeded failures and crashes.

use std::collections::{BTreeSet, HashMap};

use super::*;
use crate::{
    broker::{Capacity, MessageIdentity},
    runtime::{
        error::ErrorKind,
        message::{Message, Place, Record, Via},
    },
};

const COUNT: usize = 120;
const KEYS: usize = 3;

#[derive(Clone)]
enum Stored {
    Original(usize),
    Copy(HeldCopy),
}

/// Two queues, whose messages go back to their places unless they are acknowledged.
#[derive(Default)]
struct Broker {
    /// By their rank, which is also their ack. The flag is set while one is delivered.
    messages: BTreeMap<usize, (Stored, bool)>,
    next_rank: usize,
    /// How often a message went back to the entry's queue.
    returns: usize,
}

impl Broker {
    fn store(&mut self, message: Stored) {
        self.messages.insert(self.next_rank, (message, false));
        self.next_rank += 1;
    }

    /// Returns `false` if that queue has nothing ready.
    fn deliver(&mut self, tracker: &mut QueueTracker<usize>, from_holding: bool) -> bool {
        let mut ready = self.messages.iter_mut().filter(|(_, (_, is_out))| !is_out);
        let next =
            ready.find(|(_, (message, _))| matches!(message, Stored::Copy(_)) == from_holding);
        let Some((rank, (message, is_out))) = next else { return false };
        *is_out = true;
        match message.clone() {
            Stored::Original(number) => tracker.put(original(number), Some(*rank)),
            Stored::Copy(held) => {
                let (info, identity, record) = held.decode().unwrap();
                tracker.put_copy(info, Received { record, identity }, *rank);
            }
        }
        true
    }

    fn disconnect(&mut self) {
        for (message, is_out) in self.messages.values_mut() {
            self.returns +=
                usize::from(std::mem::take(is_out) && matches!(message, Stored::Original(_)));
        }
    }
}

fn original(number: usize) -> Received {
    let key = Some((number % KEYS).to_string().into());
    let place = Place::Queue { id: number.to_string(), via: Via::RoutingKey(String::new()) };
    let record = Record::new(Message { key, ..Message::default() }, place, 0);
    Received { record, identity: MessageIdentity(number as u128) }
}

struct Simulation {
    random: fastrand::Rng,
    is_ordered: bool,
    /// Whether writes fail, and sources crash.
    has_faults: bool,
    broker: Broker,
    tracker: QueueTracker<usize>,
    /// The outcomes of the batch that is being written.
    results: Vec<crate::runtime::error::Result<()>>,
    /// What the session has, by tag: the message, and whether it is parked.
    session: BTreeMap<i64, (usize, bool)>,
    fetching: BTreeSet<i64>,
    failures: HashMap<usize, u32>,
    settled: BTreeSet<usize>,
}

fn open(is_ordered: bool) -> QueueTracker<usize> {
    let config = TrackerConfig {
        group: "g".into(),
        is_ordered,
        has_key_order: is_ordered,
        has_holding_place: true,
    };
    let mut tracker = QueueTracker::new(config, Arc::default(), Budget::new(1 << 20));
    tracker.set_listing(is_ordered);
    tracker.set_ack_timeout(Duration::from_secs(6));
    tracker
}

impl Simulation {
    fn new(seed: u64, is_ordered: bool, has_faults: bool) -> Self {
        let mut broker = Broker::default();
        (0..COUNT).for_each(|number| broker.store(Stored::Original(number)));
        let (results, session, fetching, failures, settled) = Default::default();
        let (random, tracker) = (fastrand::Rng::with_seed(seed), open(is_ordered));
        Self {
            random,
            is_ordered,
            has_faults,
            broker,
            tracker,
            results,
            session,
            fetching,
            failures,
            settled,
        }
    }

    /// One iteration of the driver task, with responses in any order.
    fn drive(&mut self) {
        if !self.results.is_empty() && self.random.bool() {
            self.tracker.finish_writes(std::mem::take(&mut self.results));
        }
        let Work { acks, copies, rereads, demand } = self.tracker.take_work();
        for copy in copies {
            let fault = if self.has_faults { self.random.u8(..60) } else { 2 };
            if fault != 0 {
                self.broker.store(Stored::Copy(copy));
            }
            self.results.push(match fault {
                0 => Err(ErrorKind::Unavailable.because("refused")),
                1 => Err(ErrorKind::OutcomeUnknown.because("late")),
                _ => Ok(()),
            });
        }
        for ack in acks {
            assert!(self.broker.messages.remove(&ack).unwrap().1, "it was not delivered");
        }
        for ack in rereads {
            self.broker.messages.get_mut(&ack).unwrap().1 = false;
        }
        for _ in 0..self.random.usize(..=demand.copies.more.min(8)) {
            if !self.broker.deliver(&mut self.tracker, true) {
                self.tracker.set_listing(false);
            }
        }
        for _ in 0..self.random.usize(..=demand.messages.more) {
            self.broker.deliver(&mut self.tracker, false);
        }
    }

    fn receive(&mut self) {
        let held = self.session.values().filter(|(_, is_parked)| !is_parked).count();
        let capacity = Capacity { messages: 6_usize.saturating_sub(held), bytes: 1 << 20 };
        self.tracker.set_credit(Credit { capacity, window: 6 });
        match self.tracker.take_event() {
            Some(Event::Messages(arrivals)) => {
                for Arrival { tag, record, attempts, identity } in arrivals {
                    let number = record.place.to_string().parse().unwrap();
                    assert_eq!(
                        (record, identity),
                        (original(number).record, original(number).identity)
                    );
                    if !self.has_faults {
                        assert!(!self.settled.contains(&number), "{number} came after its ack");
                        assert!(self.session.values().all(|(other, _)| *other != number));
                        assert_eq!(
                            attempts.failures,
                            self.failures.get(&number).copied().unwrap_or(0)
                        );
                    }
                    self.session.insert(tag.number, (number, false));
                }
            }
            Some(Event::Fetched(fetched)) => {
                for (tag, record) in fetched {
                    assert!(self.fetching.remove(&tag.number));
                    let (number, _) = self.session[&tag.number];
                    assert_eq!(record, original(number).record);
                    self.session.insert(tag.number, (number, false));
                }
            }
            Some(other) => panic!("{other:?}"),
            None => {}
        }
    }

    fn handle_one(&mut self) {
        let Some((&tag, &(number, is_parked))) = self.random.choice(&self.session) else { return };
        let mut earlier = self.session.range(..tag).map(|(_, (other, _))| other % KEYS);
        let is_behind = self.is_ordered && earlier.any(|key| key == number % KEYS);
        if is_parked {
            if !is_behind && self.fetching.insert(tag) {
                self.tracker.fetch(tag);
            }
        } else if is_behind {
            self.tracker.park(tag);
            self.session.insert(tag, (number, true));
        } else if self.random.u8(..3) == 0 {
            let failures = self.failures.entry(number).or_default();
            *failures += 1;
            let attempts = Attempts { failures: *failures, due: None };
            if self.random.bool() && self.tracker.requeue(tag, attempts) {
                self.session.remove(&tag);
            } else {
                self.tracker.record_attempts(tag, attempts);
            }
        } else {
            let before = number.checked_sub(KEYS).filter(|_| self.is_ordered && !self.has_faults);
            assert!(
                before.is_none_or(|before| self.settled.contains(&before)),
                "{number} is early"
            );
            self.tracker.settle(tag);
            self.session.remove(&tag);
            self.settled.insert(number);
        }
    }

    async fn step(&mut self) {
        self.drive();
        self.receive();
        self.handle_one();
        if self.random.u8(..8) == 0 {
            tokio::time::advance(TICK).await;
            self.tracker.tick(true);
        }
        if self.random.u8(..100) == 0 {
            self.reopen();
        }
    }

    fn reopen(&mut self) {
        if !self.has_faults || self.random.bool() {
            self.tracker.close();
            while !self.tracker.is_handed_over() {
                self.drive();
                if self.has_faults && self.random.u8(..50) == 0 {
                    break;
                }
            }
            self.drive();
        }
        self.broker.disconnect();
        // A source that follows within a millisecond would start from the same number.
        let next_number = self.tracker.next_number;
        self.tracker = open(self.is_ordered);
        self.tracker.next_number = self.tracker.next_number.max(next_number);
        (self.results, self.session, self.fetching) = Default::default();
    }
}

async fn run(is_ordered: bool, has_faults: bool) {
    for seed in 0..20 {
        let mut simulation = Simulation::new(seed, is_ordered, has_faults);
        let mut steps = 0..100_000;
        while !simulation.broker.messages.is_empty() {
            assert!(steps.next().is_some(), "seed {seed} has stalled");
            simulation.step().await;
        }
        assert_eq!(simulation.settled.len(), COUNT, "seed {seed} has lost a message");
        assert!(has_faults || simulation.broker.returns == 0, "seed {seed} has returned a message");
    }
}

#[tokio::test(start_paused = true)]
async fn closes_keep_counts_and_key_order_and_return_nothing() {
    run(true, false).await;
    run(false, false).await;
}

#[tokio::test(start_paused = true)]
async fn crashes_and_failed_writes_lose_nothing() {
    run(true, true).await;
    run(false, true).await;
}

#[tokio::test(start_paused = true)]
async fn messages_that_no_broker_stores_carry_over_to_the_next_source() {
    let (carryover, budget) = (Arc::default(), Budget::new(1 << 20));
    let open = || {
        let config = TrackerConfig {
            group: "g".into(),
            is_ordered: false,
            has_key_order: false,
            has_holding_place: false,
        };
        QueueTracker::<()>::new(config, Arc::clone(&carryover), budget.clone())
    };
    let take = |tracker: &mut QueueTracker<()>, messages| {
        tracker.set_credit(Credit {
            capacity: Capacity { messages, bytes: 1 << 20 },
            window: messages,
        });
        let Some(Event::Messages(arrivals)) = tracker.take_event() else { panic!() };
        arrivals
    };
    let mut first = open();
    (0..5).for_each(|number| first.put(original(number), None));
    let seen = take(&mut first, 3)[0].tag;
    first.settle(seen.number);
    first.close();
    first.save_carryover();
    let identities = take(&mut open(), 9).into_iter().map(|arrival| arrival.identity.0);
    assert_eq!(identities.collect::<Vec<_>>(), [1, 2, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn a_burst_over_the_budget_stops_the_flow_and_leaves_the_session_some_budget() {
    let budget = Budget::new(1 << 20);
    let config = TrackerConfig {
        group: "g".into(),
        is_ordered: true,
        has_key_order: true,
        has_holding_place: true,
    };
    let (mut tracker, session) =
        (QueueTracker::new(config, Arc::default(), budget.clone()), budget.account());
    for number in 0..20 {
        let mut received = original(number);
        received.record.message.body = Some(vec![0; 100_000].into());
        tracker.put(received, Some(number));
    }
    assert!(tracker.take_work().demand.messages.is_over_budget);
    assert!(session.allowance(true) > 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_copy_counts_as_expired_only_while_the_broker_answers() {
    let mut tracker = open(true);
    tracker.set_listing(false);
    tracker.set_credit(Credit { capacity: Capacity { messages: 1, bytes: 1 << 20 }, window: 1 });
    tracker.put(original(0), Some(0));
    let Some(Event::Messages(arrivals)) = tracker.take_event() else { panic!() };
    let tag = arrivals[0].tag;
    tracker.park(tag.number);
    assert_eq!(tracker.take_work().copies.len(), 1);
    tracker.finish_writes(vec![Ok(())]);
    tracker.fetch(tag.number);

    (0..1000).for_each(|_| tracker.tick(false));
    assert!(tracker.take_event().is_none());
    (0..1000).for_each(|_| tracker.tick(true));
    assert!(matches!(tracker.take_event(), Some(Event::Removed(tags)) if tags == [tag]));
}
