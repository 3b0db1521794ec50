//! Which messages wait, which are leased and until when. It does no I/O and reads no clock.
//!
//! A message is leased to one client at a time, the oldest first. It leaves the ledger as
//! [`Effect::Settled`] only once it has been acknowledged or dead-lettered.

mod readers;
mod terms;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, HashMap, VecDeque, hash_map},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use tokio::time::Instant;

use self::readers::Readers;
pub(crate) use self::terms::Verdict;
pub(super) use self::terms::{Doomed, Effect, Handout, Rules};
use super::position::Passed;
use crate::{
    broker::{Arrival, Room, Tag},
    message::Record,
};

/// What one ledger holds at most, prefetched and leased together.
const CAPACITY: Room = Room { messages: 2000, bytes: 16 << 20 };
/// How many lost leases are remembered, to tell them from those that were acknowledged.
const LOST_LEASES: usize = 4096;

struct Entry {
    record: Arc<Record>,
    /// Its rank among all arrivals.
    rank: u64,
    failures: u32,
    last_reason: Option<Arc<str>>,
    /// It is for the dead letters, however seldom it has failed.
    is_condemned: bool,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// An earlier message with its key is unsettled.
    Behind,
    Ready,
    Delayed(Instant),
    Leased {
        lease: u64,
        until: Instant,
        reader: Option<u64>,
    },
    Burying,
}

pub(super) struct Ledger {
    rules: Rules,
    entries: foldhash::HashMap<Tag, Entry>,
    bytes: usize,
    arrivals: u64,
    ready: BTreeSet<(u64, Tag)>,
    timers: BTreeSet<(Instant, Tag)>,
    /// Under key order, the unsettled messages of each key of a lane, oldest first.
    lines: HashMap<(i32, Bytes), VecDeque<Tag>>,
    leases: foldhash::HashMap<u64, Tag>,
    readers: Readers,
    next_lease: u64,
    /// A lease from `remembered_from` on that is neither open nor here has been acknowledged.
    lost: BTreeSet<u64>,
    remembered_from: u64,
    /// Lanes that hand out nothing more.
    recalled: Vec<i32>,
    effects: Vec<Effect>,
}

impl Ledger {
    pub(super) fn new(rules: Rules) -> Self {
        Self {
            rules,
            entries: foldhash::HashMap::default(),
            bytes: 0,
            arrivals: 0,
            ready: BTreeSet::new(),
            timers: BTreeSet::new(),
            lines: HashMap::new(),
            leases: foldhash::HashMap::default(),
            readers: Readers::default(),
            next_lease: 0,
            lost: BTreeSet::new(),
            remembered_from: 0,
            recalled: Vec::new(),
            effects: Vec::new(),
        }
    }

    pub(super) fn room(&self) -> Room {
        Room {
            messages: CAPACITY.messages.saturating_sub(self.entries.len()),
            bytes: CAPACITY.bytes.saturating_sub(self.bytes),
        }
    }

    pub(super) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(super) fn has_leases(&self) -> bool {
        !self.leases.is_empty()
    }

