//! The history of leases that ended without a committed ack.
//!
//! Returns a client why its receipt no longer works, and lets a late ack count. It also carries a
//! disposition over to the next arrival of a message whose source was lost.

use std::collections::BTreeMap;

use tokio::time::Instant;

use super::{ReceiptError, entry::Entry};
use crate::broker::MessageIdentity;

/// The oldest are forgotten first.
const MAX_LEASES: usize = 10_000;

/// The last lease of a message that has not been delivered since.
#[derive(Clone, Copy, Debug)]
pub(super) struct LastLease {
    pub(super) number: u64,
    pub(super) entry: Entry,
    pub(super) due: Option<Instant>,
    pub(super) state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The dispatcher has the message, under the tag of `entry`.
    Local,
    OnBroker,
    /// It is on the broker, and is to be settled when it arrives.
    Acknowledged,
}

#[derive(Default)]
pub(super) struct History {
    /// A lease from `complete_from` on that is neither open nor here has been acknowledged.
    ended: BTreeMap<u64, (ReceiptError, MessageIdentity)>,
    complete_from: u64,
    last: foldhash::HashMap<MessageIdentity, LastLease>,
}

impl History {
    /// Whether an ack or an arrival may still need it.
    pub(super) fn is_needed(&self) -> bool {
        !self.last.is_empty()
    }

    /// Why the lease `number`, which is not open, ended. Returns `None` if that was an ack.
    pub(super) fn receipt_error(&self, number: u64) -> Option<ReceiptError> {
        let forgotten = (number < self.complete_from).then_some(ReceiptError::Unknown);
        self.ended.get(&number).map(|(receipt_error, _)| *receipt_error).or(forgotten)
    }

    pub(super) fn record_end(
        &mut self,
        number: u64,
        identity: MessageIdentity,
        receipt_error: ReceiptError,
    ) {
        self.ended.insert(number, (receipt_error, identity));
        if self.ended.len() > MAX_LEASES
            && let Some((oldest, (_, identity))) = self.ended.pop_first()
        {
            self.complete_from = self.complete_from.max(oldest + 1);
            if self.last.get(&identity).is_some_and(|last| last.number == oldest) {
                self.last.remove(&identity);
            }
        }
    }

    /// Keeps `last`, whose end must have been recorded.
    pub(super) fn remember(&mut self, last: LastLease) {
        if self.ended.contains_key(&last.number) {
            self.last.insert(last.entry.identity(), last);
        }
    }

    pub(super) fn of_message(&mut self, identity: MessageIdentity) -> Option<&mut LastLease> {
        if self.last.is_empty() { None } else { self.last.get_mut(&identity) }
    }

    /// The lease `number`, if its message has not been delivered since.
    pub(super) fn of_lease(&mut self, number: u64) -> Option<&mut LastLease> {
        let (_, identity) = self.ended.get(&number)?;
        self.last.get_mut(identity).filter(|last| last.number == number)
    }

    /// Records that an ack of the lease `number` has counted after all.
    pub(super) fn record_ack(&mut self, number: u64) {
        if let Some((_, identity)) = self.ended.remove(&number) {
            self.last.remove(&identity);
        }
    }

    /// Records that no late ack can count for a message any more, because of `receipt_error`.
    pub(super) fn supersede(&mut self, identity: MessageIdentity, receipt_error: ReceiptError) {
        if !self.last.is_empty()
            && let Some(last) = self.last.remove(&identity)
            && let Some((cause @ ReceiptError::Expired, _)) = self.ended.get_mut(&last.number)
        {
            *cause = receipt_error;
        }
    }

    /// Records that the messages of the partitions for which `is_removed` holds are back on the
    /// broker.
    pub(super) fn record_returned(&mut self, is_removed: impl Fn(i32) -> bool) {
        let here = self.last.values_mut().filter(|last| last.state == State::Local);
        here.filter(|last| is_removed(last.entry.partition))
            .for_each(|last| last.state = State::OnBroker);
    }
}
