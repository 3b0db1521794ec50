//! Delivers copies in order when one replica owns the whole holding place: under key order, or if
//! the broker does not share a backlog among replicas.
//!
//! A copy normally keeps its number. The session gets messages in number order, and so gets all
//! copies before anything from the queue.

use std::collections::{BTreeMap, HashMap};

use super::{
    QueueTracker,
    message::{LoadedMessage, Location, Stage},
    tag,
};
use crate::{
    broker::{
        Event, Tag,
        queue::{DriverDemand, QueueDemand, held_copy::CopyInfo},
    },
    runtime::message::Record,
};

/// After this many ticks in which no copy arrived, the requested ones count as expired.
const REREAD_TIMEOUT_TICKS: u32 = 100;

pub(super) struct Ordered<A> {
    /// The copies that are not in memory.
    unloaded: BTreeMap<i64, Unloaded<A>>,
    /// The new numbers of copies that arrived after the cursor had passed them.
    renumbered: HashMap<u64, i64>,
    /// The session has had every message with a lower number.
    cursor: i64,
    is_listing: bool,
    /// How many of `unloaded` are wanted.
    wanted: usize,
    quiet_ticks: u32,
    fetched: Vec<(Tag, Record)>,
    removed: Vec<Tag>,
}

struct Unloaded<A> {
    copy: u64,
    /// `None` until the broker has delivered the copy to this source.
    ack: Option<A>,
    /// Whether it is loaded when it comes.
    is_wanted: bool,
}

impl<A> Default for Ordered<A> {
    fn default() -> Self {
        let (unloaded, renumbered, fetched, removed) = Default::default();
        let cursor = i64::MIN;
        Self {
            unloaded,
            renumbered,
            cursor,
            is_listing: false,
            wanted: 0,
            quiet_ticks: 0,
            fetched,
            removed,
        }
    }
}

impl<A> Ordered<A> {
    pub(super) fn remember(&mut self, number: i64, location: Location<A>) {
        if let Location::Holding { copy, ack } = location {
            self.unloaded.insert(number, Unloaded { copy, ack, is_wanted: false });
        }
    }

    pub(super) fn remove(&mut self, number: i64) -> Option<Location<A>> {
        let Unloaded { copy, ack, is_wanted } = self.unloaded.remove(&number)?;
        self.wanted -= usize::from(is_wanted);
        Some(Location::Holding { copy, ack })
    }

    pub(super) fn forget(&mut self, copy: u64) {
        self.renumbered.remove(&copy);
    }

    pub(super) fn take_acks(&mut self) -> impl Iterator<Item = A> {
        self.unloaded.values_mut().filter_map(|unloaded| unloaded.ack.take())
    }

    pub(super) fn take_event(&mut self) -> Option<Event> {
        if self.fetched.is_empty() {
            (!self.removed.is_empty()).then(|| Event::Removed(std::mem::take(&mut self.removed)))
        } else {
            Some(Event::Fetched(std::mem::take(&mut self.fetched)))
        }
    }

    /// Marks a copy as wanted, and returns the handle to reread it with.
    fn want(&mut self, number: i64) -> Option<A> {
        let unloaded = self.unloaded.get_mut(&number).filter(|unloaded| !unloaded.is_wanted)?;
        (unloaded.is_wanted, self.wanted) = (true, self.wanted + 1);
        unloaded.ack.take()
    }

    /// The first copy that the session has yet to get, and that is not in memory.
    fn first_unloaded(&self) -> Option<(i64, bool)> {
        self.unloaded.range(self.cursor..).next().map(|(number, copy)| (*number, copy.is_wanted))
    }
}

impl<A> QueueTracker<A> {
    pub(in crate::broker::queue) fn set_listing(&mut self, is_listing: bool) {
        self.ordered.is_listing = is_listing;
    }

    pub(in crate::broker::queue) fn park(&mut self, number: i64) {
        if let Some(message) = self.loaded.get_mut(&number) {
            message.take_back(Stage::Parked, &self.flow);
            self.unload(number);
        }
    }

