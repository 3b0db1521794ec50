//! How many messages a session fetches: about what its callers will finish soon.
//!
//! That is what waiting polls ask for, or what callers finished in the last half second if that is
//! more. `prefetch` and the process's budget of bytes cap it.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    broker::{Account, Credit, Room},
    delivery::dispatch::{Dispatcher, Eviction, Usage},
};

/// The time over which callers' pace is counted.
const PERIOD: Duration = Duration::from_millis(500);
/// Where fetching takes nothing from other replicas, this much is fetched whatever the pace.
const FLOOR: Room = Room { messages: 256, bytes: 1 << 20 };
/// No more than two full answers are fetched ahead.
const MAX_AHEAD_BYTES: usize = 2 * super::MAX_POLL_BYTES;
const MAX_CACHED_BYTES: usize = 4 << 20;
/// Past this many waiting messages, no new one is fetched.
const MAX_WAITING: usize = 100_000;
/// How long a poll that got nothing, or less than it asked for, still counts as demand.
const AFTER_EMPTY_POLL: Duration = Duration::from_secs(2);
const AFTER_SHORT_POLL: Duration = Duration::from_millis(250);
/// How often bodies are dropped to look past keys that are busy, for a caller with nothing to do.
const LOOK_PAST_INTERVAL: Duration = Duration::from_millis(250);
/// How often the budget is asked again while it has no room.
const BUDGET_INTERVAL: Duration = Duration::from_millis(50);
/// Ready messages that callers have not reached in this time go to other replicas.
const SURPLUS_INTERVAL: Duration = Duration::from_secs(5);

/// What a session's callers want now.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    /// By the polls that wait.
    pub(super) messages: usize,
    /// The messages that late acks wait for.
    pub(super) acknowledged: usize,
    /// Messages wait for a schema that cannot be had, so they meet no demand.
    pub(super) is_registry_down: bool,
    /// The session hands out nothing more.
    pub(super) is_retired: bool,
}

pub(super) struct Prefetch {
    limit: usize,
    /// Whether this replica has its lanes to itself.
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
    look_past_at: Instant,
    /// When to look at the credit again though nothing else happens.
    recheck_at: Option<Instant>,
    surplus: SurplusCheck,
}

