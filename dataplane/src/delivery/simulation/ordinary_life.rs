//! Seeded hours of slow and pausing workers, failing messages, scaling and outages.

use std::{cell::RefCell, collections::HashMap, rc::Rc, slice, time::Duration};

use fastrand::Rng;
use serde_json::{Value, json};
use tokio::{
    task::{LocalSet, spawn_local},
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use super::{LOG, Replica, number_of, publish, seconds};
use crate::{
    broker::fake::{Fake, Model},
    delivery::{Delivery, Verdict},
};

const LENGTH: Duration = Duration::from_hours(2);
/// From when nothing holds a healthy message back any more, to its delivery.
const PROGRESS: Duration = Duration::from_mins(15);
const DELAY: Duration = Duration::from_mins(10);
const MAX_DELIVERIES: u32 = 6;
const KEYS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Nature {
    Healthy,
    /// Its first delivery is nacked with [`DELAY`].
    Postponed,
    /// Every delivery is nacked.
    Poison,
}

#[derive(Debug)]
struct Facts {
    nature: Nature,
    key: usize,
    /// The message before it with its key.
    follows: Option<usize>,
    published: Instant,
    /// Whether a worker has it, and the count of outages when it got it.
    held_since: Option<usize>,
    not_before: Option<Instant>,
    is_postponed: bool,
    /// When a worker first finished it.
    taken: Option<Instant>,
    is_acknowledged: bool,
}

struct World {
    broker: Fake,
    settings: Value,
    is_ordered: bool,
    random: RefCell<Rng>,
    messages: RefCell<Vec<Facts>>,
    outages: RefCell<usize>,
}

impl World {
    fn pick(&self, range: std::ops::Range<u64>) -> u64 {
        self.random.borrow_mut().u64(range)
    }

    fn is_dead_lettered(&self, number: usize) -> bool {
        self.broker.dead_letters().iter().any(|letter| number_of(letter) == number)
    }

    fn note_delivery(&self, delivery: &Delivery) {
        let (number, mut messages) =
            (number_of(&delivery.record.message), self.messages.borrow_mut());
        let (facts, outages) = (&messages[number], *self.outages.borrow());
        assert!(!facts.is_acknowledged, "{number} came again after its ack");
        // An outage takes a replica's share away, whatever it has leased.
        assert_ne!(facts.held_since, Some(outages), "{number} is leased twice");
        assert!(
            facts.not_before <= Some(Instant::now()),
            "{number} came before its delay was over"
        );
        if let Some(earlier) = facts.follows.filter(|_| self.is_ordered) {
            let is_done = messages[earlier].taken.is_some() || self.is_dead_lettered(earlier);
            assert!(is_done, "{number} passed {earlier}");
        }
        messages[number].held_since = Some(outages);
    }

    async fn finish(&self, replica: &Replica, delivery: &Delivery, polled_at: usize) {
        let (number, now) = (number_of(&delivery.record.message), Instant::now());
        let (verdict, is_postponing) = {
            let facts = &mut self.messages.borrow_mut()[number];
            facts.held_since.take_if(|since| *since == polled_at);
            match facts.nature {
                Nature::Poison => (Verdict::nack(None, None), false),
                Nature::Postponed if !std::mem::replace(&mut facts.is_postponed, true) => {
                    (Verdict::nack(Some(DELAY), None), true)
                }
                Nature::Healthy | Nature::Postponed => {
                    facts.taken.get_or_insert(now);
                    (Verdict::Ack, false)
                }
            }
        };
        let refused = replica.try_settle(slice::from_ref(delivery), &verdict).await;
        let is_undisturbed = polled_at == *self.outages.borrow();
        assert!(refused == Ok(Vec::new()) || !is_undisturbed, "{number} got {refused:?}");
        let facts = &mut self.messages.borrow_mut()[number];
        facts.is_acknowledged |= refused == Ok(Vec::new()) && matches!(verdict, Verdict::Ack);
        if is_postponing && is_undisturbed {
            facts.not_before = Some(now + DELAY);
        }
    }

    /// Settles each poll's messages in turn, which can take far longer than the `ackTimeout`.
    async fn work(self: Rc<Self>, replica: Replica, stopping: CancellationToken) {
        let max = [1, 7, 100][usize::try_from(self.pick(0..3)).unwrap()];
        while !stopping.is_cancelled() {
            let Ok(deliveries) = replica.try_poll(max).await else {
                sleep(seconds(1)).await;
                continue;
            };
            let polled_at = *self.outages.borrow();
            for delivery in &deliveries {
                self.note_delivery(delivery);
            }
            for delivery in &deliveries {
                let longest = if self.pick(0..50) == 0 { 25_000 } else { 2000 };
                sleep(Duration::from_millis(self.pick(0..longest))).await;
                self.finish(&replica, delivery, polled_at).await;
            }
            if self.pick(0..20) == 0 {
                sleep(seconds(self.pick(8..40))).await;
            }
        }
    }

    async fn run_replica(self: Rc<Self>, stopping: CancellationToken) {
        let replica = Replica::start(&self.broker, &self.settings);
        let work = |_| Rc::clone(&self).work(replica.clone(), stopping.clone());
        let reconfiguring = async {
            while stopping.run_until_cancelled(sleep(seconds(self.pick(60..900)))).await.is_some() {
                let mut settings = self.settings.clone();
                settings["ackTimeout"] = format!("{}s", self.pick(40..90)).into();
                replica.reconfigure(&settings);
            }
        };
        tokio::join!(futures::future::join_all((0..=self.pick(0..3)).map(work)), reconfiguring);
        replica.stop().await;
    }

    fn publish_burst(&self) {
        for _ in 0..self.pick(1..4).pow(3) {
            let (mut messages, key) =
                (self.messages.borrow_mut(), self.random.borrow_mut().usize(..KEYS));
            let nature = match self.pick(0..100) {
                0 => Nature::Postponed,
                1..3 => Nature::Poison,
                _ if key == 0 => Nature::Poison,
                _ => Nature::Healthy,
            };
            publish(&self.broker, messages.len(), key, 1000);
            let follows = messages.iter().rposition(|earlier| earlier.key == key);
            let (held_since, not_before, is_postponed, taken, is_acknowledged) = Default::default();
            let published = Instant::now();
            messages.push(Facts {
                nature,
                key,
                follows,
                published,
                held_since,
                not_before,
                is_postponed,
                taken,
                is_acknowledged,
            });
        }
    }

    /// Publishes, scales out and in, and breaks the broker.
    async fn live(self: &Rc<Self>) {
        let (ends, mut replicas) = (Instant::now() + LENGTH, Vec::new());
        let mut tasks = Vec::new();
        while Instant::now() < ends {
            let event = if replicas.is_empty() { 0 } else { self.pick(0..40) };
            match event {
                0..2 if replicas.len() < 4 => {
                    let stopping = replicas.push_mut(CancellationToken::new()).clone();
                    tasks.push(spawn_local(Rc::clone(self).run_replica(stopping)));
                }
                2..4 if replicas.len() > 1 => replicas.remove(0).cancel(),
                4 => {
                    *self.outages.borrow_mut() += 1;
                    self.broker.set_down(true);
                    sleep(Duration::from_millis(self.pick(0..20_000))).await;
                    self.broker.set_down(false);
                }
                _ => self.publish_burst(),
            }
            sleep(seconds(self.pick(0..120))).await;
        }
        sleep(3 * PROGRESS).await;
        replicas.iter().for_each(CancellationToken::cancel);
        for task in tasks {
            task.await.unwrap();
        }
    }

    fn audit(&self) {
        let messages = self.messages.borrow();
        for letter in self.broker.dead_letters() {
            assert_eq!(messages[number_of(&letter)].nature, Nature::Poison, "{letter:?}");
        }
        // When each key was last held up by a message that was allowed to wait.
        let mut free_since = HashMap::new();
        for (number, facts) in messages.iter().enumerate().filter(|(_, f)| f.key != 0) {
            if facts.nature == Nature::Poison {
                assert!(self.is_dead_lettered(number), "{number} is lost: {facts:?}");
                continue;
            }
            let taken = facts.taken.unwrap_or_else(|| panic!("{number} is lost: {facts:?}"));
            let behind = free_since.insert(facts.key, taken).filter(|_| self.is_ordered);
            let free =
                [Some(facts.published), facts.not_before, behind].into_iter().max().flatten();
            let allowed = if facts.nature == Nature::Healthy { PROGRESS } else { PROGRESS + DELAY };
            assert!(free.unwrap() + allowed >= taken, "{number} was stalled: {facts:?}");
        }
    }
}

async fn simulate(model: Model, is_ordered: bool) {
    let variable = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let first = variable("WEIR_SIMULATION_SEED").unwrap_or(0);
    for seed in first..first + variable("WEIR_SIMULATION_RUNS").unwrap_or(6) {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        fastrand::seed(seed);
        let settings = json!({
            "ordering": if is_ordered { "Key" } else { "None" },
            "prefetch": random.choice([Some(2), Some(20), None]).unwrap(),
            "maxDeliveries": MAX_DELIVERIES,
            "ackTimeout": "40s",
        });
        let (broker, random) = (Fake::new(model), random.into());
        let (messages, outages) = Default::default();
        let world = Rc::new(World { broker, settings, is_ordered, random, messages, outages });
        LocalSet::new().run_until(world.live()).await;
        world.audit();
    }
}

#[tokio::test(start_paused = true)]
async fn on_a_log() {
    simulate(LOG, false).await;
}

#[tokio::test(start_paused = true)]
async fn on_a_log_in_key_order() {
    simulate(LOG, true).await;
}

#[tokio::test(start_paused = true)]
async fn on_a_shared_queue() {
    simulate(Model::SharedQueue, false).await;
}

#[tokio::test(start_paused = true)]
async fn on_a_queue_in_key_order() {
    simulate(Model::ExclusiveQueue, true).await;
}
