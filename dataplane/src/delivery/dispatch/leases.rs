//! The open leases. Those of one poll are a range of numbers, and share one deadline.
//!
//! Settling one lease renews the rest of its poll, so a worker that takes them in turn has a whole
//! `ackTimeout` for each. On a stream it also renews the leases that came after it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use super::entry::{Body, Entry};

#[derive(Debug)]
pub(super) struct Lease {
    pub(super) number: u64,
    pub(super) entry: Entry,
    pub(super) body_state: BodyState,
    /// Set by an extension with a length of its own.
    own_deadline: Option<Instant>,
}

/// Where a leased message's body is.
#[derive(Debug)]
pub(super) enum BodyState {
    Loaded(Body),
    Parked,
    /// Its source is gone, and it has not arrived from another yet.
    Detached,
}

struct Batch {
    /// By number.
    leases: VecDeque<Lease>,
    deadline: Instant,
    /// When the deadline is next checked. A renewal does not change this, which makes it cheap.
    timer: Instant,
    reader: Option<u64>,
}

/// The state of a long-lived reader, such as a stream.
#[derive(Default)]
struct ReaderState {
    held: usize,
    /// The lease that it settled last, and until when that renews the later ones.
    progress: Option<(u64, Instant)>,
    /// It has settled nothing since the lease of this number began.
    quiet_since: u64,
    is_silent: bool,
    /// It gets nothing more until it holds nothing.
    is_isolated: bool,
}

#[derive(Default)]
pub(super) struct LeaseTable {
    /// By their first number.
    batches: BTreeMap<u64, Batch>,
    timers: BTreeSet<(Instant, u64)>,
    readers: HashMap<u64, ReaderState>,
    next_number: u64,
    count: usize,
    /// What the loaded ones count against the budget.
    bytes: usize,
}

impl BodyState {
    fn bytes(&self) -> usize {
        if let Self::Loaded(body) = self { body.bytes } else { 0 }
    }
}

impl LeaseTable {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn next_number(&self) -> u64 {
        self.next_number
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Lease> {
        self.batches.values().flat_map(|batch| &batch.leases)
    }

    /// Leases `messages` under the numbers from [`LeaseTable::next_number`] on.
    pub(super) fn open(
        &mut self,
        messages: impl Iterator<Item = (Entry, Body)>,
        reader: Option<u64>,
        deadline: Instant,
    ) {
        let first = self.next_number;
        let lease = |((entry, body), number)| Lease {
            number,
            entry,
            body_state: BodyState::Loaded(body),
            own_deadline: None,
        };
        let leases: VecDeque<_> = messages.zip(first..).map(lease).collect();
        if leases.is_empty() {
            return;
        }
        self.next_number += leases.len() as u64;
        self.count += leases.len();
        self.bytes += leases.iter().map(|lease| lease.body_state.bytes()).sum::<usize>();
        if let Some(reader) = reader {
            self.readers.entry(reader).or_default().held += leases.len();
        }
        self.timers.insert((deadline, first));
        self.batches.insert(first, Batch { leases, deadline, timer: deadline, reader });
    }

    /// Ends the lease `number`, and renews those that its holder has yet to settle.
    pub(super) fn close(&mut self, number: u64, renewed: Instant) -> Option<Lease> {
        let (first, batch, index) = find(&mut self.batches, number)?;
        let (lease, reader) = (batch.leases.remove(index)?, batch.reader);
        batch.deadline = batch.deadline.max(renewed);
        if batch.leases.is_empty() {
            self.timers.remove(&(batch.timer, first));
            self.batches.remove(&first);
        } else if batch.leases.len() < batch.leases.capacity() / 16 {
            batch.leases.shrink_to_fit();
        }
        self.record_progress(reader, number, renewed);
        self.record_end(reader, &lease);
        Some(lease)
    }

    /// Renews the lease `number` like the rest of its poll, or gives it `own_deadline`.
    pub(super) fn extend(
        &mut self,
        number: u64,
        own_deadline: Option<Instant>,
        renewed: Instant,
    ) -> bool {
        let Some((first, batch, index)) = find(&mut self.batches, number) else { return false };
        batch.leases[index].own_deadline = own_deadline;
        batch.deadline = batch.deadline.max(renewed);
        let deadline = own_deadline.unwrap_or(batch.deadline);
        if deadline < batch.timer {
            self.timers.remove(&(std::mem::replace(&mut batch.timer, deadline), first));
            self.timers.insert((deadline, first));
        }
        let reader = batch.reader;
        self.record_progress(reader, number, renewed);
        true
    }

