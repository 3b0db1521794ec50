//! Which of two producers a request takes, and when.
//!
//! An idempotent librdkafka sends nothing more to a partition while five messages are on their way
//! there, and its thread spins for as long as others are due. With one producer that does not linger,
//! any steady load would take a whole core. So light traffic goes at once, and the rest goes in
//! waves: each lingers, leaves as one request for each partition, and is answered before the next.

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

use super::sink::{Outcome, SharedProducer, TopicSink};
use crate::runtime::{error::Result, message::Message};

/// librdkafka's limit.
const MAX_IN_FLIGHT: usize = 5;
/// How long a wave takes messages. librdkafka's timer can do no less.
const LINGER: Duration = Duration::from_millis(1);
/// How long a wave may hold up the next, as when one partition has no leader.
const PATIENCE: Duration = Duration::from_millis(100);
/// Beside a wave of so many requests, single ones would cost the broker more than they gain.
const CROWD: usize = 8;

pub(super) struct PacedProducers {
    prompt: Arc<SharedProducer>,
    lingering: Arc<SharedProducer>,
}

impl PacedProducers {
    pub(super) fn new(config: &rdkafka::ClientConfig) -> Self {
        let [prompt, lingering] =
            [Duration::ZERO, LINGER].map(|linger| Arc::new(SharedProducer::new(config, linger)));
        Self { prompt, lingering }
    }

    pub(super) fn sink(&self, topic: &str) -> PacedSink {
        PacedSink {
            prompt: TopicSink::new(Arc::clone(&self.prompt), topic),
            lingering: TopicSink::new(Arc::clone(&self.lingering), topic),
            seats: Semaphore::new(MAX_IN_FLIGHT),
            waves: Waves::default(),
        }
    }
}

pub(super) struct PacedSink {
    prompt: TopicSink,
    lingering: TopicSink,
    /// One for each message that the prompt producer may have on its way.
    seats: Semaphore,
    waves: Waves,
}

impl PacedSink {
    pub(super) async fn publish(&self, messages: &[Message]) -> Result<Vec<Outcome>> {
        let count = messages.len().try_into().unwrap_or(u32::MAX);
        if self.waves.latest.lock().strong_count() < CROWD
            && let Ok(_seats) = self.seats.try_acquire_many(count)
        {
            return self.prompt.connect_and_publish(messages).await;
        }
        self.lingering.connect().await?;
        let _wave = self.waves.join(PATIENCE).await;
        self.lingering.publish(messages).await
    }
}

#[derive(Default)]
struct Waves {
    latest: Mutex<Weak<Wave>>,
}

/// It is over when the last of its requests has dropped it.
struct Wave {
    opened: Instant,
    over: DropGuard,
}

impl Waves {
    /// Waits for one wave at most, and for no longer than `patience` from its start.
    async fn join(&self, patience: Duration) -> Arc<Wave> {
        let latest = self.latest.lock().upgrade();
        let gone = latest.filter(|wave| wave.opened.elapsed() >= LINGER);
        let gone = gone.map(|wave| (wave.opened, wave.over.token().clone()));
        if let Some((opened, over)) = &gone {
            let _ = timeout_at(*opened + patience, over.cancelled()).await;
        }
        let mut latest = self.latest.lock();
        let is_later = |wave: &Arc<Wave>| gone.as_ref().is_none_or(|(at, _)| wave.opened > *at);
        latest.upgrade().filter(is_later).unwrap_or_else(|| {
            let over = CancellationToken::new().drop_guard();
            let wave = Arc::new(Wave { opened: Instant::now(), over });
            *latest = Arc::downgrade(&wave);
            wave
        })
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;

    /// Waves whose latest was opened so long ago.
    fn opened(age: Duration) -> (Waves, Arc<Wave>) {
        let (opened, over) = (Instant::now() - age, CancellationToken::new().drop_guard());
        let wave = Arc::new(Wave { opened, over });
        (Waves { latest: Arc::downgrade(&wave).into() }, wave)
    }

    #[tokio::test]
    async fn those_who_miss_a_wave_share_the_next_once_it_is_over() {
        let (waves, first) = opened(LINGER);
        let (mut one, mut other) =
            (pin!(waves.join(Duration::from_hours(1))), pin!(waves.join(Duration::from_hours(1))));
        assert!((&mut one).now_or_never().is_none() && (&mut other).now_or_never().is_none());
        drop(first);
        let (one, other) = (one.now_or_never().unwrap(), other.now_or_never().unwrap());
        assert!(Arc::ptr_eq(&one, &other));
    }

    #[tokio::test]
    async fn a_wave_that_is_stuck_is_left_behind() {
        let (waves, stuck) = opened(PATIENCE);
        assert!(!Arc::ptr_eq(&waves.join(PATIENCE).await, &stuck));
    }
}
