//! Chooses between an immediate and a lingering producer for each request.
//!
//! An idempotent librdkafka producer sends nothing more to a partition while five messages are in
//! flight there, and its thread spins while others are due. With a single producer that does not
//! linger, any steady load would use a whole core. So light traffic is sent at once, and the rest
//! is grouped into linger windows. Each window is sent as one request per partition, and is
//! confirmed before the next.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    ClientSettings,
    sink::{Outcome, SharedProducer, TopicSink},
};
use crate::runtime::{error::Result, message::Message};

/// librdkafka's limit.
const MAX_IN_FLIGHT: usize = 5;
/// How long a window accepts messages. This is the minimum of librdkafka's timer.
const LINGER: Duration = Duration::from_millis(1);
/// How long a window may delay the next, as when one partition has no leader.
const MAX_WINDOW_WAIT: Duration = Duration::from_millis(100);
/// While a window has this many requests, sending others singly costs the broker more than it
/// saves.
const BUSY_WINDOW_REQUESTS: usize = 8;

pub(super) struct PacedProducers {
    immediate: Arc<SharedProducer>,
    lingering: Arc<SharedProducer>,
}

impl PacedProducers {
    pub(super) fn new(config: &ClientSettings) -> Self {
        let [immediate, lingering] =
            [Duration::ZERO, LINGER].map(|linger| Arc::new(SharedProducer::new(config, linger)));
        Self { immediate, lingering }
    }

    pub(super) fn sink(&self, topic: &str) -> PacedSink {
        PacedSink {
            immediate: TopicSink::new(Arc::clone(&self.immediate), topic),
            lingering: TopicSink::new(Arc::clone(&self.lingering), topic),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            windows: LingerWindows::default(),
        }
    }
}

pub(super) struct PacedSink {
    immediate: TopicSink,
    lingering: TopicSink,
    /// One permit for each message that the immediate producer may have in flight.
    in_flight: Semaphore,
    windows: LingerWindows,
}

impl PacedSink {
    pub(super) async fn publish(&self, messages: &[Message]) -> Result<Vec<Outcome>> {
        let count = messages.len().try_into().unwrap_or(u32::MAX);
        if self.windows.latest.lock().strong_count() < BUSY_WINDOW_REQUESTS
            && let Ok(_in_flight) = self.in_flight.try_acquire_many(count)
        {
            return self.immediate.connect_and_publish(messages).await;
        }
        self.lingering.connect().await?;
        let _window = self.windows.join(MAX_WINDOW_WAIT).await;
        self.lingering.publish(messages).await
    }
}

#[derive(Default)]
struct LingerWindows {
    latest: Mutex<Weak<LingerWindow>>,
}

/// A group of requests that are sent together. It ends when the last of them drops it.
struct LingerWindow {
    opened: Instant,
    over: DropGuard,
}

impl LingerWindows {
    /// Joins the open window, or the next. Waits for at most one window, and at most `max_wait`
    /// from its start.
    async fn join(&self, max_wait: Duration) -> Arc<LingerWindow> {
        let latest = self.latest.lock().upgrade();
        let closed = latest.filter(|window| window.opened.elapsed() >= LINGER);
        let closed = closed.map(|window| (window.opened, window.over.token().clone()));
        if let Some((opened, over)) = &closed {
            let _ = timeout_at(*opened + max_wait, over.cancelled()).await;
        }
        let mut latest = self.latest.lock();
        let is_later =
            |window: &Arc<LingerWindow>| closed.as_ref().is_none_or(|(at, _)| window.opened > *at);
        latest.upgrade().filter(is_later).unwrap_or_else(|| {
            let over = CancellationToken::new().drop_guard();
            let window = Arc::new(LingerWindow { opened: Instant::now(), over });
            *latest = Arc::downgrade(&window);
            window
        })
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;

    /// Windows whose latest was opened `age` ago.
    fn opened(age: Duration) -> (LingerWindows, Arc<LingerWindow>) {
        let (opened, over) = (Instant::now() - age, CancellationToken::new().drop_guard());
        let window = Arc::new(LingerWindow { opened, over });
        (LingerWindows { latest: Arc::downgrade(&window).into() }, window)
    }

    #[tokio::test]
    async fn requests_that_miss_a_window_share_the_next_once_it_ends() {
        let (windows, first) = opened(LINGER);
        let (mut one, mut other) = (
            pin!(windows.join(Duration::from_hours(1))),
            pin!(windows.join(Duration::from_hours(1))),
        );
        assert!((&mut one).now_or_never().is_none() && (&mut other).now_or_never().is_none());
        drop(first);
        let (one, other) = (one.now_or_never().unwrap(), other.now_or_never().unwrap());
        assert!(Arc::ptr_eq(&one, &other));
    }

    #[tokio::test]
    async fn a_stuck_window_does_not_block_the_next() {
        let (windows, stuck) = opened(MAX_WINDOW_WAIT);
        assert!(!Arc::ptr_eq(&windows.join(MAX_WINDOW_WAIT).await, &stuck));
    }
}
