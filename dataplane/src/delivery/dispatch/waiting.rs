//! The messages that wait for a delay, for their key, or to be fetched again.
//!
//! Each is an [`Entry`]. Their bodies are only a cache, which is evicted when memory is needed.
//! Under key order a key's oldest unsettled message is its *head*, and the rest are its
//! *followers*.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque, hash_map},
    time::Duration,
};

use foldhash::{HashMap, HashSet};
use tokio::time::Instant;

use super::entry::{Body, Entry, KeyHash, Loaded};
use crate::broker::{Capacity, Source, Tag};

/// How many followers are fetched along with their key's head.
const READ_AHEAD: usize = 64;
/// Long delays are rounded up to this, so that messages share their timers.
const TIMER_GRAIN: Duration = Duration::from_millis(100);

/// The followers of one key.
struct KeyQueue {
    followers: VecDeque<Entry>,
    partition: i32,
    /// The head has failed, so the followers will not be needed soon.
    is_stuck: bool,
}

struct Cached {
    loaded: Loaded,
    due: Option<Instant>,
    is_follower: bool,
}

/// Which bodies to drop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::delivery) enum Eviction {
    /// Those that wait for a delay, or behind a message that has failed.
    Stuck,
    /// Also the later half of the followers whose keys are making progress.
    Progressing,
}

pub(super) struct Waiting {
    epoch: Instant,
    delayed: BTreeMap<Instant, Vec<Entry>>,
    /// Messages whose delay has ended, and that no key blocks.
    due: VecDeque<Entry>,
    keys: HashMap<KeyHash, KeyQueue>,
    /// Requested from the source, each with whether it is its key's head.
    fetching: HashMap<Tag, (Entry, bool)>,
    cache: HashMap<Tag, Cached>,
    cached_bytes: usize,
    fetching_bytes: usize,
    /// Whether the cache may hold something for [`Eviction::Stuck`].
    may_be_stuck: bool,
    count: usize,
}

impl Waiting {
    pub(super) fn new() -> Self {
        Self {
            epoch: Instant::now(),
            delayed: BTreeMap::new(),
            due: VecDeque::new(),
            keys: HashMap::default(),
            fetching: HashMap::default(),
            cache: HashMap::default(),
            cached_bytes: 0,
            fetching_bytes: 0,
            may_be_stuck: false,
            count: 0,
        }
    }

    /// How many messages wait for a delay, for their key or for a fetch to begin.
    pub(super) fn len(&self) -> usize {
        self.count
    }

    /// How many have their bodies in memory, or will soon.
    pub(super) fn loaded(&self) -> usize {
        self.cache.len() + self.fetching.len()
    }

    pub(super) fn cached_bytes(&self) -> usize {
        self.cached_bytes
    }

    pub(super) fn bytes(&self) -> usize {
        let entries = (self.count + self.keys.len()) * size_of::<Entry>();
        self.cached_bytes + self.fetching_bytes + entries
    }

    /// How many bodies the source has been asked for.
    pub(super) fn fetching(&self) -> usize {
        self.fetching.len()
    }

