//! Turns a session's credit into a number of messages to ask a broker for, within the byte budget.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use crate::broker::{Account, Budget, Credit, queue::QueueDemand};

/// The assumed size of a message until one has arrived.
const INITIAL_SIZE_ESTIMATE: usize = 256 << 10;
/// What a message takes in memory beside its own bytes.
const OVERHEAD: usize = 256;
const MIN_BYTES: usize = 64 << 10;
/// For how many ticks a demand is remembered.
const REMEMBERED_TICKS: usize = 5;
/// The most copies that are asked for at once, and the most bytes.
const MAX_PAGE: (usize, usize) = (500, 2 << 20);

pub(super) struct FlowControl {
    credit: Credit,
    /// The most messages that were wanted in each of the last ticks, the present one first.
    peaks: [usize; REMEMBERED_TICKS],
    /// It rises at once with a larger message, and falls slowly.
    typical_size: Option<usize>,
    budget: Budget,
    account: Account,
    /// What `account` holds.
    reported: usize,
    counted_bytes: Arc<AtomicUsize>,
}

/// Counts bytes against the budget until it is dropped.
pub(super) struct BudgetGuard(Arc<AtomicUsize>, usize);

impl Drop for BudgetGuard {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl FlowControl {
    pub(super) fn new(budget: Budget, typical_size: Option<usize>) -> Self {
        let (credit, peaks, reported, counted_bytes) = Default::default();
        Self {
            credit,
            peaks,
            typical_size,
            account: budget.account(),
            budget,
            reported,
            counted_bytes,
        }
    }

    pub(super) fn budget(&self) -> &Budget {
        &self.budget
    }

    pub(super) fn typical_size(&self) -> Option<usize> {
        self.typical_size
    }

    pub(super) fn set_credit(&mut self, credit: Credit) -> bool {
        let before = (self.wanted(), self.recent_demand());
        self.credit = credit;
        self.peaks[0] = self.peaks[0].max(self.wanted());
        before != (self.wanted(), self.recent_demand())
    }

    pub(super) fn has_capacity(&self) -> bool {
        self.credit.capacity.is_left()
    }

    pub(super) fn take_capacity(&mut self, bytes: usize) {
        self.credit.capacity.take(bytes);
    }

    pub(super) fn tick(&mut self) {
        self.peaks.rotate_right(1);
        self.peaks[0] = self.wanted();
    }

    pub(super) fn observe(&mut self, size: usize) {
        self.typical_size =
            Some(self.typical_size.map_or(size, |usual| size.max(usual - usual / 8)));
    }

    pub(super) fn budget_guard(&self, size: usize) -> BudgetGuard {
        self.counted_bytes.fetch_add(size + OVERHEAD, Relaxed);
        BudgetGuard(Arc::clone(&self.counted_bytes), size + OVERHEAD)
    }

    /// Updates the budget account, and returns by how many bytes the allowance is exceeded.
    ///
    /// A broker can push more than was allowed. That excess is kept off the account, or it would
    /// use up the budget that the session needs in order to consume it.
    pub(super) fn sync_budget(&mut self) -> usize {
        let counted_bytes = self.counted_bytes.load(Relaxed);
        loop {
            let allowed = counted_bytes.min(self.reported + self.account.allowance(false));
            self.account.set(allowed);
            if std::mem::replace(&mut self.reported, allowed) == allowed || allowed == counted_bytes
            {
                return counted_bytes - allowed;
            }
        }
    }

    /// A little is allowed even when others have the whole budget.
    pub(super) fn has_bytes_left(&mut self) -> bool {
        self.sync_budget() < MIN_BYTES
    }

    /// How many messages fit in `bytes`. It is at least one.
    fn fitting(&self, bytes: usize) -> usize {
        (bytes / self.typical_size.unwrap_or(INITIAL_SIZE_ESTIMATE).max(1)).max(1)
    }

    /// How many messages the session takes now.
    pub(super) fn wanted(&self) -> usize {
        let capacity = self.credit.capacity;
        if capacity.is_left() { capacity.messages.min(self.fitting(capacity.bytes)) } else { 0 }
    }

    /// The session's peak demand in the last half second.
    pub(super) fn recent_demand(&self) -> usize {
        let peak = self.peaks.into_iter().max().unwrap_or_default();
        peak.min(self.fitting(self.account.allowance(true).max(self.credit.capacity.bytes)))
    }

    /// What to ask of the entry's queue for `wanted` messages, when `waiting` are here already.
    pub(super) fn queue_demand(&mut self, wanted: usize, waiting: usize) -> QueueDemand {
        if !self.has_bytes_left() {
            return QueueDemand { is_over_budget: true, ..QueueDemand::default() };
        }
        let (recent_demand, held) = (
            self.recent_demand(),
            self.credit.window.saturating_sub(self.credit.capacity.messages),
        );
        let limit = if recent_demand == 0 { 0 } else { held + recent_demand };
        QueueDemand { more: wanted.saturating_sub(waiting), limit, is_over_budget: false }
    }

    /// How many copies to read at once.
    pub(super) fn page(&self) -> usize {
        self.fitting(self.account.allowance(true).min(MAX_PAGE.1)).min(MAX_PAGE.0)
    }
}
