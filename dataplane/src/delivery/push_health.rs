//! Tells a failing application from a bad message, so that an outage dead-letters nothing.
//!
//! A failed push counts against its message if other pushes succeed meanwhile, or if no other message is
//! failing. Once several different messages have failed with no success between them, the
//! application is at fault: nothing is counted, and single probes go out until one succeeds.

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
const LONE_WAIT: Duration = Duration::from_millis(100);
const PROBE_INTERVALS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(5));
/// How long a probe that failed waits, so that the next probe is another message.
const PROBE_DELAYS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));
const MAX_REMEMBERED: usize = 4096;

/// Whose fault a failed push was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blame {
    Message,
    /// The message is to come again after this delay, uncounted.
    Application(Duration),
}

/// What the pushes to one URL have shown.
#[derive(Default)]
pub(crate) struct PushHealth(watch::Sender<State>);

/// A push that is under way. Pushes are numbered from 1 as they begin.
pub(crate) struct Attempt(u64);

#[derive(Default)]
struct State {
    begun: u64,
    under_way: usize,
    /// The last attempt to succeed, and the last that had begun when one did.
    latest_success: u64,
    begun_at_success: u64,
    /// The messages that have failed since the last success, unless they are known to be bad.
    streak: HashSet<String>,
    /// When a message of the streak was last dead-lettered, in milliseconds since 1970.
    gave_up_at: Option<i64>,
    /// For each message that has failed, its first failed attempt.
    first_failures: HashMap<String, u64>,
    outage: Option<Outage>,
}

#[derive(Clone, Copy)]
struct Outage {
    since: Instant,
    next_probe: Instant,
}

impl PushHealth {
    /// Waits until a push may begin, and tells whether it must be a single probe.
    pub(crate) async fn pace(&self) -> bool {
        let mut states = self.0.subscribe();
        loop {
            let (outage, under_way) = {
                let state = states.borrow_and_update();
                (state.outage, state.under_way)
            };
            let Some(Outage { next_probe, .. }) = outage else { return false };
            if under_way == 0 && next_probe <= Instant::now() {
                return true;
            }
            tokio::select! {
                _ = states.changed() => {}
                () = sleep_until(next_probe), if under_way == 0 => {}
            }
        }
    }

    pub(crate) fn begin(&self, delivery: &Delivery) -> Attempt {
        let mut number = 0;
        self.0.send_modify(|state| {
            // It was not waiting when the last bad message was given up, so there is no backlog.
            if state.outage.is_none()
                && state.gave_up_at.take().is_some_and(|at| at <= delivery.record.timestamp)
            {
                state.streak.clear();
            }
            (state.begun, state.under_way) = (state.begun + 1, state.under_way + 1);
            number = state.begun;
        });
        Attempt(number)
    }

    /// Ends an attempt that shows nothing, as when it was not sent.
    pub(crate) fn cancel(&self, Attempt(_): Attempt) {
        self.0.send_modify(|state| state.under_way -= 1);
    }

    /// Ends an attempt that succeeded, and tells whether that ends an outage.
    pub(crate) fn succeed(&self, Attempt(number): Attempt) -> bool {
        let mut had_outage = false;
        self.0.send_modify(|state| {
            state.under_way -= 1;
            state.latest_success = state.latest_success.max(number);
            state.begun_at_success = state.begun;
            state.streak.clear();
            had_outage = state.outage.take().is_some();
        });
        had_outage
    }

    /// Ends an attempt that failed. It waits up to `patience` for other pushes to show whose fault
    /// that was.
    pub(crate) async fn fail(&self, attempt: Attempt, failure: Failure<'_>) -> Blame {
        let Failure { delivery, blames_message, is_last, patience } = failure;
        let (id, began, mut first) = (delivery.record.place.to_string(), Instant::now(), 0);
        self.0.send_modify(|state| {
            state.under_way -= 1;
            if state.first_failures.len() >= MAX_REMEMBERED {
                state.first_failures.clear();
            }
            first = *state.first_failures.entry(id.clone()).or_insert(attempt.0);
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
        let _ = timeout_at(began + LONE_WAIT.min(patience), states.wait_for(is_clear)).await;
        let others_ended = states.wait_for(|state| is_clear(state) || state.under_way == 0);
        let _ = timeout_at(began + patience, others_ended).await;

        let mut blame = Blame::Message;
        self.0.send_modify(|state| {
            let enough = if blames_message { REFUSAL_STREAK } else { OUTAGE_STREAK };
            // A success that began earlier may have been the last before an outage.
            let others_succeed = state.latest_success > attempt.0
                || (state.begun_at_success >= attempt.0 && !is_last);
            if others_succeed || state.streak.len() < enough {
                state.gave_up_at = if is_last { Some(now_millis()) } else { state.gave_up_at };
                return;
            }
            let now = Instant::now();
            let since = state.outage.map_or(now, |outage| outage.since);
            let interval = ((now - since) / 20).clamp(PROBE_INTERVALS.0, PROBE_INTERVALS.1);
            state.outage = Some(Outage { since, next_probe: now + interval });
            blame = Blame::Application((now - since).clamp(PROBE_DELAYS.0, PROBE_DELAYS.1));
        });
        blame
    }
}

/// A push that has failed.
#[derive(Clone, Copy)]
pub(crate) struct Failure<'a> {
    pub(crate) delivery: &'a Delivery,
    /// The answer says that the message itself is wrong, as a 400 does.
    pub(crate) blames_message: bool,
    /// If it counts, the message goes to the dead letters.
    pub(crate) is_last: bool,
    pub(crate) patience: Duration,
}
