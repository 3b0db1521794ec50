//! Limits how many of the process's Kafka consumers fetch at once, to bound their memory.
//!
//! librdkafka decompresses each fetch whole into its own queue, so a fetching consumer may use many
//! megabytes, however few messages it wants. A consumer that lags therefore needs a
//! [`BacklogPermit`], and these are bounded in total bytes. A consumer at the end of the log needs
//! a [`TailPermit`]. Each partition has a few, so that a burst is not fetched by all consumers at
//! once. The others pause, and are woken when a consumer with a tail permit sees new messages.

use std::{
    collections::HashMap,
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit, watch},
    time::Instant,
};

use crate::runtime::{limits, process};

const TAILS_PER_PARTITION: usize = 2;
/// librdkafka's approximate overhead for each fetched message.
const MESSAGE_OVERHEAD: usize = 400;
/// What is assumed of a topic until some of it has been fetched.
const FIRST_QUEUE_BYTES: usize = 16 << 20;
const FIRST_MESSAGE_BYTES: usize = 16 << 10;
const MIN_QUEUE_BYTES: usize = 2 << 20;
/// How long the largest queue seen is used as the topic's estimate.
const PEAK_LIFETIME: Duration = Duration::from_secs(10);
/// The target time in which every waiting consumer gets a backlog permit once.
const ROUND: Duration = Duration::from_secs(2);

struct BacklogPermits {
    /// In KiB, first come first served.
    free: Semaphore,
    total: u32,
    waiting: AtomicUsize,
}

static BACKLOG_PERMITS: LazyLock<BacklogPermits> = LazyLock::new(|| {
    let total = limits::get().max_prefetch_size.0 / 2 / 1024;
    let (free, total) = (Semaphore::new(total), total.try_into().unwrap_or(u32::MAX));
    BacklogPermits { free, total, waiting: 0.into() }
});

/// The right to fetch a backlog.
pub(super) struct BacklogPermit {
    _share: SemaphorePermit<'static>,
}

impl BacklogPermit {
    /// How long a permit should be held. `None` if no consumer is waiting.
    pub(super) fn time_slice() -> Option<Duration> {
        let slice = ROUND.checked_div(BACKLOG_PERMITS.waiting.load(Relaxed).try_into().ok()?)?;
        Some(slice.clamp(Duration::from_millis(30), Duration::from_millis(200)))
    }
}

impl Drop for BacklogPermit {
    /// The next holder fetches on other threads, which would not reuse the memory freed here.
    fn drop(&mut self) {
        if Self::time_slice().is_some() {
            process::release_free_memory();
        }
    }
}

/// Counts as a waiting consumer until dropped.
struct Waiting;

impl Waiting {
    fn begin() -> Self {
        BACKLOG_PERMITS.waiting.fetch_add(1, Relaxed);
        Self
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        BACKLOG_PERMITS.waiting.fetch_sub(1, Relaxed);
    }
}

/// What the consumers of one topic share.
pub(super) struct SharedTopic {
    state: Mutex<State>,
    /// Changes when a partition has grown, or a tail permit has become free.
    changes: watch::Sender<()>,
}

struct State {
    partitions: HashMap<i32, SharedPartition>,
    message_bytes: usize,
    peak_bytes: usize,
    peak_at: Option<Instant>,
}

#[derive(Default)]
struct SharedPartition {
    end: i64,
    tails: usize,
}

/// A cluster's addresses, a topic's name and its id.
type TopicKey = (String, String, u32);

