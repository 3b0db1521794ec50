//! Distinguishes a failing application from a bad message, so that an outage dead-letters nothing.
//!
//! A failed push counts against its message if other pushes succeed meanwhile, or if no other
//! message is failing. Once several different messages have failed with no success between them,
//! the application is at fault: nothing is counted, and single probes go out until one succeeds.
//! Nor is a failure counted while the application sheds load.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout_at},
};

use super::Delivery;
use crate::runtime::message::now_millis;

/// How many different messages must fail in a row to put the fault on the application.
const OUTAGE_STREAK: usize = 2;
/// The same, while its answers blame the messages themselves.
pub(crate) const REFUSAL_STREAK: usize = 10;
/// How long a failure waits for another push to start, when none is under way.
const OTHER_PUSH_WAIT: Duration = Duration::from_millis(100);
const PROBE_INTERVALS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(5));
/// How long a probe that failed waits, so that the next probe is another message.
const PROBE_DELAYS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));
/// For how long the application is taken to shed load, once it has accepted a message that it had
/// answered with [`Answer::Unavailable`].
const SHEDDING_TIME: Duration = Duration::from_secs(30);
/// After a message was shed: the pause before any new push, and the delay of that message.
const SHEDDING_PAUSE: Duration = Duration::from_millis(50);
const SHED_DELAY: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 4096;

/// What the answer to a failed push says about its cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    /// The message is wrong, as with 400.
    InvalidMessage,
    /// There are too many requests, as with 429.
    SlowDown,
    /// The application is down or busy, as with 503. Some answer so to a bad message too.
    Unavailable,
    /// It could be either, as with 500 or a timeout.
    Unclear,
}

/// Whose fault a failed push was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FailureSource {
    Message,
    /// The message is to come again after this delay, uncounted.
    Application(Duration),
    /// The same, though the application accepts other messages.
    Overload(Duration),
}

/// The recent results of pushes to one URL.
#[derive(Default)]
pub(crate) struct PushHealth(watch::Sender<State>);

/// A push that is under way. Pushes are numbered from 1 as they begin.
pub(crate) struct Attempt(u64);

#[derive(Default)]
struct State {
    begun: u64,
    in_flight: usize,
    /// The last attempt to succeed, and the last that had begun when one did.
    latest_success: u64,
    begun_at_success: u64,
    /// The messages that have failed since the last success, unless they are known to be bad.
    streak: HashSet<String>,
    /// When a message of the streak was last dead-lettered, in Unix milliseconds.
    dead_lettered_at: Option<i64>,
    /// For each message that has failed, its first failed attempt.
    first_failures: HashMap<String, u64>,
    /// The messages whose last answer was [`Answer::Unavailable`].
    unavailable: HashSet<String>,
    /// When one of those last succeeded.
    recovered_at: Option<Instant>,
    paused_until: Option<Instant>,
    /// The last attempt that was its message's first failure.
    latest_first_failure: u64,
    outage: Option<Outage>,
}

#[derive(Clone, Copy)]
struct Outage {
    since: Instant,
    next_probe: Instant,
}

impl PushHealth {
    /// Waits until a push may begin, and returns whether it must be a single probe.
    pub(crate) async fn pace(&self) -> bool {
        let mut states = self.0.subscribe();
        loop {
            let (outage, in_flight, paused_until) = {
                let state = states.borrow_and_update();
                (state.outage, state.in_flight, state.paused_until)
            };
            let Some(Outage { next_probe, .. }) = outage else {
                match paused_until.filter(|until| *until > Instant::now()) {
                    Some(until) => sleep_until(until).await,
                    None => return false,
                }
                continue;
            };
            if in_flight == 0 && next_probe <= Instant::now() {
                return true;
            }
            tokio::select! {
                _ = states.changed() => {}
                () = sleep_until(next_probe), if in_flight == 0 => {}
            }
        }
    }

    pub(crate) fn begin(&self, delivery: &Delivery) -> Attempt {
        let mut number = 0;
        self.0.send_modify(|state| {
            // Published after the last bad message was dead-lettered, so there is no backlog.
            if state.outage.is_none()
                && state.dead_lettered_at.take().is_some_and(|at| at <= delivery.record.timestamp)
            {
                state.streak.clear();
            }
            (state.begun, state.in_flight) = (state.begun + 1, state.in_flight + 1);
            number = state.begun;
        });
        Attempt(number)
    }

