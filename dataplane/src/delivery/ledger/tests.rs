//! Seeded runs of a ledger and a position through polls, verdicts, expiries and rebalances.

use std::collections::BTreeMap;

use super::*;
use crate::{
    broker::offsets::{Checkpoint, Tracker},
    message::{Message, Place},
};

const LANES: i32 = 2;
const MESSAGES: i64 = 40;
const MAX_DELIVERIES: u32 = 3;
const ACK_TIMEOUT: Duration = Duration::from_secs(10);

fn record(Tag { lane, number }: Tag) -> Record {
    let key = (number % 7 != 0).then(|| Bytes::from(format!("{}", number % 4)));
    let place = Place::Log { partition: lane, offset: number };
    Record::new(Message { key, ..Message::default() }, place, 0)
}

fn tag_of(record: &Record) -> Tag {
    let id = record.place.to_string();
    let (lane, number) = id.split_once('-').unwrap();
    Tag { lane: lane.parse().unwrap(), number: number.parse().unwrap() }
}

/// A consumer, its broker and its clients, and what an onlooker knows of them.
struct World {
    random: fastrand::Rng,
    now: Instant,
    rules: Rules,
    ledger: Ledger,
    trackers: Vec<Tracker>,
    stored: Vec<Checkpoint>,
    /// Every lease of this ledger, with its message and, while it is open, its end.
    leases: BTreeMap<u64, (Tag, Option<Instant>)>,
    burying: Vec<Tag>,
    /// The messages that were acknowledged or dead-lettered.
    done: BTreeSet<Tag>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let max_deliveries = random.bool().then_some(MAX_DELIVERIES);
        let rules = Rules { ack_timeout: ACK_TIMEOUT, max_deliveries, key_order: random.bool() };
        let stored: Vec<_> = (0..LANES).map(|_| Checkpoint::at(0)).collect();
        Self {
            random,
            now: Instant::now(),
            rules,
            ledger: Ledger::new(rules),
            trackers: stored.iter().map(Tracker::restore).collect(),
            stored,
            leases: BTreeMap::new(),
            burying: Vec::new(),
            done: BTreeSet::new(),
        }
    }

    fn fetch(&mut self, lane: i32) {
        let tracker = &mut self.trackers[lane.unsigned_abs() as usize];
        let tag = Tag { lane, number: tracker.expected() };
        if tag.number < MESSAGES
            && let Some(crate::broker::Attempts { failures, .. }) = tracker.read(tag.number, None)
        {
            self.ledger.admit(
                Arrival::in_log(tag, record(tag), crate::broker::Attempts { failures, due: None }),
                None,
            );
        }
    }

    fn poll(&mut self, messages: usize) -> Vec<u64> {
        let handouts = self.ledger.lease(Room { messages, bytes: usize::MAX }, Some(1), self.now);
        for Handout { record, count, lease } in &handouts {
            let tag = tag_of(record);
            let is_open = |(other, end): &(Tag, Option<_>)| *other == tag && end.is_some();
            assert!(!self.leases.values().any(is_open), "{tag:?} is leased twice");
            assert!(self.rules.max_deliveries.is_none_or(|max| *count <= max));
            if self.rules.key_order && record.message.key.is_some() {
                for earlier in (0..tag.number).map(|number| Tag { number, ..tag }) {
                    let same_key = self::record(earlier).message.key == record.message.key;
                    assert!(
                        !same_key || self.done.contains(&earlier),
                        "{tag:?} passed {earlier:?}"
                    );
                }
            }
            self.leases.insert(*lease, (tag, Some(self.now + ACK_TIMEOUT)));
        }
        handouts.iter().map(|handout| handout.lease).collect()
    }

    fn settle(&mut self, lease: u64, verdict: &Verdict) {
        let held = self.ledger.settle(lease, verdict, self.now);
        let (tag, end) = self.leases.get_mut(&lease).unwrap();
        if end.is_none() {
            assert!(!held || self.done.contains(tag), "a lost lease settled {tag:?}");
            return;
        }
        assert!(held, "an open lease on {tag:?} was refused");
        *end = matches!(verdict, Verdict::Extend(_)).then(|| self.now + ACK_TIMEOUT);
        if matches!(verdict, Verdict::Ack) {
            self.done.insert(*tag);
        }
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.ledger.expire(self.now, true);
        for (_, end) in self.leases.values_mut() {
            end.take_if(|end| *end <= self.now);
        }
    }

    fn bury(&mut self, succeeds: bool) {
        if let Some(tag) = self.burying.pop() {
            self.done.extend(succeeds.then_some(tag));
            self.ledger.buried(tag, (!succeeds).then_some(self.now));
        }
    }

    fn apply_effects(&mut self) {
        for effect in self.ledger.take_effects() {
            let index = |tag: Tag| tag.lane.unsigned_abs() as usize;
            match effect {
                Effect::Settled(tag) => self.trackers[index(tag)].settle(tag.number),
                Effect::Failed(tag, n) => self.trackers[index(tag)]
                    .note_attempts(tag.number, crate::broker::Attempts { failures: n, due: None }),
                Effect::Bury(doomed) => {
                    assert!(doomed.failures >= MAX_DELIVERIES);
                    self.burying.push(doomed.tag);
                }
            }
        }
    }

    /// Stores the position, and checks that a reader from it would get all that is not done.
    fn commit(&mut self) {
        self.stored =
            self.trackers.iter_mut().map(|t| t.checkpoint(Default::default(), 3000)).collect();
        for (lane, checkpoint) in (0..).zip(&self.stored) {
            let mut reader = Tracker::restore(checkpoint);
            for number in 0..MESSAGES {
                let comes = number >= checkpoint.offset && reader.read(number, None).is_some();
                assert!(
                    comes || self.done.contains(&Tag { lane, number }),
                    "{lane}-{number} is lost"
                );
            }
        }
    }

    /// The lane goes to another replica, and comes back.
    fn rebalance(&mut self, lane: i32) {
        self.ledger.recall(vec![lane]);
        self.poll(3);
        self.ledger.end_recall();
        self.commit();
        let index = lane.unsigned_abs() as usize;
        self.trackers[index] = Tracker::restore(&self.stored[index]);
        self.burying.retain(|tag| tag.lane != lane);
        for (tag, end) in self.leases.values_mut() {
            end.take_if(|_| tag.lane == lane);
        }
    }

    fn crash(&mut self) {
        self.ledger = Ledger::new(self.rules);
        self.trackers = self.stored.iter().map(Tracker::restore).collect();
        self.leases.clear();
        self.burying.clear();
    }

    fn step(&mut self) {
        let (lane, small) = (self.random.i32(0..LANES), self.random.u8(0..8));
        let recent: Vec<_> = self.leases.keys().rev().take(12).copied().collect();
        let delay = Duration::from_secs(u64::from(small % 2) * 5);
        match (self.random.u8(0..100), self.random.choice(recent)) {
            (0..30, _) => self.fetch(lane),
            (30..45, _) => drop(self.poll(small.into())),
            (45..60, Some(lease)) => self.settle(lease, &Verdict::Ack),
            (60..72, Some(lease)) => self.settle(lease, &Verdict::Nack { delay, reason: None }),
            (72..75, Some(lease)) => self.settle(lease, &Verdict::Extend(None)),
            (75..78, Some(lease)) => self.settle(lease, &Verdict::Return { delay }),
            (78..86, _) => self.wait(small.into()),
            (86..91, _) => self.bury(small > 2),
            (97..99, _) => self.rebalance(lane),
            (99, _) => self.crash(),
            _ => self.commit(),
        }
        self.apply_effects();
    }

    /// With clients that behave, everything gets through.
    fn finish(&mut self) {
        for _ in 0..3 * MESSAGES {
            (0..LANES).for_each(|lane| self.fetch(lane));
            self.wait(60);
            self.apply_effects();
            self.bury(true);
            for lease in self.poll(100) {
                self.settle(lease, &Verdict::Ack);
            }
            self.apply_effects();
        }
        self.commit();
        assert!(self.stored.iter().all(|at| *at == Checkpoint::at(MESSAGES)), "{:?}", self.stored);
        assert_eq!((self.ledger.room(), self.ledger.held_by(1)), (CAPACITY, 0));
    }
}

#[test]
fn nothing_is_lost_leased_twice_or_overtaken() {
    for seed in 0..200 {
        println!("seed {seed}");
        let mut world = World::new(seed);
        (0..400).for_each(|_| world.step());
        world.finish();
    }
}

#[test]
fn a_ledger_is_bounded_in_count_and_in_bytes() {
    for (size, fitting) in [(1, CAPACITY.messages), (1 << 20, 16)] {
        let rules = Rules { ack_timeout: ACK_TIMEOUT, max_deliveries: None, key_order: false };
        let mut ledger = Ledger::new(rules);
        let message = Message { body: Some(vec![0; size].into()), ..Message::default() };
        let mut number = 0;
        while ledger.room().is_left() {
            let record =
                Record::new(message.clone(), Place::Log { partition: 0, offset: number }, 0);
            ledger
                .admit(Arrival::in_log(Tag { lane: 0, number }, record, Default::default()), None);
            // A leased message takes as much room as a waiting one.
            ledger.lease(CAPACITY, None, Instant::now());
            number += 1;
        }
        assert_eq!(usize::try_from(number), Ok(fitting));
    }
}