    /// Ends and returns the expired leases of one poll, with whether their holder had other leases.
    /// Returns `None` once no more are due.
    pub(super) fn expire(&mut self, now: Instant) -> Option<(Vec<Lease>, bool)> {
        let (_, first) = *self.timers.first().filter(|(at, _)| *at <= now)?;
        self.timers.pop_first();
        let mut batch = self.batches.remove(&first)?;
        let reader = batch.reader.and_then(|reader| self.readers.get_mut(&reader));
        if let Some((settled, renewed)) = reader.as_ref().and_then(|reader| reader.progress)
            && settled < first
        {
            batch.deadline = batch.deadline.max(renewed);
        }
        let is_shared = reader.as_ref().map_or(batch.leases.len(), |reader| reader.held) > 1;
        let shared_deadline = batch.deadline;
        let deadline = |lease: &Lease| lease.own_deadline.unwrap_or(shared_deadline);
        let (expired, open): (Vec<_>, Vec<_>) =
            batch.leases.drain(..).partition(|lease| deadline(lease) <= now);
        if let (Some(reader), Some(last)) = (reader, expired.last()) {
            reader.is_silent |= last.number >= reader.quiet_since;
        }
        for lease in &expired {
            self.record_end(batch.reader, lease);
        }
        if let Some(timer) = open.iter().map(deadline).min() {
            self.timers.insert((timer, first));
            self.batches.insert(first, Batch { leases: open.into(), timer, ..batch });
        }
        Some((expired, is_shared))
    }

    /// Ends all leases of `reader`, which has disconnected.
    pub(super) fn remove_reader(&mut self, reader: u64) -> Vec<Lease> {
        self.readers.remove(&reader);
        let own: Vec<_> = self.batches.extract_if(.., |_, b| b.reader == Some(reader)).collect();
        let mut leases = Vec::new();
        for (first, batch) in own {
            self.timers.remove(&(batch.timer, first));
            leases.extend(batch.leases);
        }
        for lease in &leases {
            self.record_end(None, lease);
        }
        leases
    }

    /// Applies `change` to the lease `number`, and updates the byte count.
    pub(super) fn update(&mut self, number: u64, change: impl FnOnce(&mut Lease)) {
        if let Some((_, batch, index)) = find(&mut self.batches, number) {
            let lease = &mut batch.leases[index];
            self.bytes -= lease.body_state.bytes();
            change(lease);
            self.bytes += lease.body_state.bytes();
        }
    }

    /// Applies `change` to every lease, and updates the byte count.
    pub(super) fn update_all(&mut self, change: impl FnMut(&mut Lease)) {
        self.batches.values_mut().flat_map(|batch| &mut batch.leases).for_each(change);
        self.bytes = self.iter().map(|lease| lease.body_state.bytes()).sum();
    }

    pub(super) fn held_by(&self, reader: u64) -> usize {
        self.readers.get(&reader).map_or(0, |reader| reader.held)
    }

    /// Keeps further messages from `reader` until it has settled the one that it holds.
    pub(super) fn isolate(&mut self, reader: u64) {
        self.readers.entry(reader).or_default().is_isolated = true;
    }

    pub(super) fn is_isolated(&self, reader: u64) -> bool {
        self.readers.get(&reader).is_some_and(|reader| reader.is_isolated)
    }

    /// Whether `reader` has settled or extended any lease.
    pub(super) fn has_progressed(&self, reader: u64) -> bool {
        self.readers.get(&reader).is_some_and(|reader| reader.progress.is_some())
    }

    /// Whether a lease of `reader` has expired while it settled nothing. Reading resets this.
    pub(super) fn take_silence(&mut self, reader: u64) -> bool {
        self.readers.get_mut(&reader).is_some_and(|reader| std::mem::take(&mut reader.is_silent))
    }

    fn record_progress(&mut self, reader: Option<u64>, number: u64, renewed: Instant) {
        if let Some(reader) = reader.and_then(|reader| self.readers.get_mut(&reader)) {
            reader.progress = Some((number, renewed));
            (reader.quiet_since, reader.is_silent) = (self.next_number, false);
        }
    }

    fn record_end(&mut self, reader: Option<u64>, lease: &Lease) {
        self.count -= 1;
        self.bytes -= lease.body_state.bytes();
        if let Some(reader) = reader.and_then(|reader| self.readers.get_mut(&reader)) {
            reader.held -= 1;
            reader.is_isolated &= reader.held > 0;
        }
    }
}

/// The first number of the batch that holds the lease `number`, that batch, and the lease's index.
fn find(batches: &mut BTreeMap<u64, Batch>, number: u64) -> Option<(u64, &mut Batch, usize)> {
    let (first, batch) = batches.range_mut(..=number).next_back()?;
    let index = match batch.leases.front() {
        Some(front) if front.number == number => 0,
        _ => batch.leases.binary_search_by_key(&number, |lease| lease.number).ok()?,
    };
    Some((*first, batch, index))
}

/// `now + length`, with `length` capped because it may come from a client.
pub(super) fn after(now: Instant, length: Duration) -> Instant {
    now + length.min(weir_crds::resources::MAX_ACK_TIMEOUT.get())
}