    pub(in crate::broker::queue) fn fetch(&mut self, number: i64) {
        match self.loaded.get_mut(&number) {
            Some(message) => self.ordered.fetched.push((tag(number), message.deliver())),
            None => self.rereads.extend(self.ordered.want(number)),
        }
    }

    pub(super) fn put_ordered(&mut self, info: &CopyInfo, mut message: LoadedMessage<A>) {
        let mut number = self.ordered.renumbered.get(&info.copy).copied().unwrap_or(info.sequence);
        self.ordered.quiet_ticks = 0;
        let unloaded =
            self.ordered.unloaded.get(&number).map(|known| (known.copy, known.is_wanted));
        if let Some((_, is_wanted)) = unloaded.filter(|(copy, _)| *copy == info.copy) {
            self.ordered.remove(number);
            if !is_wanted {
                return self.ordered.remember(number, message.location);
            }
            if number < self.ordered.cursor {
                self.ordered.fetched.push((tag(number), message.deliver()));
            }
            self.loaded.insert(number, message);
            return;
        }
        let occupant = self.loaded.get(&number).map(|known| known.location.copy());
        let occupant = occupant.or(unloaded.map(|(copy, _)| Some(copy)));
        let is_successor = occupant.is_some_and(|copy| copy.is_some() && copy == info.replaces);
        if number < self.ordered.cursor || (occupant.is_some() && !is_successor) {
            // Its number is used or passed, as when it comes from a replica that has left.
            number = self.next_number;
            self.ordered.renumbered.insert(info.copy, number);
            message.is_stored = false;
        }
        self.settle(number);
        self.next_number = self.next_number.max(number.saturating_add(1));
        if self.queued(self.flow.page()) < self.flow.page() {
            self.loaded.insert(number, message);
        } else {
            self.ordered.remember(number, message.location);
        }
    }

    /// How many loaded messages the session has yet to get, counted up to `limit`.
    fn queued(&self, limit: usize) -> usize {
        self.loaded.range(self.ordered.cursor..).take(limit).count()
    }

    pub(super) fn next_ordered(&mut self) -> Option<i64> {
        let (&number, _) = self.loaded.range(self.ordered.cursor..).next()?;
        if self.ordered.is_listing || self.ordered.first_unloaded().is_some_and(|(n, _)| n < number)
        {
            return None;
        }
        self.ordered.cursor = number.saturating_add(1);
        Some(number)
    }

    pub(super) fn demand_ordered(&mut self) -> DriverDemand {
        let (page, wanted) = (self.flow.page(), self.flow.wanted());
        let copies = QueueDemand { more: page, limit: page, is_over_budget: false };
        let (first, cursor) = (self.ordered.first_unloaded(), self.ordered.cursor);
        if self.ordered.is_listing || self.is_closing {
            return DriverDemand { messages: QueueDemand::default(), copies };
        }
        let Some((first, is_wanted)) = first else {
            let waiting = self.queued(wanted) + self.writes.count();
            return DriverDemand { messages: self.flow.queue_demand(wanted, waiting), copies };
        };
        if wanted > 0 && !is_wanted && self.loaded.range(cursor..first).next().is_none() {
            let next = self.ordered.unloaded.range(cursor..).take(page).map(|(number, _)| *number);
            for number in next.collect::<Vec<_>>() {
                self.rereads.extend(self.ordered.want(number));
            }
        }
        DriverDemand { messages: QueueDemand::default(), copies }
    }

    pub(super) fn tick_ordered(&mut self) {
        let Ordered { unloaded, cursor, wanted, quiet_ticks, removed, .. } = &mut self.ordered;
        *quiet_ticks = if *wanted == 0 { 0 } else { *quiet_ticks + 1 };
        if *quiet_ticks > REREAD_TIMEOUT_TICKS {
            let expired = unloaded.extract_if(.., |_, unloaded| unloaded.is_wanted);
            removed.extend(
                expired.filter(|(number, _)| number < cursor).map(|(number, _)| tag(number)),
            );
            *wanted = 0;
        }
    }
}
