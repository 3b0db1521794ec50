//! Decides how many messages a session prefetches: about as many as its callers will finish soon.
//!
//! That is what waiting polls ask for, or what callers finished in the last half second if that is
//! more. `prefetch` and the process's budget of bytes cap it.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    broker::{Account, Capacity, Credit},
    delivery::dispatch::{Dispatcher, Eviction, Usage},
};

/// The period over which the callers' rate is measured.
const PERIOD: Duration = Duration::from_millis(500);
/// If prefetching takes nothing from other replicas, at least this much is fetched.
const MIN_PREFETCH: Capacity = Capacity { messages: 256, bytes: 1 << 20 };
/// No more than two full answers are fetched ahead.
const MAX_AHEAD_BYTES: usize = 2 * super::MAX_POLL_BYTES;
const MAX_CACHED_BYTES: usize = 4 << 20;
/// Past this many waiting messages, no new one is fetched.
const MAX_WAITING: usize = 100_000;
/// How long a poll that got nothing, or less than it asked for, still counts as demand.
const AFTER_EMPTY_POLL: Duration = Duration::from_secs(2);
const AFTER_SHORT_POLL: Duration = Duration::from_millis(250);
/// How often the bodies behind busy keys are evicted, to fetch other keys for an idle caller.
const EVICTION_INTERVAL: Duration = Duration::from_millis(250);
/// How often an exhausted budget is checked again.
const BUDGET_INTERVAL: Duration = Duration::from_millis(50);
/// Ready messages that callers have not reached in this time go to other replicas.
const SURPLUS_INTERVAL: Duration = Duration::from_secs(5);

/// What a session's callers want now.
#[derive(Clone, Copy)]
pub(super) struct CallerDemand {
    /// By the polls that wait.
    pub(super) messages: usize,
    /// The messages that late acks wait for.
    pub(super) acknowledged: usize,
    /// Messages are waiting for an unavailable schema, so they cannot satisfy any demand.
    pub(super) is_registry_down: bool,
    /// The session delivers nothing more.
    pub(super) is_retired: bool,
}

pub(super) struct Prefetch {
    limit: usize,
    /// Whether this replica has its partitions to itself.
    is_exclusive: bool,
    account: Account,
    /// In the present period and in the one before.
    finished: [usize; 2],
    period_ends: Instant,
    /// What the last poll that was not filled asked for, and until when that counts.
    unmet: (usize, Instant),
    mean_bytes: Option<usize>,
    /// How many ready messages it last aimed for.
    target: usize,
    next_eviction: Instant,
    /// When to recompute the credit if nothing else happens.
    recheck_at: Option<Instant>,
    surplus: SurplusCheck,
}

struct SurplusCheck {
    at: Instant,
    /// What was ready at the last check, and what has been delivered since.
    ready: usize,
    handed_out: usize,
}

impl Prefetch {
    pub(super) fn new(limit: usize, is_exclusive: bool, account: Account, now: Instant) -> Self {
        Self {
            limit,
            is_exclusive,
            account,
            finished: [0; 2],
            period_ends: now + PERIOD,
            unmet: (0, now),
            mean_bytes: None,
            target: 0,
            next_eviction: now,
            recheck_at: None,
            surplus: SurplusCheck { at: now + SURPLUS_INTERVAL, ready: 0, handed_out: 0 },
        }
    }

    pub(super) fn record_arrivals(&mut self, count: usize, bytes: usize) {
        if let Some(mean) = bytes.checked_div(count) {
            self.mean_bytes = Some(self.mean_bytes.map_or(mean, |old| old.midpoint(mean)).max(1));
        }
    }

    pub(super) fn record_finished(&mut self, count: usize, now: Instant) {
        self.rotate_periods(now);
        self.finished[0] += count;
    }

    /// Records that a poll for `asked` messages was answered with `given`.
    pub(super) fn record_answer(&mut self, asked: usize, given: usize, now: Instant) {
        self.surplus.handed_out += given;
        let lasts = if given == 0 { AFTER_EMPTY_POLL } else { AFTER_SHORT_POLL };
        self.unmet = if given < asked { (asked, now + lasts) } else { (0, now) };
    }

    /// Whether a poll for `messages` asks for more than the broker has been asked for.
    pub(super) fn is_short_of(&self, messages: usize) -> bool {
        !self.is_exclusive && self.target < messages.min(self.most_ahead())
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.recheck_at
    }

