//! State that the broker does not store, carried over in memory from one source of a queue to the
//! next.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::envelope::Received;
use crate::broker::{Account, Attempts, Budget, MessageIdentity};

/// At this many groups, unused entries are evicted. Each consumer has one, and most are empty.
const MAX_GROUPS: usize = 1024;
const MAX_ATTEMPTS: usize = 100_000;

/// The [`Carryover`] of each group of one connection.
#[derive(Default)]
pub(in crate::broker) struct CarryoverCache(Mutex<HashMap<String, Arc<Mutex<Carryover>>>>);

#[derive(Default)]
pub(super) struct Carryover {
    /// The attempts of messages that were returned without a copy. The broker's delivery count is
    /// of no use, since it also counts prefetching.
    attempts: HashMap<MessageIdentity, Attempts>,
    /// Messages that the broker does not store, with their budget account.
    unstored: Option<(Vec<Received>, Account)>,
    /// The size of recent messages.
    pub(super) typical_size: Option<usize>,
}

impl CarryoverCache {
    pub(super) fn of(&self, group: &str) -> Arc<Mutex<Carryover>> {
        let mut all = self.0.lock();
        if all.len() >= MAX_GROUPS {
            all.retain(|_, carryover| {
                Arc::strong_count(carryover) > 1 || carryover.lock().unstored.is_some()
            });
        }
        Arc::clone(all.entry(group.to_owned()).or_default())
    }
}

impl Carryover {
    pub(super) fn save_attempts(&mut self, message: MessageIdentity, attempts: Attempts) {
        if self.attempts.len() >= MAX_ATTEMPTS {
            // With this many entries, most are for messages that went to other replicas.
            self.attempts.retain(|_, _| fastrand::bool());
        }
        self.attempts.insert(message, attempts);
    }

    /// Removes and returns the saved attempts of `message`.
    pub(super) fn take_attempts(&mut self, message: MessageIdentity) -> Attempts {
        self.attempts.remove(&message).unwrap_or_default()
    }

    pub(super) fn save_messages(&mut self, more: Vec<Received>, budget: &Budget) {
        if !more.is_empty() {
            let (messages, account) =
                self.unstored.get_or_insert_with(|| (Vec::new(), budget.account()));
            messages.extend(more);
            account.set(messages.iter().map(|received| received.record.size()).sum());
        }
    }

    pub(super) fn take_messages(&mut self) -> Vec<Received> {
        self.unstored.take().map(|(messages, _)| messages).unwrap_or_default()
    }
}
