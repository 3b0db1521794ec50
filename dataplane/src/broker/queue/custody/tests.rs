//! A custody between a simulated broker and a simulated session, with seeded failures and crashes.

use std::collections::{BTreeSet, HashMap};

use super::*;
use crate::{
    broker::{Identity, Room},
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
    Copy(Held),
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

    /// Gives `false` if that queue has nothing ready.
    fn deliver(&mut self, custody: &mut Custody<usize>, from_holding: bool) -> bool {
        let mut ready = self.messages.iter_mut().filter(|(_, (_, is_out))| !is_out);
        let next =
            ready.find(|(_, (message, _))| matches!(message, Stored::Copy(_)) == from_holding);
        let Some((rank, (message, is_out))) = next else { return false };
        *is_out = true;
        match message.clone() {
            Stored::Original(number) => custody.put(original(number), Some(*rank)),
            Stored::Copy(held) => {
                let (note, identity, record) = held.open().unwrap();
                custody.put_copy(note, Opened { record, identity }, *rank);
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

fn original(number: usize) -> Opened {
    let key = Some((number % KEYS).to_string().into());
    let place = Place::Queue { id: number.to_string(), via: Via::RoutingKey(String::new()) };
    let record = Record::new(Message { key, ..Message::default() }, place, 0);
    Opened { record, identity: Identity(number as u128) }
}

struct World {
    random: fastrand::Rng,
    is_ordered: bool,
    /// Whether writes fail, and sources crash.
    has_faults: bool,
    broker: Broker,
    custody: Custody<usize>,
    /// The outcomes of the batch that is being written.
    results: Vec<crate::runtime::error::Result<()>>,
    /// What the session has, by tag: the message, and whether it is parked.
    session: BTreeMap<i64, (usize, bool)>,
    fetching: BTreeSet<i64>,
    failures: HashMap<usize, u32>,
    settled: BTreeSet<usize>,
}

fn open(is_ordered: bool) -> Custody<usize> {
    let terms =
        Terms { group: "g".into(), is_ordered, has_key_order: is_ordered, has_holding_place: true };
    let mut custody = Custody::new(terms, Arc::default(), Budget::new(1 << 20));
    custody.set_listing(is_ordered);
    custody.renew_within(Duration::from_secs(6));
    custody
}

impl World {
    fn new(seed: u64, is_ordered: bool, has_faults: bool) -> Self {
        let mut broker = Broker::default();
        (0..COUNT).for_each(|number| broker.store(Stored::Original(number)));
        let (results, session, fetching, failures, settled) = Default::default();
        let (random, custody) = (fastrand::Rng::with_seed(seed), open(is_ordered));
        Self {
            random,
            is_ordered,
            has_faults,
            broker,
            custody,
            results,
            session,
            fetching,
            failures,
            settled,
        }
    }

    /// One turn of a driver, with answers that come in any order.
    fn drive(&mut self) {
        if !self.results.is_empty() && self.random.bool() {
            self.custody.finish_writes(std::mem::take(&mut self.results));
        }
        let Work { acks, copies, rereads, demand } = self.custody.take_work();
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
            if !self.broker.deliver(&mut self.custody, true) {
                self.custody.set_listing(false);
            }
        }
        for _ in 0..self.random.usize(..=demand.messages.more) {
            self.broker.deliver(&mut self.custody, false);
        }
    }

    fn receive(&mut self) {
        let held = self.session.values().filter(|(_, is_parked)| !is_parked).count();
        let room = Room { messages: 6_usize.saturating_sub(held), bytes: 1 << 20 };
        self.custody.set_credit(Credit { room, window: 6 });
        match self.custody.take_event() {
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
                self.custody.fetch(tag);
            }
        } else if is_behind {
            self.custody.park(tag);
            self.session.insert(tag, (number, true));
        } else if self.random.u8(..3) == 0 {
            let failures = self.failures.entry(number).or_default();
            *failures += 1;
            let attempts = Attempts { failures: *failures, due: None };
            if self.random.bool() && self.custody.requeue(tag, attempts) {
                self.session.remove(&tag);
            } else {
                self.custody.note_attempts(tag, attempts);
            }
        } else {
            let before = number.checked_sub(KEYS).filter(|_| self.is_ordered && !self.has_faults);
            assert!(
                before.is_none_or(|before| self.settled.contains(&before)),
                "{number} is early"
            );
            self.custody.settle(tag);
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
            self.custody.tick();
        }
        if self.random.u8(..100) == 0 {
            self.reopen();
        }
    }

    fn reopen(&mut self) {
        if !self.has_faults || self.random.bool() {
            self.custody.close();
            while !self.custody.is_handed_over() {
                self.drive();
                if self.has_faults && self.random.u8(..50) == 0 {
                    break;
                }
            }
            self.drive();
        }
        self.broker.disconnect();
        // A source that follows within a millisecond would start from the same number.
        let next_number = self.custody.next_number;
        self.custody = open(self.is_ordered);
        self.custody.next_number = self.custody.next_number.max(next_number);
        (self.results, self.session, self.fetching) = Default::default();
    }
}

async fn run(is_ordered: bool, has_faults: bool) {
    for seed in 0..20 {
        let mut world = World::new(seed, is_ordered, has_faults);
        let mut steps = 0..100_000;
        while !world.broker.messages.is_empty() {
            assert!(steps.next().is_some(), "seed {seed} has stalled");
            world.step().await;
        }
        assert_eq!(world.settled.len(), COUNT, "seed {seed} has lost a message");
        assert!(has_faults || world.broker.returns == 0, "seed {seed} has returned a message");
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
async fn messages_that_no_broker_keeps_stay_for_the_next_source() {
    let (memory, budget) = (Arc::default(), Budget::new(1 << 20));
    let open = || {
        let terms = Terms {
            group: "g".into(),
            is_ordered: false,
            has_key_order: false,
            has_holding_place: false,
        };
        Custody::<()>::new(terms, Arc::clone(&memory), budget.clone())
    };
    let take = |custody: &mut Custody<()>, messages| {
        custody.set_credit(Credit { room: Room { messages, bytes: 1 << 20 }, window: messages });
        let Some(Event::Messages(arrivals)) = custody.take_event() else { panic!() };
        arrivals
    };
    let mut first = open();
    (0..5).for_each(|number| first.put(original(number), None));
    let seen = take(&mut first, 3)[0].tag;
    first.settle(seen.number);
    first.close();
    first.leave();
    let identities = take(&mut open(), 9).into_iter().map(|arrival| arrival.identity.0);
    assert_eq!(identities.collect::<Vec<_>>(), [1, 2, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn a_burst_over_the_budget_stops_the_flow_and_leaves_the_session_room() {
    let budget = Budget::new(1 << 20);
    let terms =
        Terms { group: "g".into(), is_ordered: true, has_key_order: true, has_holding_place: true };
    let (mut custody, session) =
        (Custody::new(terms, Arc::default(), budget.clone()), budget.account());
    for number in 0..20 {
        let mut opened = original(number);
        opened.record.message.body = Some(vec![0; 100_000].into());
        custody.put(opened, Some(number));
    }
    assert!(custody.take_work().demand.messages.is_over_budget);
    assert!(session.allowance(true) > 100_000);
}
