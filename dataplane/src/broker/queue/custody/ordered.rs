//! Held messages that one replica has to itself: with key order, and on MQTT.
//!
//! A copy keeps its number for life. The session gets messages by their numbers, and so gets all that
//! was held before anything from the queue.

use std::collections::{BTreeMap, HashMap};

use super::{
    Custody,
    message::{Loaded, Location, Stage},
    tag,
};
use crate::{
    broker::{
        Event, Tag,
        queue::{Demand, Wanted, held::Note},
    },
    runtime::message::Record,
};

/// After so many ticks in which no copy came, those that were asked for count as expired.
const PATIENCE_TICKS: u32 = 100;

pub(super) struct Ordered<A> {
    /// The copies that are not in memory.
    unloaded: BTreeMap<i64, Unloaded<A>>,
    /// The new numbers of the copies that came after their turn.
    renumbered: HashMap<u64, i64>,
    /// The session has had every message with a lower number.
    cursor: i64,
    is_listing: bool,
    /// How many of `unloaded` are wanted.
    wanted: usize,
    quiet_ticks: u32,
    fetched: Vec<(Tag, Record)>,
    gone: Vec<Tag>,
}

struct Unloaded<A> {
    copy: u64,
    /// Absent while the copy is on its way here.
    ack: Option<A>,
    /// Whether it is loaded when it comes.
    is_wanted: bool,
}

impl<A> Default for Ordered<A> {
    fn default() -> Self {
        let (unloaded, renumbered, fetched, gone) = Default::default();
        let cursor = i64::MIN;
        Self {
            unloaded,
            renumbered,
            cursor,
            is_listing: false,
            wanted: 0,
            quiet_ticks: 0,
            fetched,
            gone,
        }
    }
}

impl<A> Ordered<A> {
    pub(super) fn keep(&mut self, number: i64, location: Location<A>) {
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
            (!self.gone.is_empty()).then(|| Event::Gone(std::mem::take(&mut self.gone)))
        } else {
            Some(Event::Fetched(std::mem::take(&mut self.fetched)))
        }
    }

    /// Gives what must be reread for the copy to come.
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

impl<A> Custody<A> {
    pub(in crate::broker::queue) fn set_listing(&mut self, is_listing: bool) {
        self.ordered.is_listing = is_listing;
    }

    pub(in crate::broker::queue) fn park(&mut self, number: i64) {
        if let Some(message) = self.loaded.get_mut(&number) {
            message.take_back(Stage::Parked, &self.gauge);
            self.unload(number);
        }
    }

    pub(in crate::broker::queue) fn fetch(&mut self, number: i64) {
        match self.loaded.get_mut(&number) {
            Some(message) => self.ordered.fetched.push((tag(number), message.give())),
            None => self.rereads.extend(self.ordered.want(number)),
        }
    }

    pub(super) fn put_ordered(&mut self, note: &Note, mut message: Loaded<A>) {
        let mut number = self.ordered.renumbered.get(&note.copy).copied().unwrap_or(note.sequence);
        self.ordered.quiet_ticks = 0;
        let unloaded =
            self.ordered.unloaded.get(&number).map(|known| (known.copy, known.is_wanted));
        if let Some((_, is_wanted)) = unloaded.filter(|(copy, _)| *copy == note.copy) {
            self.ordered.remove(number);
            if !is_wanted {
                return self.ordered.keep(number, message.location);
            }
            if number < self.ordered.cursor {
                self.ordered.fetched.push((tag(number), message.give()));
            }
            self.loaded.insert(number, message);
            return;
        }
        let rival = self.loaded.get(&number).map(|known| known.location.copy());
        let rival = rival.or(unloaded.map(|(copy, _)| Some(copy)));
        let is_successor = rival.is_some_and(|copy| copy.is_some() && copy == note.replaces);
        if number < self.ordered.cursor || (rival.is_some() && !is_successor) {
            // Its turn has passed, as when it is from the holding place of a replica that has left.
            number = self.next_number;
            self.ordered.renumbered.insert(note.copy, number);
            message.is_stored = false;
        }
        self.settle(number);
        self.next_number = self.next_number.max(number.saturating_add(1));
        if self.queued(self.gauge.page()) < self.gauge.page() {
            self.loaded.insert(number, message);
        } else {
            self.ordered.keep(number, message.location);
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

    pub(super) fn demand_ordered(&mut self) -> Demand {
        let (page, wanted) = (self.gauge.page(), self.gauge.wanted());
        let copies = Wanted { more: page, limit: page, is_over_budget: false };
        let (first, cursor) = (self.ordered.first_unloaded(), self.ordered.cursor);
        if self.ordered.is_listing || self.is_closing {
            return Demand { messages: Wanted::default(), copies };
        }
        let Some((first, is_wanted)) = first else {
            let waiting = self.queued(wanted) + self.writes.count();
            return Demand { messages: self.gauge.ask(wanted, waiting), copies };
        };
        if wanted > 0 && !is_wanted && self.loaded.range(cursor..first).next().is_none() {
            let next = self.ordered.unloaded.range(cursor..).take(page).map(|(number, _)| *number);
            for number in next.collect::<Vec<_>>() {
                self.rereads.extend(self.ordered.want(number));
            }
        }
        Demand { messages: Wanted::default(), copies }
    }

    pub(super) fn tick_ordered(&mut self) {
        let Ordered { unloaded, cursor, wanted, quiet_ticks, gone, .. } = &mut self.ordered;
        *quiet_ticks = if *wanted == 0 { 0 } else { *quiet_ticks + 1 };
        if *quiet_ticks > PATIENCE_TICKS {
            let expired = unloaded.extract_if(.., |_, unloaded| unloaded.is_wanted);
            gone.extend(
                expired.filter(|(number, _)| number < cursor).map(|(number, _)| tag(number)),
            );
            *wanted = 0;
        }
    }
}
