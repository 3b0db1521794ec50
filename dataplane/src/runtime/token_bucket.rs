//! Token buckets for rate limits. A bucket's state is the instant at which it will be full again.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash, RandomState},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_crds::{HumanDuration, resources::RateLimit};

/// While this many callers have buckets that are not full, all further ones share one.
const MAX_CALLERS: usize = 50_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Prevents overflow when durations are added to instants.
const MAX_DEPTH: Duration = Duration::from_hours(100 * 366 * 24);

#[derive(Clone, Copy)]
struct Rate {
    /// The time to refill one token.
    step: Duration,
    /// How long an empty bucket takes to fill, less one step.
    slack: Duration,
}

impl Rate {
    fn new(limit: &RateLimit) -> Self {
        let count = |number: i32| number.unsigned_abs().max(1);
        let step =
            limit.every.map_or(Duration::from_secs(1), HumanDuration::get) / count(limit.rate);
        let slack = step.saturating_mul(count(limit.burst.unwrap_or(limit.rate)) - 1);
        Self { step, slack: slack.min(MAX_DEPTH) }
    }

    fn take(self, full_at: &mut Instant, now: Instant) -> Result<(), Duration> {
        let wait = full_at.saturating_duration_since(now).saturating_sub(self.slack);
        if !wait.is_zero() {
            return Err(wait);
        }
        *full_at = now.max(*full_at) + self.step;
        Ok(())
    }
}

/// One bucket.
pub(crate) struct Bucket(Rate, Mutex<Instant>);

impl Bucket {
    pub(crate) fn new(limit: &RateLimit) -> Self {
        Self(Rate::new(limit), Instant::now().into())
    }

    /// Takes a token, or returns how long it is until one is available.
    pub(crate) fn take(&self) -> Result<(), Duration> {
        self.0.take(&mut self.1.lock(), Instant::now())
    }
}

/// A bucket for each caller, in bounded memory.
pub(crate) struct Buckets {
    hasher: RandomState,
    overflow: Bucket,
    /// With the time of the last sweep.
    callers: Mutex<(HashMap<u64, Instant>, Instant)>,
}

impl Buckets {
    pub(crate) fn new(limit: &RateLimit) -> Self {
        let callers = Mutex::new((HashMap::new(), Instant::now()));
        Self { hasher: RandomState::new(), overflow: Bucket::new(limit), callers }
    }

    /// Like [`Bucket::take`], from the bucket of `caller`.
    pub(crate) fn take(&self, caller: impl Hash) -> Result<(), Duration> {
        let (key, now) = (self.hasher.hash_one(caller), Instant::now());
        let (callers, swept) = &mut *self.callers.lock();
        if now.duration_since(*swept) >= SWEEP_INTERVAL {
            callers.retain(|_, full_at| *full_at > now);
            *swept = now;
        }
        if callers.len() >= MAX_CALLERS && !callers.contains_key(&key) {
            return self.overflow.take();
        }
        self.overflow.0.take(callers.entry(key).or_insert(now), now)
    }

    /// Makes the bucket of `caller` full again.
    pub(crate) fn refill(&self, caller: impl Hash) {
        self.callers.lock().0.remove(&self.hasher.hash_one(caller));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_gives_its_burst_and_then_its_rate() {
        let rate = Rate::new(&RateLimit { rate: 2, every: None, burst: Some(3) });
        let (start, half) = (Instant::now(), Duration::from_millis(500));
        let mut full_at = start;
        let mut taken =
            |at| (0..10).filter(|_| rate.take(&mut full_at, start + at).is_ok()).count();
        assert_eq!([taken(Duration::ZERO), taken(half), taken(half * 100)], [3, 1, 3]);
        assert_eq!(rate.take(&mut full_at, start + half * 100), Err(half));
    }

    #[test]
    fn callers_beyond_the_bound_share_one_bucket() {
        let hourly = RateLimit { rate: 1, every: Some(HumanDuration::seconds(3600)), burst: None };
        let buckets = Buckets::new(&hourly);
        let admitted = (0..MAX_CALLERS + 10).filter(|caller| buckets.take(caller).is_ok());
        assert_eq!(admitted.count(), MAX_CALLERS + 1);
    }
}