impl SharedTopic {
    pub(super) fn of(key: TopicKey) -> Arc<Self> {
        static TOPICS: LazyLock<Mutex<HashMap<TopicKey, Weak<SharedTopic>>>> =
            LazyLock::new(Mutex::default);
        let mut topics = TOPICS.lock();
        topics.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let state = State {
                partitions: HashMap::new(),
                message_bytes: FIRST_MESSAGE_BYTES,
                peak_bytes: FIRST_QUEUE_BYTES,
                peak_at: None,
            };
            let topic = Arc::new(Self { state: state.into(), changes: watch::Sender::new(()) });
            topics.retain(|_, topic| topic.strong_count() > 0);
            topics.insert(key, Arc::downgrade(&topic));
            topic
        })
    }

    /// Records that a consumer had `queued` messages of about `message_bytes` each.
    pub(super) fn record_queue(&self, queued: usize, message_bytes: usize) {
        let mut state = self.state.lock();
        state.message_bytes = message_bytes + MESSAGE_OVERHEAD;
        let bytes = queued.saturating_mul(state.message_bytes);
        if bytes >= state.peak_bytes || state.peak_at.is_none_or(|at| at.elapsed() > PEAK_LIFETIME)
        {
            (state.peak_bytes, state.peak_at) = (bytes, Some(Instant::now()));
        }
    }

    /// The approximate memory that `messages` of this topic's messages use once fetched.
    pub(super) fn bytes_of(&self, messages: usize) -> usize {
        messages.saturating_mul(self.state.lock().message_bytes)
    }

    pub(super) fn record_end(&self, partition: i32, end: i64) {
        let mut state = self.state.lock();
        let known = &mut state.partitions.entry(partition).or_default().end;
        if end > *known {
            *known = end;
            self.changes.send_replace(());
        }
    }

    /// The furthest end of `partition` that any consumer has seen.
    pub(super) fn end(&self, partition: i32) -> i64 {
        self.state.lock().partitions.get(&partition).map_or(0, |partition| partition.end)
    }

    /// Wakes a consumer that is at the end and has no tail permit.
    pub(super) fn watch(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub(super) fn is_watched(&self) -> bool {
        self.changes.receiver_count() > 0
    }

    /// A tail permit for all of `partitions`, if any of them has one free.
    pub(super) fn try_tail_permit(self: &Arc<Self>, partitions: Vec<i32>) -> Option<TailPermit> {
        let shared = &mut self.state.lock().partitions;
        let is_free = |number| shared.get(number).is_none_or(|it| it.tails < TAILS_PER_PARTITION);
        if !partitions.iter().any(is_free) {
            return None;
        }
        for number in &partitions {
            shared.entry(*number).or_default().tails += 1;
        }
        Some(TailPermit { topic: Arc::clone(self), partitions })
    }

    /// Capped at the total, so a topic whose fetches exceed that is fetched alone.
    fn backlog_permit_size(&self) -> u32 {
        let size = self.state.lock().peak_bytes.max(MIN_QUEUE_BYTES) / 1024;
        size.try_into().unwrap_or(u32::MAX).min(BACKLOG_PERMITS.total)
    }

    pub(super) fn try_backlog_permit(&self) -> Option<BacklogPermit> {
        if BACKLOG_PERMITS.waiting.load(Relaxed) > 0 {
            return None;
        }
        Some(BacklogPermit {
            _share: BACKLOG_PERMITS.free.try_acquire_many(self.backlog_permit_size()).ok()?,
        })
    }

    pub(super) async fn backlog_permit(self: Arc<Self>) -> Option<BacklogPermit> {
        // The size is read only at the head of the queue, since earlier holders may update it.
        static QUEUE: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
        let _waiting = Waiting::begin();
        let _first = QUEUE.lock().await;
        Some(BacklogPermit {
            _share: BACKLOG_PERMITS.free.acquire_many(self.backlog_permit_size()).await.ok()?,
        })
    }
}

/// The right to fetch at the end of some partitions.
pub(super) struct TailPermit {
    topic: Arc<SharedTopic>,
    partitions: Vec<i32>,
}

impl Drop for TailPermit {
    fn drop(&mut self) {
        let shared = &mut self.topic.state.lock().partitions;
        for number in &self.partitions {
            shared.entry(*number).and_modify(|partition| partition.tails -= 1);
        }
        self.topic.changes.send_replace(());
    }
}
