//! The messages whose turn has come and whose bodies are in memory, in the order of handing out.

use std::collections::VecDeque;

use super::entry::{Entry, Loaded};
use crate::broker::Room;

/// Where a message joins the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rank {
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
    unprepared: VecDeque<(Loaded, Rank)>,
    /// By [`Rank`].
    prepared: [VecDeque<Loaded>; 3],
    /// Whether retries get the odd place in the next poll.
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
        self.prepared[Rank::Retry as usize].len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push_unprepared(&mut self, message: Loaded, rank: Rank) {
        self.bytes += message.body.bytes;
        self.unprepared.push_back((message, rank));
    }

    pub(super) fn unprepared(&self, index: usize) -> Option<&Loaded> {
        self.unprepared.get(index).map(|(message, _)| message)
    }

    pub(super) fn take_unprepared(&mut self, index: usize) -> Option<(Loaded, Rank)> {
        self.unprepared.remove(index).inspect(|(message, _)| self.bytes -= message.body.bytes)
    }

    pub(super) fn push(&mut self, message: Loaded, rank: Rank) {
        self.bytes += message.body.bytes;
        let queue = &mut self.prepared[rank as usize];
        if rank == Rank::Returned {
            let number = message.entry.tag().number;
            queue.insert(queue.partition_point(|m| m.entry.tag().number < number), message);
        } else {
            queue.push_back(message);
        }
    }

    /// Takes the messages of one poll. One for which `goes_alone` holds has the poll to itself, and
    /// holds up the rest until a caller `is_free`.
    pub(super) fn take(
        &mut self,
        mut room: Room,
        is_free: bool,
        goes_alone: impl Fn(&Entry) -> bool,
    ) -> Vec<Loaded> {
        let mut taken = Vec::with_capacity(room.messages.min(self.len()));
        for rank in [Rank::Returned, Rank::Retry, Rank::Fresh] {
            let mut most = room.messages;
            if rank == Rank::Retry && most > 0 {
                let half = usize::midpoint(most, usize::from(self.retries_round_up));
                most = half.max(most.saturating_sub(self.prepared[Rank::Fresh as usize].len()));
                self.retries_round_up ^= true;
            }
            let queue = &mut self.prepared[rank as usize];
            while let Some(next) = queue.front().filter(|_| most > 0 && room.is_left()) {
                if goes_alone(&next.entry) {
                    if taken.is_empty() && is_free {
                        taken.extend(queue.pop_front());
                    }
                    room = Room::default();
                } else {
                    room.take(next.body.record.message.size());
                    most -= 1;
                    taken.extend(queue.pop_front());
                }
            }
        }
        self.bytes -= taken.iter().map(|message| message.body.bytes).sum::<usize>();
        taken
    }

    /// Takes out the messages for which `is_wanted` holds, in the order of handing out.
    pub(super) fn extract(&mut self, mut is_wanted: impl FnMut(&Loaded) -> bool) -> Vec<Loaded> {
        let mut taken = Vec::new();
        for queue in &mut self.prepared {
            for message in std::mem::take(queue) {
                if is_wanted(&message) { taken.push(message) } else { queue.push_back(message) }
            }
        }
        for (message, rank) in std::mem::take(&mut self.unprepared) {
            if is_wanted(&message) {
                taken.push(message);
            } else {
                self.unprepared.push_back((message, rank));
            }
        }
        self.bytes -= taken.iter().map(|message| message.body.bytes).sum::<usize>();
        taken
    }
}
