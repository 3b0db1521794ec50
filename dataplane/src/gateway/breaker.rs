//! The circuit breaker of one backend.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use weir_crds::{HumanDuration, resources::CircuitBreaker};

const DEFAULT_OPEN_FOR: Duration = Duration::from_mins(1);

pub(super) struct Breaker {
    name: String,
    settings: CircuitBreaker,
    state: Mutex<State>,
}

#[derive(Clone, Copy)]
enum State {
    /// With the number of consecutive failures, and when counting began.
    Closed(u32, Instant),
    /// Open until this time. After that, the next call is the probe.
    Open(Instant),
    Probing,
}

/// A call that the breaker let through. If it is dropped, as on cancellation, it does not count.
pub(super) struct Trial<'a> {
    breaker: &'a Breaker,
    is_probe: bool,
}

impl Breaker {
    pub(super) fn new(name: String, settings: CircuitBreaker) -> Self {
        Self { name, settings, state: State::Closed(0, Instant::now()).into() }
    }

    pub(super) fn admit(&self) -> Option<Trial<'_>> {
        let mut state = self.state.lock();
        let is_probe = match *state {
            State::Closed(..) => false,
            State::Open(until) if until <= Instant::now() => true,
            State::Open(_) | State::Probing => return None,
        };
        if is_probe {
            *state = State::Probing;
        }
        Some(Trial { breaker: self, is_probe })
    }
}

impl Trial<'_> {
    pub(super) fn succeed(mut self) {
        let mut state = self.breaker.state.lock();
        if std::mem::take(&mut self.is_probe) {
            tracing::info!("the circuit breaker of {} is closed again", self.breaker.name);
            *state = State::Closed(0, Instant::now());
        } else if let State::Closed(failures, _) = &mut *state {
            *failures = 0;
        }
    }

    pub(super) fn fail(mut self) {
        let Breaker { name, settings, state } = self.breaker;
        let (mut state, now) = (state.lock(), Instant::now());
        let open =
            State::Open(now + settings.open_for.map_or(DEFAULT_OPEN_FOR, HumanDuration::get));
        if std::mem::take(&mut self.is_probe) {
            *state = open;
        } else if let State::Closed(failures, since) = &mut *state {
            if settings.interval.is_some_and(|interval| now - *since >= interval.get()) {
                (*failures, *since) = (0, now);
            }
            *failures += 1;
            if *failures > settings.max_errors.unsigned_abs() {
                tracing::warn!("the circuit breaker of {name} is open after {failures} failures");
                *state = open;
            }
        }
    }
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        if self.is_probe {
            *self.breaker.state.lock() = State::Open(Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn breaker(max_errors: i32, interval: Option<HumanDuration>, open_for: u64) -> Breaker {
        let open_for = Some(HumanDuration::seconds(open_for));
        Breaker::new(String::new(), CircuitBreaker { max_errors, interval, open_for })
    }

    #[test]
    fn there_is_one_probe_at_a_time_and_a_cancelled_one_decides_nothing() {
        let breaker = breaker(0, None, 0);
        breaker.admit().unwrap().fail();
        let probe = breaker.admit().unwrap();
        assert!(breaker.admit().is_none());
        drop(probe);
        breaker.admit().unwrap().succeed();
        assert!([breaker.admit(), breaker.admit()].iter().all(Option::is_some));
    }

    #[test]
    fn the_count_starts_afresh_with_each_interval() {
        for (interval, stays_closed) in [(0, true), (3600, false)] {
            let breaker = breaker(1, Some(HumanDuration::seconds(interval)), 3600);
            breaker.admit().unwrap().fail();
            breaker.admit().unwrap().fail();
            assert_eq!(breaker.admit().is_some(), stays_closed);
        }
    }
}
