//! The dispatcher's handling of source events: new messages, revoked partitions and lost sources.

use std::sync::Arc;

use foldhash::HashSet;

use super::{
    Dispatcher, KeyHash, ReceiptError, RecordAction,
    entry::{Body, Entry, Loaded},
    history::{LastLease, State},
    leases::BodyState,
    ready::{Priority, Ready},
    waiting::Waiting,
};
use crate::{
    broker::{Arrival, Source, Tag},
    runtime::message::Record,
};

impl Dispatcher {
    /// Takes a message from the source. It has a `key` if it must keep that key's order.
    pub(in crate::delivery) fn admit(&mut self, arrival: Arrival, key: Option<KeyHash>) {
        let Arrival { tag, record, mut attempts, identity } = arrival;
        if self.revoked.contains(&tag.partition) {
            return;
        }
        let body = Body::new(record);
        let mut entry = Entry::new(tag, identity, key, &body);
        entry.failures = attempts.failures;
        let known = self.history.of_message(identity).filter(|last| last.state != State::Local);
        if let Some(last) = known {
            if last.state == State::Acknowledged {
                let number = last.number;
                self.history.record_ack(number);
                // It never joined its key's queue, so it must not unblock that key.
                return self.acknowledge(number, &Entry { key: None, ..entry });
            }
            if entry.failures > last.entry.failures {
                self.history.supersede(identity, ReceiptError::Redelivered);
            } else {
                let Entry { failures, shared_failures, is_rejected, .. } = last.entry;
                let is_changed = failures > entry.failures;
                (entry.failures, entry.shared_failures) = (failures, shared_failures);
                entry.is_rejected = is_rejected;
                (last.entry, last.state) = (entry, State::Local);
                if is_changed {
                    attempts.due = attempts.due.max(last.due);
                    self.record_attempts(&entry, attempts.due);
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
                lease.body_state = BodyState::Loaded(body);
            });
        } else if attempts.due.is_some() {
            self.waiting.delay(entry, Some(body), attempts.due);
        } else {
            self.offer(Loaded { entry, body }, Priority::Fresh);
        }
    }

    pub(in crate::delivery) fn fetched(&mut self, tag: Tag, record: Record) {
        if let Some(message) = self.waiting.fetched(tag, Body::new(record)) {
            let priority =
                if message.entry.failures > 0 { Priority::Retry } else { Priority::Fresh };
            self.offer(message, priority);
        }
    }

    /// Forgets parked messages that the broker no longer holds.
    pub(in crate::delivery) fn removed(&mut self, tags: &HashSet<Tag>) {
        self.changes.removed += tags.len();
        self.changes.needs_commit = true;
        for entry in self.waiting.remove(tags) {
            self.history.supersede(entry.identity(), ReceiptError::Moved);
            self.unblock_key(&entry);
        }
    }

    /// The message at `index` among those that have yet to be decoded and filtered.
    pub(in crate::delivery) fn unprepared(&self, index: usize) -> Option<&Arc<Record>> {
        self.ready.unprepared(index).map(|message| &message.body.record)
    }

    /// Lets `prepare` decode and filter the message at `index`. If that returns `None`, the message
    /// goes to the end of the list.
    pub(in crate::delivery) fn prepare(
        &mut self,
        index: usize,
        prepare: impl FnOnce(&mut Record) -> Option<RecordAction>,
    ) {
        let Some((mut message, priority)) = self.ready.take_unprepared(index) else { return };
        let record = Arc::make_mut(&mut message.body.record);
        record.show_as_stored();
        match prepare(record) {
            None => return self.ready.push_unprepared(message, priority),
            Some(RecordAction::Deliver) => {}
            Some(RecordAction::Invalid(reason)) => {
                (message.entry.is_rejected, message.body.reason) = (true, Some(reason));
            }
            Some(RecordAction::Skip) => return self.discard(&message.entry),
        }
        message.body.recount();
        message.body.prepared_by = self.version;
        self.offer(message, priority);
    }

