//! A queue message that the tracker holds in memory, with its delivery stage and its location on
//! the broker.

use bytes::Bytes;
use tokio::time::Instant;

use super::flow_control::{BudgetGuard, FlowControl};
use crate::{
    broker::{Attempts, MessageIdentity, queue::envelope::Received},
    runtime::message::Record,
};

pub(super) struct LoadedMessage<A> {
    pub(super) record: Record,
    pub(super) identity: MessageIdentity,
    pub(super) attempts: Attempts,
    pub(super) stage: Stage,
    pub(super) location: Location<A>,
    /// Since when it has been unacknowledged at `location`.
    pub(super) since: Instant,
    /// Whether the broker has its present attempts.
    pub(super) is_stored: bool,
    /// Whether its copy has a claim, which makes other replicas release it.
    pub(super) is_claimed: bool,
    /// Whether it needs a copy that could not be written.
    pub(super) is_stuck: bool,
    /// `None` while the session has the message, since the session counts it then.
    pub(super) budget_guard: Option<BudgetGuard>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// The session has yet to get it.
    Queued,
    Delivered,
    Parked,
    /// It is being moved to the holding place, for any source to read.
    Requeued,
}

/// Where the broker has a message.
pub(super) enum Location<A> {
    Nowhere,
    Queue(A),
    /// `ack` is `None` until the broker has delivered the copy to this source.
    Holding {
        copy: u64,
        ack: Option<A>,
    },
}

impl<A> LoadedMessage<A> {
    pub(super) fn new(
        Received { record, identity }: Received,
        attempts: Attempts,
        location: Location<A>,
        flow: &mut FlowControl,
    ) -> Self {
        flow.observe(record.size());
        Self {
            budget_guard: Some(flow.budget_guard(record.size())),
            record,
            identity,
            attempts,
            stage: Stage::Queued,
            location,
            since: Instant::now(),
            is_stored: true,
            is_claimed: false,
            is_stuck: false,
        }
    }

    /// The record for the session. It shares its bytes with the one here.
    pub(super) fn deliver(&mut self) -> Record {
        (self.stage, self.budget_guard) = (Stage::Delivered, None);
        self.record.clone()
    }

    pub(super) fn take_back(&mut self, stage: Stage, flow: &FlowControl) {
        (self.stage, self.budget_guard) = (stage, Some(flow.budget_guard(self.record.size())));
    }

    /// Returns whether the attempts changed. A due time in the past equals none.
    pub(super) fn set_attempts(&mut self, attempts: Attempts) -> bool {
        let now = Instant::now();
        let effective = |Attempts { failures, due }| (failures, due.filter(|due| *due > now));
        let is_changed =
            effective(std::mem::replace(&mut self.attempts, attempts)) != effective(attempts);
        self.is_stored &= !is_changed;
        is_changed
    }

    /// The ordering key. An Avro key's schema id is removed, since it may change. Another key that
    /// looks like Avro is merely ordered with more messages than necessary.
    pub(super) fn key(&self) -> Option<Bytes> {
        let key = self.record.message.key.as_ref()?;
        Some(if let [0, _, _, _, _, ..] = **key { key.slice(5..) } else { key.clone() })
    }

    pub(super) fn is_due(&self) -> bool {
        self.attempts.due.is_none_or(|due| due <= Instant::now())
    }
}

impl<A> Location<A> {
    pub(super) fn copy(&self) -> Option<u64> {
        if let Self::Holding { copy, .. } = self { Some(*copy) } else { None }
    }
}
