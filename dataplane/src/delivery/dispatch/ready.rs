//! The queue of messages that are in memory and can be delivered now, in delivery order.

use std::collections::VecDeque;

use super::entry::{Entry, Loaded};
use crate::broker::Capacity;

/// A message's priority in the ready queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Priority {
    /// It has just been given back, and goes first.
    Returned,
    /// It has waited. These take at most half of a poll while there are fresh ones, so that
    /// messages which keep failing cannot starve the rest.
    Retry,
    Fresh,
}

#[derive(Default)]
pub(super) struct Ready {
    /// They have yet to be decoded and filtered.
    unprepared: VecDeque<(Loaded, Priority)>,
    /// By [`Priority`].
    prepared: [VecDeque<Loaded>; 3],
    /// Whether the retries' half of the next poll is rounded up.
    retries_round_up: bool,
    bytes: usize,
}

impl Ready {
    pub(super) fn len(&self) -> usize {
        self.unprepared.len() + self.prepared.iter().map(VecDeque::len).sum::<usize>()
    }

    pub(super) fn unprepared_len(&self) -> usize {
        self.unprepared.len()
    }

    pub(super) fn retries_len(&self) -> usize {
        self.prepared[Priority::Retry as usize].len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push_unprepared(&mut self, message: Loaded, priority: Priority) {
        self.bytes += message.body.bytes;
        self.unprepared.push_back((message, priority));
    }

    pub(super) fn unprepared(&self, index: usize) -> Option<&Loaded> {
        self.unprepared.get(index).map(|(message, _)| message)
    }

    pub(super) fn take_unprepared(&mut self, index: usize) -> Option<(Loaded, Priority)> {
        self.unprepared.remove(index).inspect(|(message, _)| self.bytes -= message.body.bytes)
    }

    pub(super) fn push(&mut self, message: Loaded, priority: Priority) {
        self.bytes += message.body.bytes;
        let queue = &mut self.prepared[priority as usize];
        if priority == Priority::Returned {
            let number = message.entry.tag().number;
            queue.insert(queue.partition_point(|m| m.entry.tag().number < number), message);
        } else {
            queue.push_back(message);
        }
    }

    /// Takes the messages for one poll. One that `needs_isolation` gets a poll to itself, and
    /// blocks the rest until a caller `is_free`.
    pub(super) fn take(
        &mut self,
        mut capacity: Capacity,
        is_free: bool,
        needs_isolation: impl Fn(&Entry) -> bool,
    ) -> Vec<Loaded> {
        let mut taken = Vec::with_capacity(capacity.messages.min(self.len()));
        for priority in [Priority::Returned, Priority::Retry, Priority::Fresh] {
            let mut most = capacity.messages;
            if priority == Priority::Retry && most > 0 {
                let half = usize::midpoint(most, usize::from(self.retries_round_up));
                most = half.max(most.saturating_sub(self.prepared[Priority::Fresh as usize].len()));
                self.retries_round_up ^= true;
            }
            let queue = &mut self.prepared[priority as usize];
            while let Some(next) = queue.front().filter(|_| most > 0 && capacity.is_left()) {
                if needs_isolation(&next.entry) {
                    if taken.is_empty() && is_free {
                        taken.extend(queue.pop_front());
                    }
                    capacity = Capacity::default();
                } else {
                    capacity.take(next.body.record.message.size());
                    most -= 1;
                    taken.extend(queue.pop_front());
                }
            }
        }
        self.bytes -= taken.iter().map(|message| message.body.bytes).sum::<usize>();
        taken
    }

    /// Removes and returns the messages that match `is_wanted`, in delivery order.
    pub(super) fn extract(&mut self, mut is_wanted: impl FnMut(&Loaded) -> bool) -> Vec<Loaded> {
        let mut taken = Vec::new();
        for queue in &mut self.prepared {
            for message in std::mem::take(queue) {
                if is_wanted(&message) { taken.push(message) } else { queue.push_back(message) }
            }
        }
        for (message, priority) in std::mem::take(&mut self.unprepared) {
            if is_wanted(&message) {
                taken.push(message);
            } else {
                self.unprepared.push_back((message, priority));
            }
        }
        self.bytes -= taken.iter().map(|message| message.body.bytes).sum::<usize>();
        taken
    }
}