    /// Settles the ready messages that need no delivery.
    pub(in crate::delivery) fn skip(&mut self, is_replayed: impl Fn(&Record) -> bool) {
        for message in self.ready.extract(|message| is_replayed(&message.body.record)) {
            self.discard(&message.entry);
        }
    }

    fn discard(&mut self, entry: &Entry) {
        self.history.supersede(entry.identity(), ReceiptError::Moved);
        self.finish(entry);
    }

    /// Forgets the messages of `partitions` that are not leased. Their leases can still be settled.
    pub(in crate::delivery) fn revoke_partitions(&mut self, partitions: &[i32]) {
        self.ready.extract(|message| partitions.contains(&message.entry.partition));
        self.waiting.remove_partitions(partitions);
        self.history.record_returned(|partition| partitions.contains(&partition));
        self.revoked.retain(|partition| !partitions.contains(partition));
        self.revoked.extend(partitions);
    }

    /// Takes revoked `partitions` back. Their leases wait for their messages to arrive again.
    pub(in crate::delivery) fn reassign_partitions(&mut self, partitions: &[i32]) {
        self.revoked.retain(|partition| !partitions.contains(partition));
        self.history.record_returned(|partition| partitions.contains(&partition));
        for (_, letter) in
            self.dead_lettering.extract_if(|tag, _| partitions.contains(&tag.partition))
        {
            self.dead_letter_bytes -= letter.body.bytes;
        }
        self.leases.update_all(|lease| {
            if partitions.contains(&lease.entry.partition) {
                lease.body_state = BodyState::Detached;
                self.detached.insert(lease.entry.identity(), lease.number);
            }
        });
    }

    /// Takes the revoked partitions that have no message with a client or on its way to the
    /// dead-letter topic.
    pub(in crate::delivery) fn take_drained_partitions(&mut self) -> Vec<i32> {
        if self.revoked.is_empty() {
            return Vec::new();
        }
        let attached = self.leases.iter().filter(|l| !matches!(l.body_state, BodyState::Detached));
        let busy = attached.map(|lease| lease.entry.partition);
        let busy: HashSet<_> =
            busy.chain(self.dead_lettering.keys().map(|tag| tag.partition)).collect();
        self.revoked.extract_if(.., |partition| !busy.contains(partition)).collect()
    }

    pub(in crate::delivery) fn attach(&mut self, source: Box<dyn Source>) {
        self.source = Some(source);
    }

    /// Removes the source, and forgets its messages. Returns the source, and the acknowledged
    /// leases that are unconfirmed until [`Dispatcher::confirm`].
    pub(in crate::delivery) fn detach(&mut self) -> Option<(Box<dyn Source>, Vec<u64>)> {
        let source = self.source.take()?;
        (self.ready, self.waiting) = (Ready::default(), Waiting::new());
        self.dead_lettering.clear();
        self.dead_letter_bytes = 0;
        self.changes.dead_letters.clear();
        self.revoked.clear();
        self.history.record_returned(|_| true);
        self.leases.update_all(|lease| {
            lease.body_state = BodyState::Detached;
            self.detached.insert(lease.entry.identity(), lease.number);
        });
        let mut in_doubt = Vec::new();
        for (number, entry) in std::mem::take(&mut self.uncommitted) {
            in_doubt.push(number);
            self.history.record_end(number, entry.identity(), ReceiptError::Moved);
            // If the ack did reach a queue, the next message with this identity is another one.
            if self.rules.keeps_log {
                let state = State::Acknowledged;
                self.history.remember(LastLease { number, entry, due: None, state });
            }
        }
        Some((source, in_doubt))
    }

    /// Records that the last commit of a detached source has covered these leases.
    pub(in crate::delivery) fn confirm(&mut self, leases: &[u64]) {
        for number in leases {
            self.history.record_ack(*number);
        }
    }

    /// How many acknowledgements a commit that starts now covers.
    pub(in crate::delivery) fn uncommitted(&self) -> usize {
        self.uncommitted.len()
    }

    /// Records that a commit has covered the oldest `count` acknowledgements.
    pub(in crate::delivery) fn committed(&mut self, count: usize) {
        self.uncommitted.drain(..count.min(self.uncommitted.len()));
    }
}
