//! Exponential backoff with jitter, so that replicas, brokers and resources do not retry in step.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(30);

/// A wait that doubles with each failure, up to a limit. Create a new one after a success.
#[derive(Debug)]
pub(super) struct Backoff {
    next: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { next: FIRST }
    }
}

impl Backoff {
    /// How long to wait after one more failure.
    pub(super) fn next_wait(&mut self) -> Duration {
        let wait = jittered(self.next);
        self.next = (self.next * 2).min(LONGEST);
        wait
    }
}

/// Between 75% and 125% of `period`.
pub(super) fn jittered(period: Duration) -> Duration {
    period.mul_f64(0.75 + fastrand::f64() / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_grow_to_a_limit_and_differ() {
        let mut backoff = Backoff::default();
        let waits: Vec<_> = (0..100).map(|_| backoff.next_wait()).collect();
        assert!(waits[0] < FIRST * 2 && waits.is_sorted_by_key(|w| *w.min(&(LONGEST / 4))));
        let late = &waits[10..];
        assert!(late.iter().all(|wait| (LONGEST * 3 / 4..=LONGEST * 5 / 4).contains(wait)));
        assert!(late.iter().any(|wait| *wait != late[0]));
    }
}