    pub(super) fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|(due, _)| *due)
    }

    /// Returns `message` if it is its key's head, and otherwise queues it as a follower.
    pub(super) fn join_key(&mut self, message: Loaded) -> Option<Loaded> {
        let Some(key) = message.entry.key else { return Some(message) };
        match self.keys.entry(key) {
            hash_map::Entry::Vacant(vacant) => {
                let (followers, partition) = (VecDeque::new(), message.entry.partition);
                vacant.insert(KeyQueue { followers, partition, is_stuck: false });
                Some(message)
            }
            hash_map::Entry::Occupied(mut queue) => {
                queue.get_mut().followers.push_back(message.entry);
                self.may_be_stuck |= queue.get().is_stuck;
                self.count += 1;
                self.add_to_cache(Cached { loaded: message, due: None, is_follower: true });
                None
            }
        }
    }

    /// Makes the next follower of `key` its head, and returns that message if its body is in
    /// memory.
    pub(super) fn advance_key(&mut self, key: KeyHash) -> Option<Loaded> {
        let hash_map::Entry::Occupied(mut queue) = self.keys.entry(key) else { return None };
        let Some(next) = queue.get_mut().followers.pop_front() else {
            queue.remove();
            return None;
        };
        queue.get_mut().is_stuck = false;
        self.count -= 1;
        if let Some((_, is_head)) = self.fetching.get_mut(&next.tag()) {
            *is_head = true;
            return None;
        }
        let loaded = self.take_cached(next.tag());
        if loaded.is_none() {
            self.delay(next, None, None);
        }
        loaded
    }

    /// Keeps an unblocked message until `due`, or else until [`Waiting::next_due`] takes it.
    pub(super) fn delay(&mut self, entry: Entry, body: Option<Body>, due: Option<Instant>) {
        self.count += 1;
        match due {
            Some(due) => self.delayed.entry(self.rounded(due)).or_default().push(entry),
            None => self.due.push_back(entry),
        }
        let is_stuck = due.is_some() || entry.failures > 0;
        if let Some(queue) = entry.key.and_then(|key| self.keys.get_mut(&key)) {
            queue.is_stuck = is_stuck;
        }
        self.may_be_stuck |= is_stuck;
        if let Some(body) = body {
            self.add_to_cache(Cached { loaded: Loaded { entry, body }, due, is_follower: false });
        }
    }

    fn rounded(&self, due: Instant) -> Instant {
        if due < Instant::now() + 10 * TIMER_GRAIN {
            return due;
        }
        let past = (due - self.epoch).as_nanos() % TIMER_GRAIN.as_nanos();
        due + TIMER_GRAIN.saturating_sub(Duration::from_nanos_u128(past))
    }

    pub(super) fn end_delays(&mut self, now: Instant) {
        while let Some(first) = self.delayed.first_entry().filter(|first| *first.key() <= now) {
            self.due.extend(first.remove());
        }
    }

    /// Takes a due message whose body is in memory. Asks `source` for the bodies of earlier due
    /// messages, up to `capacity`. Each message taken or requested uses one of the `slots`.
    pub(super) fn next_due(
        &mut self,
        slots: &mut usize,
        capacity: &mut Capacity,
        source: &mut dyn Source,
    ) -> Option<Loaded> {
        loop {
            let entry = *self.due.front()?;
            if *slots == 0 || !(capacity.is_left() || self.cache.contains_key(&entry.tag())) {
                return None;
            }
            self.due.pop_front();
            (self.count, *slots) = (self.count - 1, *slots - 1);
            if let Some(loaded) = self.take_cached(entry.tag()) {
                return Some(loaded);
            }
            self.fetch(entry, true, capacity, source);
            let queue = entry.key.and_then(|key| self.keys.get(&key)).filter(|q| !q.is_stuck);
            let followers = queue.into_iter().flat_map(|queue| &queue.followers);
            // The other keys that are due get their share of the capacity.
            let ahead = READ_AHEAD.min(capacity.messages / (2 * self.due.len() + 2));
            for follower in followers.take(ahead).copied().collect::<Vec<_>>() {
                let tag = follower.tag();
                let is_parked = !self.cache.contains_key(&tag) && !self.fetching.contains_key(&tag);
                if is_parked && capacity.is_left() {
                    self.fetch(follower, false, capacity, source);
                }
            }
        }
    }

    fn fetch(
        &mut self,
        entry: Entry,
        is_head: bool,
        capacity: &mut Capacity,
        source: &mut dyn Source,
    ) {
        capacity.take(entry.bytes as usize);
        self.fetching_bytes += entry.bytes as usize;
        self.fetching.insert(entry.tag(), (entry, is_head));
        source.fetch(entry.tag());
    }

    fn end_fetch(&mut self, tag: Tag) -> Option<(Entry, bool)> {
        let (entry, is_head) = self.fetching.remove(&tag)?;
        self.fetching_bytes -= entry.bytes as usize;
        Some((entry, is_head))
    }

    /// Stores the body of a parked message, and returns the message unless it is a follower.
    pub(super) fn fetched(&mut self, tag: Tag, body: Body) -> Option<Loaded> {
        let (entry, is_head) = self.end_fetch(tag)?;
        let loaded = Loaded { entry, body };
        if is_head {
            return Some(loaded);
        }
        self.add_to_cache(Cached { loaded, due: None, is_follower: true });
        None
    }

    /// Forgets the messages `tags`, and returns those that were not followers.
    pub(super) fn remove(&mut self, tags: &HashSet<Tag>) -> Vec<Entry> {
        self.remove_where(|entry| tags.contains(&entry.tag()))
    }

    pub(super) fn remove_partitions(&mut self, partitions: &[i32]) {
        self.remove_where(|entry| partitions.contains(&entry.partition));
        self.keys.retain(|_, queue| !partitions.contains(&queue.partition));
    }

    fn remove_where(&mut self, is_removed: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let mut removed = Vec::new();
        self.delayed.retain(|_, entries| {
            removed.extend(entries.extract_if(.., |entry| is_removed(entry)));
            !entries.is_empty()
        });
        removed.extend(self.due.iter().filter(|entry| is_removed(entry)));
        self.due.retain(|entry| !is_removed(entry));
        self.count -= removed.len();
        for queue in self.keys.values_mut() {
            self.count -= queue.followers.len();
            queue.followers.retain(|entry| !is_removed(entry));
            self.count += queue.followers.len();
        }
        for (_, (entry, is_head)) in self.fetching.extract_if(|_, (entry, _)| is_removed(entry)) {
            self.fetching_bytes -= entry.bytes as usize;
            removed.extend(is_head.then_some(entry));
        }
        for (_, cached) in self.cache.extract_if(|_, cached| is_removed(&cached.loaded.entry)) {
            self.cached_bytes -= cached.loaded.body.bytes;
        }
        removed
    }

    /// Drops bodies. Returns the messages that `source` has requeued, or `None` if no body was
    /// dropped.
    pub(super) fn evict(&mut self, which: Eviction, source: &mut dyn Source) -> Option<Vec<Entry>> {
        if !std::mem::take(&mut self.may_be_stuck) && which == Eviction::Stuck {
            return None;
        }
        let is_progressing = |cached: &Cached| {
            let queue = cached.loaded.entry.key.and_then(|key| self.keys.get(&key));
            cached.is_follower && queue.is_some_and(|queue| !queue.is_stuck)
        };
        let (mut tags, mut progressing) = (Vec::new(), Vec::new());
        for (tag, cached) in &self.cache {
            if is_progressing(cached) { &mut progressing } else { &mut tags }.push(*tag);
        }
        if which == Eviction::Progressing {
            progressing.sort_unstable_by_key(|tag| Reverse(tag.number));
            tags.extend(&progressing[..progressing.len().div_ceil(2)]);
        }
        tags.sort_unstable();
        let mut requeued = HashSet::default();
        for tag in &tags {
            let Cached { loaded: Loaded { entry, body }, due, is_follower } =
                self.cache.remove(tag)?;
            self.cached_bytes -= body.bytes;
            if entry.key.is_none() && source.requeue(*tag, entry.attempts(due)) {
                requeued.insert(*tag);
            } else {
                source.park(*tag, &body.record, is_follower);
            }
        }
        let requeued = if requeued.is_empty() { Vec::new() } else { self.remove(&requeued) };
        (!tags.is_empty()).then_some(requeued)
    }

    fn add_to_cache(&mut self, cached: Cached) {
        self.cached_bytes += cached.loaded.body.bytes;
        self.cache.insert(cached.loaded.entry.tag(), cached);
    }

    fn take_cached(&mut self, tag: Tag) -> Option<Loaded> {
        let Cached { loaded, .. } = self.cache.remove(&tag)?;
        self.cached_bytes -= loaded.body.bytes;
        Some(loaded)
    }
}
