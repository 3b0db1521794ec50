//! Copying messages to the holding place, one batch at a time.
//!
//! A message that stays with this source gets its copy back, and holds that in place of the original.
//! Under key order the held messages of a key are always its earliest, so that the next active
//! replica can give the holding place's messages before the queue's.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    Custody,
    message::{Loaded, Location, Stage},
};
use crate::{
    broker::{
        Room,
        queue::held::{Held, Note},
    },
    runtime::{
        error::{ErrorKind, Result},
        message::now_millis,
    },
};

/// For how long a source looks out for a copy that it has written.
const CLAIM: Duration = Duration::from_mins(1);
/// For how long a commit waits for the copy of a settled message, in order to remove it.
const REMOVAL_WAIT: Duration = Duration::from_secs(3);
/// The pause before failed writes are tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(5);
/// The age at which a message in memory is copied anew, where the broker limits its age.
const RENEWAL: Duration = Duration::from_secs(30);
/// A batch must be confirmed within the driver's deadline.
const MAX_BATCH: Room = Room { messages: 1000, bytes: 4 << 20 };

pub(super) struct Writes<A> {
    /// The messages that need a copy, each with the value of `requests` when that was asked.
    needed: BTreeMap<i64, u64>,
    /// The batch that the feed is storing, by message.
    open: BTreeMap<i64, Write<A>>,
    /// How many copies have been asked for.
    requests: u64,
    /// The copies that loaded messages wait for.
    awaited: HashSet<u64>,
    /// Copies that are removed when they come, and since when.
    unwanted: HashMap<u64, Instant>,
    retry_at: Option<Instant>,
}

struct Write<A> {
    request: u64,
    copy: u64,
    /// Whether the message stays with this source.
    is_kept: bool,
    /// The copy, if it came back before its confirmation did.
    ack: Option<A>,
}

/// A moment in the life of a custody, for a commit to wait for.
#[derive(Clone, Copy)]
pub(in crate::broker::queue) struct Checkpoint {
    requests: u64,
    at: Instant,
}

impl<A> Default for Writes<A> {
    fn default() -> Self {
        let (needed, open, awaited, unwanted) = Default::default();
        Self { needed, open, requests: 0, awaited, unwanted, retry_at: None }
    }
}

impl<A> Writes<A> {
    pub(super) fn is_writing(&self, number: i64) -> bool {
        self.open.contains_key(&number)
    }

    /// How many messages are on their way to the holding place.
    pub(super) fn count(&self) -> usize {
        self.needed.len() + self.open.len()
    }

    /// Whether no write has failed lately.
    pub(super) fn is_working(&self) -> bool {
        self.retry_at.is_none()
    }

    /// Whether a copy that this source wrote has yet to come back.
    pub(super) fn expects_copies(&self) -> bool {
        !self.awaited.is_empty()
            || self.open.values().any(|write| write.is_kept)
            || self.is_removing(CLAIM)
    }

    pub(super) fn forget_awaited(&mut self, location: &Location<A>) {
        if let Some(copy) = location.copy() {
            self.awaited.remove(&copy);
        }
    }

    /// Whether an unwanted copy has been awaited for less than `patience`.
    fn is_removing(&self, patience: Duration) -> bool {
        self.unwanted.values().any(|since| since.elapsed() < patience)
    }
}

impl<A> Custody<A> {
    pub(super) fn write_soon(&mut self, number: i64) {
        match self.loaded.get_mut(&number) {
            Some(message) if !self.terms.has_holding_place => message.is_stuck = true,
            Some(message) if !message.is_stuck => {
                self.writes.requests += 1;
                self.writes.needed.entry(number).or_insert(self.writes.requests);
            }
            _ => {}
        }
    }

