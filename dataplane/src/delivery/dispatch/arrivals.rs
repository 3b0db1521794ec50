//! What a dispatcher does as messages, lanes and sources come and go.

use std::sync::Arc;

use foldhash::HashSet;

use super::{
    Dispatcher, KeyHash, Refusal,
    entry::{Body, Entry, Loaded},
    history::{LastLease, State},
    leases::Custody,
    ready::{Rank, Ready},
    waiting::Waiting,
};
use crate::{
    broker::{Arrival, Source, Tag},
    delivery::plan::Fate,
    runtime::message::Record,
};

impl Dispatcher {
    /// Takes a message from the source. It has a `key` if it must keep that key's order.
    pub(in crate::delivery) fn admit(&mut self, arrival: Arrival, key: Option<KeyHash>) {
        let Arrival { tag, record, mut attempts, identity } = arrival;
        if self.recalled.contains(&tag.lane) {
            return;
        }
        let body = Body::new(record);
        let mut entry = Entry::new(tag, identity, key, &body);
        entry.failures = attempts.failures;
        let known = self.history.of_message(identity).filter(|last| last.state != State::Here);
        if let Some(last) = known {
            if last.state == State::Acknowledged {
                let number = last.number;
                self.history.note_ack(number);
                // It never took its key's turn, so it has none to pass on.
                return self.acknowledge(number, &Entry { key: None, ..entry });
            }
            if entry.failures > last.entry.failures {
                self.history.supersede(identity, Refusal::Redelivered);
            } else {
                let Entry { failures, shared_failures, is_rejected, .. } = last.entry;
                let is_news = failures > entry.failures;
                (entry.failures, entry.shared_failures) = (failures, shared_failures);
                entry.is_rejected = is_rejected;
                (last.entry, last.state) = (entry, State::Here);
                if is_news {
                    attempts.due = attempts.due.max(last.due);
                    self.note_attempts(&entry, attempts.due);
                }
            }
        }
        let lease = if self.detached.is_empty() { None } else { self.detached.remove(&identity) };
        let Some(Loaded { entry, body }) = self.waiting.join_key(Loaded { entry, body }) else {
            return;
        };
        if let Some(number) = lease {
            self.leases.update(number, |lease| {
                let Entry { failures, shared_failures, .. } = lease.entry;
                lease.entry = Entry { shared_failures, ..entry };
                lease.entry.failures = failures.max(entry.failures);
                lease.custody = Custody::Loaded(body);
            });
        } else if attempts.due.is_some() {
            self.waiting.delay(entry, Some(body), attempts.due);
        } else {
            self.offer(Loaded { entry, body }, Rank::Fresh);
        }
    }

    pub(in crate::delivery) fn fetched(&mut self, tag: Tag, record: Record) {
        if let Some(message) = self.waiting.fetched(tag, Body::new(record)) {
            let rank = if message.entry.failures > 0 { Rank::Retry } else { Rank::Fresh };
            self.offer(message, rank);
        }
    }

    /// Forgets parked messages that the broker no longer holds.
    pub(in crate::delivery) fn gone(&mut self, tags: &HashSet<Tag>) {
        self.changes.gone += tags.len();
        self.changes.needs_commit = true;
        for entry in self.waiting.remove(tags) {
            self.history.supersede(entry.identity(), Refusal::Moved);
            self.pass_turn(&entry);
        }
    }

    /// The message at `index` among those that have yet to be decoded and filtered.
    pub(in crate::delivery) fn unprepared(&self, index: usize) -> Option<&Arc<Record>> {
        self.ready.unprepared(index).map(|message| &message.body.record)
    }

    /// Lets `prepare` decode and filter the message at `index`. If that gives no fate, the
    /// message goes to the end of the list.
    pub(in crate::delivery) fn prepare(
        &mut self,
        index: usize,
        prepare: impl FnOnce(&mut Record) -> Option<Fate>,
    ) {
        let Some((mut message, rank)) = self.ready.take_unprepared(index) else { return };
        let record = Arc::make_mut(&mut message.body.record);
        record.show_as_stored();
        match prepare(record) {
            None => return self.ready.push_unprepared(message, rank),
            Some(Fate::Deliver) => {}
            Some(Fate::Faulty(reason)) => {
                (message.entry.is_rejected, message.body.reason) = (true, Some(reason));
            }
            Some(Fate::Skip) => return self.discard(&message.entry),
        }
        message.body.recount();
        message.body.prepared_by = self.version;
        self.offer(message, rank);
    }