    /// Ends an attempt without a result, as when it was not sent.
    pub(crate) fn cancel(&self, Attempt(_): Attempt) {
        self.0.send_modify(|state| state.in_flight -= 1);
    }

    /// Ends an attempt that succeeded, and returns whether that ends an outage.
    pub(crate) fn succeed(&self, Attempt(number): Attempt, delivery: &Delivery) -> bool {
        let mut had_outage = false;
        self.0.send_modify(|state| {
            if !state.unavailable.is_empty()
                && state.unavailable.remove(&delivery.record.place.to_string())
            {
                state.recovered_at = Some(Instant::now());
            }
            state.in_flight -= 1;
            state.latest_success = state.latest_success.max(number);
            state.begun_at_success = state.begun;
            state.streak.clear();
            had_outage = state.outage.take().is_some();
        });
        had_outage
    }

    /// Ends an attempt that failed. It waits up to `max_wait` for other pushes to show whose fault
    /// that was.
    pub(crate) async fn fail(&self, attempt: Attempt, failure: Failure<'_>) -> FailureSource {
        let Failure { delivery, answer, is_last, max_wait } = failure;
        let (id, began, mut first) = (delivery.record.place.to_string(), Instant::now(), 0);
        self.0.send_modify(|state| {
            state.in_flight -= 1;
            if state.first_failures.len() >= MAX_REMEMBERED {
                state.first_failures.clear();
                state.unavailable.clear();
            }
            if answer == Answer::Unavailable {
                state.unavailable.insert(id.clone());
            }
            first = *state.first_failures.entry(id.clone()).or_insert(attempt.0);
            state.latest_first_failure = state.latest_first_failure.max(first);
            if state.begun_at_success < first && state.streak.len() < REFUSAL_STREAK {
                state.streak.insert(id);
            }
        });
        let is_clear = |state: &State| {
            state.begun_at_success >= first
                || state.outage.is_some()
                || state.streak.len() >= REFUSAL_STREAK
        };
        let mut states = self.0.subscribe();
        let _ = timeout_at(began + OTHER_PUSH_WAIT.min(max_wait), states.wait_for(is_clear)).await;
        let others_ended = states.wait_for(|state| is_clear(state) || state.in_flight == 0);
        let _ = timeout_at(began + max_wait, others_ended).await;

        let mut source = FailureSource::Message;
        self.0.send_modify(|state| source = state.attribute(attempt.0, answer, is_last));
        source
    }
}

impl State {
    /// Decides whose fault the failure of `attempt` was, and sets the pace of later pushes.
    fn attribute(&mut self, attempt: u64, answer: Answer, is_last: bool) -> FailureSource {
        let now = Instant::now();
        let enough = if answer == Answer::InvalidMessage { REFUSAL_STREAK } else { OUTAGE_STREAK };
        let blames_application = matches!(answer, Answer::SlowDown | Answer::Unavailable);
        // A success that began earlier may have been the last before an outage.
        let others_succeed =
            self.latest_success > attempt || (self.begun_at_success >= attempt && !is_last);
        if !others_succeed && self.streak.len() >= enough {
            let since = self.outage.map_or(now, |outage| outage.since);
            // This may be a run of bad messages, so untried ones are not kept waiting. Every second
            // probe is an untried message while there are any.
            let is_searching = !blames_application && attempt <= self.latest_first_failure + 2;
            let interval = if is_searching { Duration::ZERO } else { (now - since) / 20 };
            let next_probe = now + interval.clamp(PROBE_INTERVALS.0, PROBE_INTERVALS.1);
            self.outage = Some(Outage { since, next_probe });
            return FailureSource::Application((now - since).clamp(PROBE_DELAYS.0, PROBE_DELAYS.1));
        }
        let is_shedding = self.recovered_at.is_some_and(|at| now - at < SHEDDING_TIME);
        if answer == Answer::SlowDown || (answer == Answer::Unavailable && is_shedding) {
            self.paused_until = Some(now + SHEDDING_PAUSE);
            return FailureSource::Overload(SHED_DELAY);
        }
        if is_last && !blames_application {
            self.dead_lettered_at = Some(now_millis());
        }
        FailureSource::Message
    }
}

/// A push that has failed.
#[derive(Clone, Copy)]
pub(crate) struct Failure<'a> {
    pub(crate) delivery: &'a Delivery,
    pub(crate) answer: Answer,
    /// If it counts, the message goes to the dead-letter topic.
    pub(crate) is_last: bool,
    pub(crate) max_wait: Duration,
}