struct SurplusCheck {
    at: Instant,
    /// What was ready at the last check, and what has been handed out since.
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
            look_past_at: now,
            recheck_at: None,
            surplus: SurplusCheck { at: now + SURPLUS_INTERVAL, ready: 0, handed_out: 0 },
        }
    }

    pub(super) fn note_arrivals(&mut self, count: usize, bytes: usize) {
        if let Some(mean) = bytes.checked_div(count) {
            self.mean_bytes = Some(self.mean_bytes.map_or(mean, |old| old.midpoint(mean)).max(1));
        }
    }

    pub(super) fn note_finished(&mut self, count: usize, now: Instant) {
        self.turn_periods(now);
        self.finished[0] += count;
    }

    /// Notes that a poll for `asked` messages was answered with `given`.
    pub(super) fn note_answer(&mut self, asked: usize, given: usize, now: Instant) {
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

    /// Makes room where that is needed, loads the messages that are due, and gives what is left for
    /// new ones.
    pub(super) fn credit(&mut self, held: &mut Dispatcher, asked: Asked, now: Instant) -> Credit {
        self.recheck_at = None;
        self.target = if asked.is_retired { 0 } else { self.demand(asked.messages, now) };
        self.shed_surplus(held, now);
        let usage = held.usage();
        let is_starved = asked.messages > 0 && usage.available == 0;
        let retries = self.target.min(self.limit.div_ceil(2));
        if self.is_crowded(usage, asked, is_starved) {
            held.load_due(retries, Room::default(), now);
            self.make_room(held, is_starved, now);
        }
        let free = self.free(held.usage(), is_starved);
        held.load_due(retries, free, now);

        let usage = held.usage();
        let (free, missing) = (self.free(usage, is_starved), self.missing(usage, asked));
        let takes_more = usage.waiting < MAX_WAITING && usage.cached_bytes < MAX_CACHED_BYTES;
        let messages = if takes_more && free.bytes > 0 { missing.min(free.messages) } else { 0 };
        if free.bytes == 0 && self.target > 0 {
            self.recheck(now + BUDGET_INTERVAL);
        }
        // A broker reads more cheaply in large steps.
        let is_low = missing >= self.target.div_ceil(2) || usage.available < asked.messages;
        let room =
            Room { messages: if is_low || !self.is_exclusive { messages } else { 0 }, ..free };
        Credit { room, window: usage.held - usage.detached + messages }
    }

    /// How many messages should be ready.
    fn demand(&mut self, asked: usize, now: Instant) -> usize {
        self.turn_periods(now);
        let pace = self.finished[0].max(self.finished[1]);
        let unmet = if now < self.unmet.1 { self.unmet.0 } else { 0 };
        if pace > 0 {
            self.recheck(self.period_ends);
        }
        if unmet > 0 {
            self.recheck(self.unmet.1);
        }
        let fitting = self.mean_bytes.map_or(16, |mean| FLOOR.bytes / mean);
        let floor = if self.is_exclusive { fitting.clamp(1, FLOOR.messages) } else { 0 };
        asked.max(pace).max(unmet).max(floor).min(self.most_ahead())
    }

    fn most_ahead(&self) -> usize {
        self.mean_bytes.map_or(self.limit, |mean| (MAX_AHEAD_BYTES / mean).clamp(1, self.limit))
    }

    fn turn_periods(&mut self, now: Instant) {
        if now >= self.period_ends {
            let is_next = now < self.period_ends + PERIOD;
            self.finished = [0, if is_next { self.finished[0] } else { 0 }];
            self.period_ends = now + PERIOD;
        }
    }

    /// How many new messages it lacks. Retries do not count, or they could keep all others out.
    fn missing(&self, usage: Usage, asked: Asked) -> usize {
        let coming = if asked.is_registry_down { 0 } else { usage.unprepared };
        let wanted = self.target + usage.detached + asked.acknowledged;
        wanted.saturating_sub(usage.available - usage.retries + coming)
    }

    fn free(&mut self, usage: Usage, is_starved: bool) -> Room {
        self.account.set(usage.bytes);
        let messages = self.limit.saturating_sub(usage.held - usage.detached);
        Room { messages, bytes: self.account.allowance(is_starved) }
    }

    /// Whether what it holds keeps out what it wants.
    fn is_crowded(&mut self, usage: Usage, asked: Asked, is_starved: bool) -> bool {
        let (free, missing) = (self.free(usage, is_starved), self.missing(usage, asked));
        let lacks_count = free.messages < missing.min(self.limit.div_ceil(2));
        lacks_count || free.bytes == 0 || usage.cached_bytes >= MAX_CACHED_BYTES
    }

    fn make_room(&mut self, held: &mut Dispatcher, is_starved: bool, now: Instant) {
        if held.evict(Eviction::Stuck) || !is_starved || held.usage().available > 0 {
            return;
        }
        if self.account.allowance(true) == 0 && held.evict_leased() {
            return;
        }
        if now >= self.look_past_at && held.evict(Eviction::Moving) {
            self.look_past_at = now + LOOK_PAST_INTERVAL;
        }
        if now < self.look_past_at {
            self.recheck(self.look_past_at);
        }
    }

    /// Gives back what callers did not reach in the last interval, and will not in the next.
    fn shed_surplus(&mut self, held: &mut Dispatcher, now: Instant) {
        if self.is_exclusive {
            return;
        }
        let SurplusCheck { at, ready, handed_out } = self.surplus;
        if now >= at {
            if ready > 2 * handed_out {
                held.requeue_surplus(handed_out.max(self.target));
            }
            let ready = held.usage().available;
            self.surplus = SurplusCheck { at: now + SURPLUS_INTERVAL, ready, handed_out: 0 };
        }
        self.recheck(self.surplus.at);
    }

    fn recheck(&mut self, at: Instant) {
        self.recheck_at = Some(self.recheck_at.map_or(at, |earlier| earlier.min(at)));
    }
}