    /// Settles the ready messages that need no delivery.
    pub(in crate::delivery) fn skip(&mut self, is_passed: impl Fn(&Record) -> bool) {
        for message in self.ready.extract(|message| is_passed(&message.body.record)) {
            self.discard(&message.entry);
        }
    }

    fn discard(&mut self, entry: &Entry) {
        self.history.supersede(entry.identity(), Refusal::Moved);
        self.finish(entry);
    }

    /// Forgets the messages of `lanes` that are not leased. Their leases can still be settled.
    pub(in crate::delivery) fn recall(&mut self, lanes: &[i32]) {
        self.ready.extract(|message| lanes.contains(&message.entry.lane));
        self.waiting.remove_lanes(lanes);
        self.history.note_returned(|lane| lanes.contains(&lane));
        self.recalled.retain(|lane| !lanes.contains(lane));
        self.recalled.extend(lanes);
    }

    /// Ends the recall of `lanes`. Their leases wait for their messages to arrive anew.
    pub(in crate::delivery) fn end_recall(&mut self, lanes: &[i32]) {
        self.recalled.retain(|lane| !lanes.contains(lane));
        self.history.note_returned(|lane| lanes.contains(&lane));
        for (_, letter) in self.dead_lettering.extract_if(|tag, _| lanes.contains(&tag.lane)) {
            self.dead_letter_bytes -= letter.body.bytes;
        }
        self.leases.update_all(|lease| {
            if lanes.contains(&lease.entry.lane) {
                lease.custody = Custody::Detached;
                self.detached.insert(lease.entry.identity(), lease.number);
            }
        });
    }

    /// Takes the recalled lanes that have no message with a client or on its way to the dead letters.
    pub(in crate::delivery) fn take_drained_lanes(&mut self) -> Vec<i32> {
        if self.recalled.is_empty() {
            return Vec::new();
        }
        let attached = self.leases.iter().filter(|l| !matches!(l.custody, Custody::Detached));
        let busy = attached.map(|lease| lease.entry.lane);
        let busy: HashSet<_> = busy.chain(self.dead_lettering.keys().map(|tag| tag.lane)).collect();
        self.recalled.extract_if(.., |lane| !busy.contains(lane)).collect()
    }

    pub(in crate::delivery) fn attach(&mut self, source: Box<dyn Source>) {
        self.source = Some(source);
    }

    /// Forgets every message of the source. It gives the source, and the acknowledged leases that
    /// are in doubt until [`Dispatcher::confirm`].
    pub(in crate::delivery) fn detach(&mut self) -> Option<(Box<dyn Source>, Vec<u64>)> {
        let source = self.source.take()?;
        (self.ready, self.waiting) = (Ready::default(), Waiting::new());
        self.dead_lettering.clear();
        self.dead_letter_bytes = 0;
        self.changes.dead_letters.clear();
        self.recalled.clear();
        self.history.note_returned(|_| true);
        self.leases.update_all(|lease| {
            lease.custody = Custody::Detached;
            self.detached.insert(lease.entry.identity(), lease.number);
        });
        let mut in_doubt = Vec::new();
        for (number, entry) in std::mem::take(&mut self.uncommitted) {
            in_doubt.push(number);
            self.history.note_end(number, entry.identity(), Refusal::Moved);
            // If the ack did reach a queue, the next message with this identity is another one.
            if self.rules.keeps_log {
                let state = State::Acknowledged;
                self.history.remember(LastLease { number, entry, due: None, state });
            }
        }
        Some((source, in_doubt))
    }

    /// Notes that the last commit of a detached source has covered these leases.
    pub(in crate::delivery) fn confirm(&mut self, leases: &[u64]) {
        for number in leases {
            self.history.note_ack(*number);
        }
    }

    /// How many acknowledgements a commit that starts now covers.
    pub(in crate::delivery) fn uncommitted(&self) -> usize {
        self.uncommitted.len()
    }

    /// Notes that a commit has covered the oldest `count` acknowledgements.
    pub(in crate::delivery) fn committed(&mut self, count: usize) {
        self.uncommitted.drain(..count.min(self.uncommitted.len()));
    }
}