    /// Evicts bodies if needed, loads the messages that are due, and returns the credit left for
    /// new ones.
    pub(super) fn credit(
        &mut self,
        dispatcher: &mut Dispatcher,
        asked: CallerDemand,
        now: Instant,
    ) -> Credit {
        self.recheck_at = None;
        self.target = if asked.is_retired { 0 } else { self.demand(asked.messages, now) };
        self.requeue_surplus(dispatcher, now);
        let usage = dispatcher.usage();
        let is_starved = asked.messages > 0 && usage.available == 0;
        let retries = self.target.min(self.limit.div_ceil(2));
        if self.is_full(usage, asked, is_starved) {
            dispatcher.load_due(retries, Capacity::default(), now);
            self.evict(dispatcher, is_starved, now);
        }
        let free = self.free(dispatcher.usage(), is_starved);
        dispatcher.load_due(retries, free, now);

        let usage = dispatcher.usage();
        let (free, missing) = (self.free(usage, is_starved), self.missing(usage, asked));
        let takes_more = usage.waiting < MAX_WAITING && usage.cached_bytes < MAX_CACHED_BYTES;
        let messages = if takes_more && free.bytes > 0 { missing.min(free.messages) } else { 0 };
        if free.bytes == 0 && self.target > 0 {
            self.recheck(now + BUDGET_INTERVAL);
        }
        // A broker reads more cheaply in large steps.
        let is_low = missing >= self.target.div_ceil(2) || usage.available < asked.messages;
        let capacity =
            Capacity { messages: if is_low || !self.is_exclusive { messages } else { 0 }, ..free };
        Credit { capacity, window: usage.held - usage.detached + messages }
    }

    /// How many messages should be ready.
    fn demand(&mut self, asked: usize, now: Instant) -> usize {
        self.rotate_periods(now);
        let rate = self.finished[0].max(self.finished[1]);
        let unmet = if now < self.unmet.1 { self.unmet.0 } else { 0 };
        if rate > 0 {
            self.recheck(self.period_ends);
        }
        if unmet > 0 {
            self.recheck(self.unmet.1);
        }
        let fitting = self.mean_bytes.map_or(16, |mean| MIN_PREFETCH.bytes / mean);
        let minimum = if self.is_exclusive { fitting.clamp(1, MIN_PREFETCH.messages) } else { 0 };
        asked.max(rate).max(unmet).max(minimum).min(self.most_ahead())
    }

    fn most_ahead(&self) -> usize {
        self.mean_bytes.map_or(self.limit, |mean| (MAX_AHEAD_BYTES / mean).clamp(1, self.limit))
    }

    fn rotate_periods(&mut self, now: Instant) {
        if now >= self.period_ends {
            let is_next = now < self.period_ends + PERIOD;
            self.finished = [0, if is_next { self.finished[0] } else { 0 }];
            self.period_ends = now + PERIOD;
        }
    }

    /// How many new messages it lacks. Retries do not count, or they could keep all others out.
    fn missing(&self, usage: Usage, asked: CallerDemand) -> usize {
        let coming = if asked.is_registry_down { 0 } else { usage.unprepared };
        let wanted = self.target + usage.detached + asked.acknowledged;
        wanted.saturating_sub(usage.available - usage.retries + coming)
    }

    fn free(&mut self, usage: Usage, is_starved: bool) -> Capacity {
        self.account.set(usage.bytes);
        let messages = self.limit.saturating_sub(usage.held - usage.detached);
        Capacity { messages, bytes: self.account.allowance(is_starved) }
    }

    /// Whether the messages that it holds leave too little capacity for those that it needs.
    fn is_full(&mut self, usage: Usage, asked: CallerDemand, is_starved: bool) -> bool {
        let (free, missing) = (self.free(usage, is_starved), self.missing(usage, asked));
        let lacks_count = free.messages < missing.min(self.limit.div_ceil(2));
        lacks_count || free.bytes == 0 || usage.cached_bytes >= MAX_CACHED_BYTES
    }

    fn evict(&mut self, dispatcher: &mut Dispatcher, is_starved: bool, now: Instant) {
        if dispatcher.evict(Eviction::Stuck) || !is_starved || dispatcher.usage().available > 0 {
            return;
        }
        if self.account.allowance(true) == 0 && dispatcher.evict_leased() {
            return;
        }
        if now >= self.next_eviction && dispatcher.evict(Eviction::Progressing) {
            self.next_eviction = now + EVICTION_INTERVAL;
        }
        if now < self.next_eviction {
            self.recheck(self.next_eviction);
        }
    }

    /// Requeues the messages that callers did not reach in the last interval, and will not in the
    /// next.
    fn requeue_surplus(&mut self, dispatcher: &mut Dispatcher, now: Instant) {
        if self.is_exclusive {
            return;
        }
        let SurplusCheck { at, ready, handed_out } = self.surplus;
        if now >= at {
            if ready > 2 * handed_out {
                dispatcher.requeue_surplus(handed_out.max(self.target));
            }
            let ready = dispatcher.usage().available;
            self.surplus = SurplusCheck { at: now + SURPLUS_INTERVAL, ready, handed_out: 0 };
        }
        self.recheck(self.surplus.at);
    }

    fn recheck(&mut self, at: Instant) {
        self.recheck_at = Some(self.recheck_at.map_or(at, |earlier| earlier.min(at)));
    }
}
