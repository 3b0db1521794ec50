//! A message that a custody has in memory.

use bytes::Bytes;
use tokio::time::Instant;

use super::demand::{Charge, Gauge};
use crate::{
    broker::{Attempts, Identity, queue::envelope::Opened},
    runtime::message::Record,
};

pub(super) struct Loaded<A> {
    pub(super) record: Record,
    pub(super) identity: Identity,
    pub(super) attempts: Attempts,
    pub(super) stage: Stage,
    pub(super) location: Location<A>,
    /// Since when it is unacknowledged there.
    pub(super) since: Instant,
    /// Whether the broker has its present attempts.
    pub(super) is_stored: bool,
    /// Whether its copy tells other replicas to pass it on.
    pub(super) is_claimed: bool,
    /// Whether it needs a copy that could not be written.
    pub(super) is_stuck: bool,
    /// Absent while the session has the message, and counts it.
    pub(super) charge: Option<Charge>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// The session has yet to get it.
    Queued,
    Given,
    Parked,
    /// It is on its way to the holding place, for whichever source reads it there.
    Requeued,
}

/// Where the broker has a message.
pub(super) enum Location<A> {
    Nowhere,
    Queue(A),
    /// `ack` is absent while the copy is on its way here.
    Holding {
        copy: u64,
        ack: Option<A>,
    },
}

impl<A> Loaded<A> {
    pub(super) fn new(
        Opened { record, identity }: Opened,
        attempts: Attempts,
        location: Location<A>,
        gauge: &mut Gauge,
    ) -> Self {
        gauge.observe(record.size());
        Self {
            charge: Some(gauge.charge(record.size())),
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
    pub(super) fn give(&mut self) -> Record {
        (self.stage, self.charge) = (Stage::Given, None);
        self.record.clone()
    }

    pub(super) fn take_back(&mut self, stage: Stage, gauge: &Gauge) {
        (self.stage, self.charge) = (stage, Some(gauge.charge(self.record.size())));
    }

    /// Whether they are news. A time that has passed is as good as none.
    pub(super) fn set_attempts(&mut self, attempts: Attempts) -> bool {
        let now = Instant::now();
        let gist = |Attempts { failures, due }| (failures, due.filter(|due| *due > now));
        let is_news = gist(std::mem::replace(&mut self.attempts, attempts)) != gist(attempts);
        self.is_stored &= !is_news;
        is_news
    }

    /// What orders it. An Avro key counts without its schema's id, which may change. Any other key
    /// that looks so is only kept in order with more messages than it must be.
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
