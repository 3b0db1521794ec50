//! When a message that has failed is delivered again.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{HumanDuration, resources::MAX_ACK_TIMEOUT};

/// How long a failed message waits before it is delivered again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Retry {
    /// How many retries come at once, before the backoff starts.
    #[schemars(range(min = 0, max = 100))]
    pub immediate: i32,
    /// The wait before the first retry that is not immediate. It doubles with each further failure.
    pub backoff: HumanDuration,
    /// The upper limit of `backoff`, at most 12h.
    pub max_backoff: HumanDuration,
    /// Each wait is shortened at random by up to this percentage, so that messages which failed
    /// together are not all retried together.
    #[schemars(range(min = 0, max = 100))]
    pub jitter_percent: i32,
}

impl Default for Retry {
    fn default() -> Self {
        let (backoff, max_backoff) = (HumanDuration::seconds(1), HumanDuration::seconds(60));
        Self { immediate: 1, backoff, max_backoff, jitter_percent: 20 }
    }
}

impl Retry {
    /// The wait after a message has failed `failures` times. `random` is from 0 to 1.
    pub fn wait(&self, failures: u32, random: f64) -> Duration {
        let Some(doublings) = failures.checked_sub(self.immediate.unsigned_abs() + 1) else {
            return Duration::ZERO;
        };
        let doubled = self.backoff.get().saturating_mul(2_u32.saturating_pow(doublings));
        let jitter = f64::from(self.jitter_percent) / 100.0 * random;
        doubled
            .min(self.max_backoff.min(MAX_ACK_TIMEOUT).get())
            .mul_f64(1.0 - jitter.clamp(0.0, 1.0))
    }

    /// The first field at fault, and the cause.
    pub(super) fn fault(&self) -> Option<(&'static str, String)> {
        if self.backoff.get().is_zero() || self.backoff > self.max_backoff {
            let cause =
                format!("give more than 0s, and at most the maxBackoff of {}", self.max_backoff);
            return Some(("retry.backoff", cause));
        }
        (self.max_backoff > MAX_ACK_TIMEOUT)
            .then(|| ("retry.maxBackoff", format!("give {MAX_ACK_TIMEOUT} at most")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_retry_is_immediate_and_later_ones_double_up_to_a_minute() {
        let seconds = |failures| Retry::default().wait(failures, 0.0).as_secs();
        assert_eq!([1, 2, 3, 4, 7, 8, u32::MAX].map(seconds), [0, 1, 2, 4, 32, 60, 60]);
        assert_eq!(Retry::default().wait(8, 1.0), Duration::from_secs(48));
    }
}
