//! Turns a session's credit into a number of messages to ask a broker for, within the byte budget.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use crate::broker::{Account, Budget, Credit, queue::Wanted};

/// What a message is taken to weigh until one has come.
const FIRST_GUESS: usize = 256 << 10;
/// What a message takes in memory beside its own bytes.
const OVERHEAD: usize = 256;
const LEAST_BYTES: usize = 64 << 10;
/// For how many ticks a demand is remembered.
const REMEMBERED_TICKS: usize = 5;
/// The most copies that are asked for at once, and the most bytes.
const MAX_PAGE: (usize, usize) = (500, 2 << 20);

pub(super) struct Gauge {
    credit: Credit,
    /// The most messages that were wanted in each of the last ticks, the present one first.
    peaks: [usize; REMEMBERED_TICKS],
    /// It rises at once with a larger message, and falls slowly.
    usual_size: Option<usize>,
    budget: Budget,
    account: Account,
    /// What `account` holds.
    reported: usize,
    charged: Arc<AtomicUsize>,
}

/// Bytes that count against the budget until this is dropped.
pub(super) struct Charge(Arc<AtomicUsize>, usize);

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Gauge {
    pub(super) fn new(budget: Budget, usual_size: Option<usize>) -> Self {
        let (credit, peaks, reported, charged) = Default::default();
        Self { credit, peaks, usual_size, account: budget.account(), budget, reported, charged }
    }

    pub(super) fn budget(&self) -> &Budget {
        &self.budget
    }

    pub(super) fn usual_size(&self) -> Option<usize> {
        self.usual_size
    }

    pub(super) fn set_credit(&mut self, credit: Credit) -> bool {
        let before = (self.wanted(), self.lately());
        self.credit = credit;
        self.peaks[0] = self.peaks[0].max(self.wanted());
        before != (self.wanted(), self.lately())
    }

    pub(super) fn has_room(&self) -> bool {
        self.credit.room.is_left()
    }

    pub(super) fn take_room(&mut self, bytes: usize) {
        self.credit.room.take(bytes);
    }

    pub(super) fn tick(&mut self) {
        self.peaks.rotate_right(1);
        self.peaks[0] = self.wanted();
    }

    pub(super) fn observe(&mut self, size: usize) {
        self.usual_size = Some(self.usual_size.map_or(size, |usual| size.max(usual - usual / 8)));
    }

    pub(super) fn charge(&self, size: usize) -> Charge {
        self.charged.fetch_add(size + OVERHEAD, Relaxed);
        Charge(Arc::clone(&self.charged), size + OVERHEAD)
    }

    /// Brings the budget up to date, and gives how many bytes it has no room for.
    ///
    /// A broker can push more than was allowed. That excess stays off the account, or it would take
    /// the room that the session needs in order to work it off.
    pub(super) fn report(&mut self) -> usize {
        let charged = self.charged.load(Relaxed);
        loop {
            let allowed = charged.min(self.reported + self.account.allowance(false));
            self.account.set(allowed);
            if std::mem::replace(&mut self.reported, allowed) == allowed || allowed == charged {
                return charged - allowed;
            }
        }
    }

    /// A little is allowed even when others have the whole budget.
    pub(super) fn has_bytes_left(&mut self) -> bool {
        self.report() < LEAST_BYTES
    }

    /// How many messages fit in `bytes`. It is at least one.
    fn fitting(&self, bytes: usize) -> usize {
        (bytes / self.usual_size.unwrap_or(FIRST_GUESS).max(1)).max(1)
    }

    /// How many messages the session takes now.
    pub(super) fn wanted(&self) -> usize {
        let room = self.credit.room;
        if room.is_left() { room.messages.min(self.fitting(room.bytes)) } else { 0 }
    }

    /// The most that it was ready to take in the last half second.
    pub(super) fn lately(&self) -> usize {
        let peak = self.peaks.into_iter().max().unwrap_or_default();
        peak.min(self.fitting(self.account.allowance(true).max(self.credit.room.bytes)))
    }

    /// What to ask of the entry's queue for `wanted` messages, when `waiting` are here already.
    pub(super) fn ask(&mut self, wanted: usize, waiting: usize) -> Wanted {
        if !self.has_bytes_left() {
            return Wanted { is_over_budget: true, ..Wanted::default() };
        }
        let (lately, held) =
            (self.lately(), self.credit.window.saturating_sub(self.credit.room.messages));
        let limit = if lately == 0 { 0 } else { held + lately };
        Wanted { more: wanted.saturating_sub(waiting), limit, is_over_budget: false }
    }

    /// How many copies to read at once.
    pub(super) fn page(&self) -> usize {
        self.fitting(self.account.allowance(true).min(MAX_PAGE.1)).min(MAX_PAGE.0)
    }
}
