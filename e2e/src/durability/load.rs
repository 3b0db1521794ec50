//! Producers and consumers that record each message, and the resources that they need.

use std::{
    sync::{Arc, Mutex, MutexGuard, atomic::Ordering},
    time::{Duration, Instant},
};

use fastrand::Rng;
use tokio::task::JoinSet;

use super::{
    DurabilityAudit,
    consumer::consume,
    history::History,
    producer::Producer,
    shared::{Pace, Shared},
    traffic::{DEAD, ORDERED, Traffic, UNORDERED},
};
use crate::{Api, wait::PATIENCE};

const PRODUCERS: usize = 8;

/// Running producers and consumers. They stop on drop.
pub struct Load {
    pub(super) shared: Arc<Shared>,
    tasks: Mutex<Tasks>,
}

struct Tasks {
    producers: JoinSet<()>,
    consumers: JoinSet<()>,
    /// How many producers have been made.
    producer_count: u8,
    random: Rng,
}

impl Load {
    /// The Topics that it needs.
    pub const TOPICS: [&str; 3] = [UNORDERED, ORDERED, DEAD];

    /// The fields of its Subscription, in YAML's flow style. `consume` has further fields for the
    /// entries that fail messages, and `produce` further entries.
    pub fn subscription(consume: &str, produce: &str) -> String {
        let settings = format!("maxDeliveries: 3, deadLetterTopic: {DEAD}, {consume}");
        format!(
            "produce: [{{topic: {UNORDERED}}}, {{topic: {ORDERED}}}, {produce}], \
             consume: [{{topic: {UNORDERED}, {settings}}}, {{topic: {ORDERED}, ordering: Key, {settings}}}, \
             {{topic: {DEAD}, ackTimeout: 5s}}]"
        )
    }

    /// Starts a trickle of messages through `replicas`.
    pub fn start(replicas: Vec<Api>, seed: u64) -> Self {
        let load = Self::idle(seed);
        for traffic in [Traffic::Ordered, Traffic::Unordered].into_iter().cycle().take(PRODUCERS) {
            load.spawn_producer(load.producer(traffic).run());
        }
        for replica in replicas {
            load.add_replica(replica, &Self::TOPICS);
        }
        load
    }

    /// A load with no replica, producer or consumer yet.
    pub(super) fn idle(seed: u64) -> Self {
        let (producers, consumers, random) = (JoinSet::new(), JoinSet::new(), Rng::with_seed(seed));
        let tasks = Mutex::new(Tasks { producers, consumers, producer_count: 0, random });
        Self { shared: Arc::default(), tasks }
    }

    /// A producer with keys of its own.
    pub(super) fn producer(&self, traffic: Traffic) -> Producer {
        let mut tasks = self.tasks();
        tasks.producer_count += 1;
        Producer::new(
            Arc::clone(&self.shared),
            traffic,
            tasks.producer_count - 1,
            tasks.random.fork(),
        )
    }

    pub(super) fn spawn_producer(&self, producing: impl Future<Output = ()> + Send + 'static) {
        self.tasks().producers.spawn(producing);
    }

    /// Sends requests to `replica` too, and starts a consumer of each of `topics` on it.
    pub(super) fn add_replica(&self, replica: Api, topics: &[&'static str]) {
        let (mut tasks, mut replicas) = (self.tasks(), self.shared.replicas.lock().unwrap());
        for topic in topics {
            let (shared, random) = (Arc::clone(&self.shared), tasks.random.fork());
            tasks.consumers.spawn(consume(shared, replica.clone(), topic, random));
        }
        replicas.push(replica);
    }

    /// Begins no more requests to `replica`. Its consumers end after their present polls.
    pub(super) fn remove_replica(&self, replica: &Api) {
        self.shared.replicas.lock().unwrap().retain(|other| other.url() != replica.url());
    }

    pub(super) fn set_pace(&self, topics: &[&'static str], pace: Pace) {
        self.shared.paces.lock().unwrap().extend(topics.iter().map(|topic| (*topic, pace)));
    }

    /// Has `count` more messages sent at full speed, and waits until `awaited` of them are confirmed.
    pub async fn send_at_full_speed(&self, count: usize, awaited: usize) {
        let before = self.shared.history().confirmed();
        self.shared.quota.store(before + count, Ordering::Relaxed);
        self.confirm(before + awaited).await;
    }

    /// Waits until the last `send_at_full_speed` is over, and consumers have handled as many messages as were
    /// confirmed when it began to wait. They are then at work again.
    pub async fn recover(&self) {
        let confirmed = self.shared.history().confirmed();
        let quota = self.shared.quota.load(Ordering::Relaxed);
        self.confirm(quota.max(confirmed + 1)).await;
        let behind = |history: &History| {
            confirmed.saturating_sub(history.confirmed() - history.outstanding())
        };
        let recovered = self.wait_for_zero(PATIENCE, behind).await;
        assert!(recovered, "consumers get nothing more. {}", self.shared.errors());
    }

    /// Waits until consumers have handled every message of `stream` that is confirmed by now. It fails
    /// on a stall.
    pub(super) async fn catch_up(&self, traffic: Traffic) {
        let end = self.shared.history().entries.len();
        let left = |history: &History| history.outstanding_in(traffic).range(..end).count();
        if !self.wait_for_zero(PATIENCE, left).await {
            let (history, errors) = (self.shared.history(), self.shared.errors());
            let first: Vec<_> = history.outstanding_in(traffic).iter().take(20).collect();
            panic!("{} messages of {traffic:?} do not come: {first:?}. {errors}", left(&history));
        }
    }

    /// What has become of the messages so far. Those on their way count as lost.
    pub(super) fn audit(&self) -> DurabilityAudit {
        DurabilityAudit::of(&self.shared.history())
    }

    /// Stops producing, and waits for the confirmed messages until none has come for `patience`.
    pub async fn finish(self, patience: Duration) -> DurabilityAudit {
        self.shared.finishing.cancel();
        let producers = std::mem::take(&mut self.tasks().producers);
        producers.join_all().await;
        if !self.wait_for_zero(patience, History::outstanding).await {
            eprintln!("Messages are missing. {}", self.shared.errors());
        }
        self.audit()
    }

    async fn confirm(&self, total: usize) {
        let confirmed =
            self.wait_for_zero(PATIENCE, |history| total.saturating_sub(history.confirmed())).await;
        assert!(confirmed, "nothing more is confirmed. {}", self.shared.errors());
    }

    /// Waits until `left` is 0. It gives up once that has not fallen for `patience`.
    async fn wait_for_zero(&self, patience: Duration, left: impl Fn(&History) -> usize) -> bool {
        let (mut least, mut since) = (usize::MAX, Instant::now());
        while least > 0 && since.elapsed() < patience {
            let ended = self.tasks().try_join_next();
            assert!(ended.is_none_or(|it| it.is_ok()), "a producer or a consumer failed");
            tokio::time::sleep(Duration::from_millis(10)).await;
            let left = left(&self.shared.history());
            if left < least {
                (least, since) = (left, Instant::now());
            }
        }
        least == 0
    }

    fn tasks(&self) -> MutexGuard<'_, Tasks> {
        self.tasks.lock().unwrap()
    }
}

impl Tasks {
    fn try_join_next(&mut self) -> Option<Result<(), tokio::task::JoinError>> {
        self.producers.try_join_next().or_else(|| self.consumers.try_join_next())
    }
}