    pub(super) fn lease_count(&self) -> usize {
        self.leases.len()
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub(super) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    pub(super) fn held_by(&self, reader: u64) -> usize {
        self.readers.held_by(reader)
    }

    /// Whether a lease of `reader` has expired while it settled nothing. That is told once.
    pub(super) fn take_silence(&mut self, reader: u64) -> bool {
        self.readers.take_silence(reader)
    }

    /// Ends the leases of `reader`, which has gone.
    pub(super) fn dismiss(&mut self, reader: u64, verdict: &Verdict, now: Instant) {
        let own = self.leases.iter().filter(|(_, tag)| self.reader_of(**tag) == Some(reader));
        for lease in own.map(|(lease, _)| *lease).collect::<Vec<_>>() {
            self.settle(lease, verdict, now);
        }
        self.readers.forget(reader);
    }

    /// Settles the waiting messages that need no delivery.
    pub(super) fn skip(&mut self, passed: &Passed) {
        let is_passed = |(_, tag): &(u64, Tag)| {
            self.entries.get(tag).is_some_and(|entry| passed.covers(&entry.record.place))
        };
        for (_, tag) in self.ready.extract_if(.., is_passed).collect::<Vec<_>>() {
            self.finish(tag);
        }
    }

    /// With a `fault`, the message goes to the dead letters when its turn comes.
    pub(super) fn admit(
        &mut self,
        Arrival { tag, record, attempts: crate::broker::Attempts { failures, .. }, .. }: Arrival,
        fault: Option<Arc<str>>,
    ) {
        if self.entries.contains_key(&tag) {
            return;
        }
        let is_first = self.line_of(tag, &record).is_none_or(|key| {
            let line = self.lines.entry(key).or_default();
            line.push_back(tag);
            line.len() == 1
        });
        self.bytes += record.size();
        self.arrivals += 1;
        let (record, rank, state) = (Arc::new(record), self.arrivals, State::Behind);
        let is_condemned = fault.is_some();
        self.entries
            .insert(tag, Entry { record, rank, failures, last_reason: fault, is_condemned, state });
        if is_first {
            self.offer(tag);
        }
    }

    pub(super) fn lease(
        &mut self,
        mut room: Room,
        reader: Option<u64>,
        now: Instant,
    ) -> Vec<Handout> {
        let mut handouts = Vec::with_capacity(room.messages.min(self.ready.len()));
        while room.is_left()
            && let Some((_, tag)) = self.ready.pop_first()
        {
            let lease = self.next_lease;
            self.next_lease += 1;
            let until = now + self.rules.ack_timeout;
            if let Some(Entry { record, failures, .. }) =
                self.enter(tag, State::Leased { lease, until, reader })
            {
                room.take(record.message.size());
                let count = failures.saturating_add(1);
                handouts.push(Handout { record: Arc::clone(record), count, lease });
            }
        }
        handouts
    }

    /// Whether the lease was still open. Acknowledging it a second time counts as that too.
    pub(super) fn settle(&mut self, lease: u64, verdict: &Verdict, now: Instant) -> bool {
        let Some(&tag) = self.leases.get(&lease) else {
            let was_acknowledged = (self.remembered_from..self.next_lease).contains(&lease)
                && !self.lost.contains(&lease);
            return was_acknowledged && matches!(verdict, Verdict::Ack);
        };
        if let Some(reader) = self.reader_of(tag) {
            self.readers.hear(reader, self.next_lease);
        }
        match verdict {
            Verdict::Ack => self.finish(tag),
            Verdict::Extend(timeout) => {
                let until = now + timeout.unwrap_or(self.rules.ack_timeout);
                self.enter(tag, State::Leased { lease, until, reader: self.reader_of(tag) });
            }
            Verdict::Nack { delay, reason } => {
                self.fail(tag, reason.clone().unwrap_or_else(|| "the client refused it".into()));
                self.take_back(lease, tag, *delay, now);
            }
            Verdict::Reject { delay, reason } => {
                self.entries.entry(tag).and_modify(|entry| entry.is_condemned = true);
                self.fail(tag, Arc::clone(reason));
                self.take_back(lease, tag, *delay, now);
            }
            Verdict::Return { delay } => self.take_back(lease, tag, *delay, now),
        }
        true
    }

    /// Ends the leases and delays that are due. An expired lease is a failure if `blame` says so.
    pub(super) fn expire(&mut self, now: Instant, blame: bool) {
        while let Some(&(_, tag)) = self.timers.first().filter(|(due, _)| *due <= now) {
            self.timers.pop_first();
            if let Some(State::Leased { lease, reader, .. }) =
                self.entries.get(&tag).map(|e| e.state)
            {
                reader.inspect(|reader| self.readers.note_expiry(*reader, lease));
                if blame {
                    self.fail(tag, "it was not acknowledged in time".into());
                }
                self.lose(lease);
            }
            self.offer(tag);
        }
    }

    /// Ends a burial. With `retry_at` it failed, and the message stays until another succeeds.
    pub(super) fn buried(&mut self, tag: Tag, retry_at: Option<Instant>) {
        if self.entries.get(&tag).is_some_and(|entry| entry.state == State::Burying) {
            match retry_at {
                Some(due) => drop(self.enter(tag, State::Delayed(due))),
                None => self.finish(tag),
            }
        }
    }

    /// Stops handing out the messages of `lanes`. Their leases can still be settled.
    pub(super) fn recall(&mut self, lanes: Vec<i32>) {
        self.ready.retain(|(_, tag)| !lanes.contains(&tag.lane));
        self.recalled = lanes;
    }

    /// Whether a recalled message is still with a client, or on its way to the dead letters.
    pub(super) fn is_recall_awaited(&self) -> bool {
        let mut recalled = self.entries.iter().filter(|(tag, _)| self.recalled.contains(&tag.lane));
        recalled.any(|(_, entry)| matches!(entry.state, State::Leased { .. } | State::Burying))
    }

    /// Forgets the messages of the recalled lanes, unsettled. Their leases are lost.
    pub(super) fn abandon_recalled(&mut self) {
        let recalled = |tag: &&Tag| self.recalled.contains(&tag.lane);
        for tag in self.entries.keys().filter(recalled).copied().collect::<Vec<_>>() {
            if let Some(State::Leased { lease, .. }) = self.remove(tag).map(|(_, state)| state) {
                self.lose(lease);
            }
        }
        self.lines.retain(|(lane, _), _| !self.recalled.contains(lane));
    }

    /// Ends the recall, so that the lanes may be given again.
    pub(super) fn end_recall(&mut self) {
        self.abandon_recalled();
        self.recalled.clear();
    }

    fn reader_of(&self, tag: Tag) -> Option<u64> {
        let State::Leased { reader, .. } = self.entries.get(&tag)?.state else { return None };
        reader
    }

    fn line_of(&self, tag: Tag, record: &Record) -> Option<(i32, Bytes)> {
        let key = record.message.key.as_ref().filter(|_| self.rules.key_order)?;
        Some((tag.lane, key.clone()))
    }

    /// Moves an entry to `state`, and keeps the indexes in step.
    fn enter(&mut self, tag: Tag, state: State) -> Option<&Entry> {
        let entry = self.entries.get_mut(&tag)?;
        match std::mem::replace(&mut entry.state, state) {
            State::Delayed(due) => drop(self.timers.remove(&(due, tag))),
            State::Leased { lease, until, reader } => {
                reader.inspect(|reader| self.readers.release(*reader));
                self.timers.remove(&(until, tag));
                self.leases.remove(&lease);
            }
            // Whoever takes a ready entry has taken it out of `ready`.
            State::Behind | State::Ready | State::Burying => {}
        }
        match state {
            State::Ready => drop(self.ready.insert((entry.rank, tag))),
            State::Delayed(due) => drop(self.timers.insert((due, tag))),
            State::Leased { lease, until, reader } => {
                reader.inspect(|reader| self.readers.hold(*reader));
                self.timers.insert((until, tag));
                self.leases.insert(lease, tag);
            }
            State::Behind | State::Burying => {}
        }
        Some(entry)
    }

    fn is_doomed(&self, tag: Tag) -> bool {
        let limited = self.rules.max_deliveries.zip(self.entries.get(&tag));
        limited.is_some_and(|(max, entry)| entry.is_condemned || entry.failures >= max)
    }

    /// Sends a message whose turn it is to a client, or to the dead letters.
    fn offer(&mut self, tag: Tag) {
        if self.recalled.contains(&tag.lane) {
            self.enter(tag, State::Behind);
        } else if !self.is_doomed(tag) {
            self.enter(tag, State::Ready);
        } else if let Some(entry) = self.enter(tag, State::Burying) {
            let reason = entry.last_reason.clone();
            let reason = reason.unwrap_or_else(|| "it failed on an earlier consumer".into());
            let (record, failures) = (Arc::clone(&entry.record), entry.failures);
            self.effects.push(Effect::Bury(Doomed { tag, record, failures, reason }));
        }
    }

    fn fail(&mut self, tag: Tag, reason: Arc<str>) {
        if let Some(entry) = self.entries.get_mut(&tag) {
            entry.failures = entry.failures.saturating_add(1);
            entry.last_reason = Some(reason);
            self.effects.push(Effect::Failed(tag, entry.failures));
        }
    }

    fn take_back(&mut self, lease: u64, tag: Tag, delay: Duration, now: Instant) {
        self.lose(lease);
        if delay.is_zero() || self.is_doomed(tag) {
            self.offer(tag);
        } else {
            self.enter(tag, State::Delayed(now + delay));
        }
    }

    fn lose(&mut self, lease: u64) {
        self.lost.insert(lease);
        if self.lost.len() > LOST_LEASES
            && let Some(oldest) = self.lost.pop_first()
        {
            self.remembered_from = self.remembered_from.max(oldest + 1);
        }
    }

    /// Settles a message, and lets the next with its key go.
    fn finish(&mut self, tag: Tag) {
        let Some((record, _)) = self.remove(tag) else { return };
        self.effects.push(Effect::Settled(tag));
        if let Some(key) = self.line_of(tag, &record)
            && let hash_map::Entry::Occupied(mut line) = self.lines.entry(key)
        {
            line.get_mut().pop_front();
            match line.get().front() {
                Some(&next) => self.offer(next),
                None => drop(line.remove()),
            }
        }
    }

    fn remove(&mut self, tag: Tag) -> Option<(Arc<Record>, State)> {
        let state = self.entries.get(&tag)?.state;
        self.enter(tag, State::Behind);
        let Entry { record, .. } = self.entries.remove(&tag)?;
        self.bytes -= record.size();
        Some((record, state))
    }
}