    pub(super) fn write_where(&mut self, is_picked: impl Fn(&Loaded<A>) -> bool) {
        let picked = self.loaded.iter().filter(|(number, message)| {
            is_picked(message) && !message.is_stuck && !self.writes.is_writing(**number)
        });
        for number in picked.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.write_soon(number);
        }
    }

    /// Lets go of a message at `location`.
    pub(super) fn discard(&mut self, location: Location<A>) {
        location.copy().inspect(|copy| self.ordered.forget(*copy));
        match location {
            Location::Nowhere => {}
            Location::Queue(ack) | Location::Holding { ack: Some(ack), .. } => self.acks.push(ack),
            Location::Holding { copy, ack: None } => {
                self.writes.awaited.remove(&copy);
                self.writes.unwanted.insert(copy, Instant::now());
            }
        }
    }

    /// Gives `ack` back unless the copy is one that this source has been looking out for.
    pub(super) fn take_own_copy(&mut self, note: &Note, ack: A) -> Option<A> {
        let write = self.writes.open.get_mut(&note.sequence);
        if let Some(write) = write.filter(|write| write.copy == note.copy && write.is_kept) {
            write.ack = Some(ack);
        } else if self.writes.unwanted.remove(&note.copy).is_some() {
            self.acks.push(ack);
        } else if self.writes.awaited.remove(&note.copy)
            && let Some(message) = self.loaded.get_mut(&note.sequence)
        {
            message.location = Location::Holding { copy: note.copy, ack: Some(ack) };
        } else {
            return Some(ack);
        }
        None
    }

    pub(super) fn start_writes(&mut self) -> Vec<Held> {
        if !self.writes.open.is_empty() || self.writes.needed.is_empty() {
            return Vec::new();
        }
        if self.terms.has_key_order {
            self.keep_key_order();
        }
        let (mut copies, mut room) = (Vec::new(), MAX_BATCH);
        while room.is_left()
            && let Some((number, request)) = self.writes.needed.pop_first()
        {
            let Some(message) = self.loaded.get_mut(&number) else { continue };
            let is_kept = message.stage != Stage::Requeued;
            let claim = i64::try_from(CLAIM.as_millis()).unwrap_or_default();
            let note = Note {
                sequence: number,
                copy: fastrand::u64(..),
                replaces: message.location.copy(),
                failures: message.attempts.failures,
                due: message.attempts.due_millis(),
                claimed_until: if is_kept && !self.terms.is_ordered {
                    now_millis() + claim
                } else {
                    0
                },
            };
            message.is_stored = true;
            room.take(message.record.size());
            copies.push(Held::new(note, message.identity, &message.record));
            self.writes.open.insert(number, Write { request, copy: note.copy, is_kept, ack: None });
        }
        copies
    }

    /// Adds the earlier messages of the keys that need a copy, and leaves out those that follow one
    /// that is stuck.
    fn keep_key_order(&mut self) {
        let (needed, mut keys) = (&mut self.writes.needed, HashSet::new());
        for (number, message) in self.loaded.iter().rev() {
            let Some(key) = message.key() else { continue };
            if needed.contains_key(number) {
                keys.insert(key);
            } else if message.location.copy().is_none() && !message.is_stuck && keys.contains(&key)
            {
                needed.insert(*number, self.writes.requests);
            }
        }
        let mut stuck = HashSet::new();
        for (number, message) in &mut self.loaded {
            let Some(key) = message.key().filter(|_| message.location.copy().is_none()) else {
                continue;
            };
            if message.is_stuck {
                stuck.insert(key);
            } else if stuck.contains(&key) && needed.remove(number).is_some() {
                message.is_stuck = true;
            }
        }
    }

    pub(in crate::broker::queue) fn finish_writes(&mut self, results: Vec<Result<()>>) {
        let (open, mut failed_keys) = (std::mem::take(&mut self.writes.open), HashSet::new());
        for ((number, write), result) in open.into_iter().zip(results) {
            let copy = Location::Holding { copy: write.copy, ack: write.ack };
            let may_exist =
                result.as_ref().err().is_none_or(|e| e.kind == ErrorKind::OutcomeUnknown);
            if let Err(error) = &result {
                let group = &self.terms.group;
                tracing::warn!(
                    group,
                    "waiting messages stay unacknowledged, with their attempts in memory alone: {error}"
                );
            }
            if let Some(message) = self.loaded.get_mut(&number) {
                let key = message.key().filter(|_| self.terms.has_key_order);
                if result.is_ok() && key.as_ref().is_none_or(|key| !failed_keys.contains(key)) {
                    self.adopt_copy(number, copy, write.is_kept);
                    continue;
                }
                failed_keys.extend(key);
                (message.is_stuck, message.is_stored) = (true, false);
                self.writes.needed.remove(&number);
                self.writes.retry_at.get_or_insert(Instant::now() + RETRY_PAUSE);
            }
            if may_exist {
                self.discard(copy);
            }
        }
    }

    /// Lets go of a message where it was, now that its `copy` is confirmed.
    fn adopt_copy(&mut self, number: i64, copy: Location<A>, is_kept: bool) {
        if !is_kept {
            if let Some(message) = self.loaded.remove(&number) {
                self.discard(message.location);
            }
            return;
        }
        let Some(message) = self.loaded.get_mut(&number) else { return };
        if let Location::Holding { copy, ack: None } = copy {
            self.writes.awaited.insert(copy);
        }
        (message.since, message.is_claimed) = (Instant::now(), !self.terms.is_ordered);
        let (before, stage) = (std::mem::replace(&mut message.location, copy), message.stage);
        self.discard(before);
        if stage != Stage::Given {
            self.unload(number);
        }
    }

    pub(super) fn tick_writes(&mut self) {
        let now = Instant::now();
        self.writes.unwanted.retain(|_, since| now - *since < 10 * CLAIM);
        if self.is_closing {
            return;
        }
        if self.writes.retry_at.take_if(|at| *at <= now).is_some() {
            for (number, message) in self.loaded.iter_mut().filter(|(_, message)| message.is_stuck)
            {
                message.is_stuck = false;
                self.writes.needed.insert(*number, self.writes.requests + 1);
            }
        }
        if let Some(age) = self.renewal_age() {
            self.write_where(|message| now - message.since > age);
        }
    }

    /// The age at which a message must be acknowledged, and so needs a new copy.
    pub(super) fn renewal_age(&self) -> Option<Duration> {
        self.ack_limit.map(|limit| (limit / 3).min(RENEWAL))
    }

    pub(in crate::broker::queue) fn checkpoint(&self) -> Checkpoint {
        Checkpoint { requests: self.writes.requests, at: Instant::now() }
    }

    /// Whether all that was asked before `checkpoint` needs no more than acknowledgements.
    pub(in crate::broker::queue) fn has_passed(&self, checkpoint: Checkpoint) -> bool {
        let Writes { needed, open, .. } = &self.writes;
        let mut requests = open.values().map(|write| &write.request).chain(needed.values());
        requests.all(|request| *request > checkpoint.requests)
            && (!self.writes.is_removing(REMOVAL_WAIT) || checkpoint.at.elapsed() > REMOVAL_WAIT)
    }

    /// Whether a custody that is closing has moved all that it can.
    pub(in crate::broker::queue) fn is_handed_over(&self) -> bool {
        self.writes.count() == 0 && !self.writes.is_removing(REMOVAL_WAIT)
    }
}
