//! The one budget for the bytes of all messages that the process has fetched and not yet dropped.
//!
//! An account grows while it holds less than is free, so that later ones still find room. The last
//! quarter is kept for accounts whose callers are waiting, and that hold less than an equal share.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use crate::runtime::limits;

/// A limit in bytes, after decompression. Clones share it.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Totals>);

struct Totals {
    limit: usize,
    used: AtomicUsize,
    accounts: AtomicUsize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self(Arc::new(Totals { limit, used: 0.into(), accounts: 0.into() }))
    }

    /// The budget that `--max-prefetch-size` sets.
    pub(crate) fn of_process() -> &'static Self {
        static BUDGET: LazyLock<Budget> =
            LazyLock::new(|| Budget::new(limits::get().max_prefetch_size.0));
        &BUDGET
    }

    pub(crate) fn account(&self) -> Account {
        self.0.accounts.fetch_add(1, Relaxed);
        Account { totals: Arc::clone(&self.0), held: 0 }
    }
}

/// What one holder has of a [`Budget`], until it is dropped.
pub(crate) struct Account {
    totals: Arc<Totals>,
    held: usize,
}

impl Account {
    /// Records that it now holds `bytes`.
    pub(crate) fn set(&mut self, bytes: usize) {
        if bytes != self.held {
            self.totals.used.fetch_add(bytes.wrapping_sub(self.held), Relaxed);
            self.held = bytes;
        }
    }

    /// How many more bytes it may take now. It `is_starved` if a caller waits and it has nothing
    /// to give.
    ///
    /// Nothing is reserved. So that all accounts can use their allowances at once, none is more
    /// than half of an equal share.
    pub(crate) fn allowance(&self, is_starved: bool) -> usize {
        let Totals { limit, used, accounts } = &*self.totals;
        let (used, share) = (used.load(Relaxed), limit / accounts.load(Relaxed).max(1));
        let free = (limit - limit / 4).saturating_sub(used);
        let usual = (2 * free).saturating_sub(self.held) / 3;
        let reserve = if is_starved { share.saturating_sub(self.held) } else { 0 };
        usual.max(reserve.min(limit.saturating_sub(used))).min(share / 2)
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.set(0);
        self.totals.accounts.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(account: &mut Account, is_starved: bool) {
        while let more @ 1.. = account.allowance(is_starved) {
            account.set(account.held + more);
        }
    }

    #[test]
    fn accounts_that_never_let_go_leave_room_for_a_waiting_caller() {
        let budget = Budget::new(32 << 20);
        let mut greedy = Vec::new();
        for _ in 0..50 {
            fill(greedy.push_mut(budget.account()), false);
        }
        let mut late = budget.account();
        fill(&mut late, true);
        assert_eq!(late.held, (32 << 20) / 51);
        for account in &mut greedy {
            fill(account, true);
        }
        assert!(budget.0.used.load(Relaxed) <= 32 << 20);
        drop((greedy, late));
        assert_eq!(budget.0.used.load(Relaxed), 0);
    }
}
