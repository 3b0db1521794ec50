//! Producers and consumers that keep a book, and the resources that they need.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use reqwest::RequestBuilder;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{
    book::{Audit, Book},
    consumer::consume,
    producer::produce,
};
use crate::{Api, wait::PATIENCE};

pub(super) const UNORDERED: &str = "unordered";
pub(super) const ORDERED: &str = "ordered";
pub(super) const DEAD: &str = "dead";
/// The header that holds a message's number.
pub(super) const NUMBER: &str = "number";
/// The pause after a request that failed.
pub(super) const RETRY: Duration = Duration::from_millis(100);

const PRODUCERS: u8 = 8;
/// Producers slow down past this, so that no broker is asked to keep more than it is set up for.
const MAX_BACKLOG: usize = 20_000;
const ERRORS_KEPT: usize = 12;

/// Running producers and consumers. They stop on drop.
pub struct Load {
    shared: Arc<Shared>,
    producers: JoinSet<()>,
    consumers: JoinSet<()>,
}

pub(super) struct Shared {
    pub(super) replicas: Vec<Api>,
    pub(super) finishing: CancellationToken,
    book: Mutex<Book>,
    /// Producers go at full speed until so many messages are confirmed.
    quota: AtomicUsize,
    latest_errors: Mutex<VecDeque<String>>,
}

impl Load {
    /// The Topics that it needs.
    pub const TOPICS: [&str; 3] = [UNORDERED, ORDERED, DEAD];

    /// The fields of its Subscription, in YAML's flow style. `consume` has further fields for the
    /// entries that fail messages, and `produce` further entries.
    pub fn subscription(consume: &str, produce: &str) -> String {
        let terms = format!("maxDeliveries: 3, deadLetterTopic: {DEAD}, {consume}");
        format!(
            "produce: [{{topic: {UNORDERED}}}, {{topic: {ORDERED}}}, {produce}], \
             consume: [{{topic: {UNORDERED}, {terms}}}, {{topic: {ORDERED}, ordering: Key, {terms}}}, \
             {{topic: {DEAD}, ackTimeout: 5s}}]"
        )
    }

    /// Starts a trickle of messages through `replicas`.
    pub fn start(replicas: Vec<Api>, seed: u64) -> Self {
        let shared = Arc::new(Shared {
            replicas,
            finishing: CancellationToken::new(),
            book: Mutex::default(),
            quota: AtomicUsize::new(0),
            latest_errors: Mutex::default(),
        });
        let mut random = Rng::with_seed(seed);
        let (mut producers, mut consumers) = (JoinSet::new(), JoinSet::new());
        for producer in 0..PRODUCERS {
            producers.spawn(produce(Arc::clone(&shared), producer, random.fork()));
        }
        for replica in &shared.replicas {
            for topic in Self::TOPICS {
                consumers.spawn(consume(
                    Arc::clone(&shared),
                    replica.clone(),
                    topic,
                    random.fork(),
                ));
            }
        }
        Self { shared, producers, consumers }
    }

    /// Has `count` more messages sent at full speed, and waits until `awaited` of them are confirmed.
    pub async fn rush(&mut self, count: usize, awaited: usize) {
        let before = self.shared.book().confirmed();
        self.shared.quota.store(before + count, Ordering::Relaxed);
        self.confirm(before + awaited).await;
    }

    /// Waits until the last rush is over, and consumers have taken as many messages as were
    /// confirmed when it began to wait. They are then at work again.
    pub async fn recover(&mut self) {
        let confirmed = self.shared.book().confirmed();
        let quota = self.shared.quota.load(Ordering::Relaxed);
        self.confirm(quota.max(confirmed + 1)).await;
        let behind = |book: &Book| confirmed.saturating_sub(book.confirmed() - book.outstanding());
        let recovered = self.run_down(PATIENCE, behind).await;
        assert!(recovered, "consumers get nothing more. {}", self.errors());
    }

    /// What has become of the messages so far. Those on their way count as lost.
    pub(super) fn audit(&self) -> Audit {
        self.shared.book().audit()
    }

    /// Stops producing, and waits for the confirmed messages until none has come for `patience`.
    pub async fn finish(mut self, patience: Duration) -> Audit {
        self.shared.finishing.cancel();
        std::mem::take(&mut self.producers).join_all().await;
        if !self.run_down(patience, Book::outstanding).await {
            eprintln!("Messages are missing. {}", self.errors());
        }
        self.audit()
    }

    async fn confirm(&mut self, total: usize) {
        let confirmed =
            self.run_down(PATIENCE, |book| total.saturating_sub(book.confirmed())).await;
        assert!(confirmed, "nothing more is confirmed. {}", self.errors());
    }

    /// Waits until `left` is 0. It gives up once that has not fallen for `patience`.
    async fn run_down(&mut self, patience: Duration, left: impl Fn(&Book) -> usize) -> bool {
        let (mut least, mut since) = (usize::MAX, Instant::now());
        while least > 0 && since.elapsed() < patience {
            let ended = self.producers.try_join_next().or_else(|| self.consumers.try_join_next());
            assert!(ended.is_none(), "a producer or a consumer failed: {ended:?}");
            tokio::time::sleep(Duration::from_millis(10)).await;
            let left = left(&self.shared.book());
            if left < least {
                (least, since) = (left, Instant::now());
            }
        }
        least == 0
    }

    fn errors(&self) -> String {
        format!("The latest errors: {:#?}", self.shared.latest_errors.lock().unwrap())
    }
}

impl Shared {
    pub(super) fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().unwrap()
    }

    pub(super) fn wants_more(&self) -> bool {
        let book = self.book();
        book.confirmed() < self.quota.load(Ordering::Relaxed) && book.outstanding() < MAX_BACKLOG
    }

    /// The status and body of the response, if one came.
    pub(super) async fn send(&self, request: RequestBuilder) -> Option<(u16, String)> {
        let exchange = async {
            let response = request.send().await?;
            reqwest::Result::Ok((response.status().as_u16(), response.text().await?))
        };
        let answer = exchange.await;
        if !matches!(answer, Ok((200 | 204, _))) {
            let mut errors = self.latest_errors.lock().unwrap();
            errors.push_front(format!("{answer:?}").chars().take(400).collect());
            errors.truncate(ERRORS_KEPT);
        }
        answer.ok()
    }
}
