//! What one source of a queue leaves to the next in the same process, because no broker has it.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::envelope::Opened;
use crate::broker::{Account, Attempts, Budget, Identity};

/// There is one for each consumer, and most are empty.
const MAX_MEMORIES: usize = 1024;
const MAX_ATTEMPTS: usize = 100_000;

/// The [`Memory`] of each group of one connection.
#[derive(Default)]
pub(in crate::broker) struct Memories(Mutex<HashMap<String, Arc<Mutex<Memory>>>>);

#[derive(Default)]
pub(super) struct Memory {
    /// Those of messages that were given back without a copy. A broker's own count is of no use,
    /// since it also counts what was only prefetched.
    attempts: HashMap<Identity, Attempts>,
    /// Messages that the broker does not keep, and what they take of the budget.
    unkept: Option<(Vec<Opened>, Account)>,
    /// The size of recent messages.
    pub(super) usual_size: Option<usize>,
}

impl Memories {
    pub(super) fn of(&self, group: &str) -> Arc<Mutex<Memory>> {
        let mut all = self.0.lock();
        if all.len() >= MAX_MEMORIES {
            all.retain(|_, memory| Arc::strong_count(memory) > 1 || memory.lock().unkept.is_some());
        }
        Arc::clone(all.entry(group.to_owned()).or_default())
    }
}

impl Memory {
    pub(super) fn keep_attempts(&mut self, message: Identity, attempts: Attempts) {
        if self.attempts.len() >= MAX_ATTEMPTS {
            // Most of so many have gone to other replicas.
            self.attempts.retain(|_, _| fastrand::bool());
        }
        self.attempts.insert(message, attempts);
    }

    /// The attempts that were kept for `message`, once.
    pub(super) fn take_attempts(&mut self, message: Identity) -> Attempts {
        self.attempts.remove(&message).unwrap_or_default()
    }

    pub(super) fn keep_messages(&mut self, more: Vec<Opened>, budget: &Budget) {
        if !more.is_empty() {
            let (messages, account) =
                self.unkept.get_or_insert_with(|| (Vec::new(), budget.account()));
            messages.extend(more);
            account.set(messages.iter().map(|opened| opened.record.size()).sum());
        }
    }

    pub(super) fn take_messages(&mut self) -> Vec<Opened> {
        self.unkept.take().map(|(messages, _)| messages).unwrap_or_default()
    }
}
