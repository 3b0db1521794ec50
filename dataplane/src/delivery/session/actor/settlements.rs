//! Applies clients' dispositions, and decides when each is answered.

use std::time::Duration;

use tokio::time::Instant;

use super::{Actor, polls::MIN_POLL_WAIT};
use crate::delivery::{
    Disposition, ReceiptError,
    dispatch::Outcome,
    session::{Settlement, commits::AfterCommit},
};

/// How long a new source has to bring back the message of a late ack. Joining a group takes
/// seconds.
const REJOIN_TIME: Duration = Duration::from_secs(8);
/// Past this many, a late ack is refused without waiting.
const MAX_LATE_ACKS: usize = 256;

/// An ack of messages that are back on the broker, which waits for them to arrive again.
pub(super) struct LateAck {
    settlement: Settlement,
    arrived: Instant,
    pub(super) pending: usize,
}

impl Actor {
    pub(super) fn settle(&mut self, settlement: Settlement, now: Instant) {
        if !matches!(settlement.disposition, Disposition::Extend(_)) {
            self.prefetch.record_finished(settlement.leases.len(), now);
        }
        self.apply(settlement, now, now);
    }

    /// Answers the late acks whose messages have arrived, or whose time is up.
    pub(super) fn review_late_acks(&mut self, now: Instant) {
        for LateAck { settlement, arrived, .. } in std::mem::take(&mut self.late_acks) {
            self.apply(settlement, arrived, now);
        }
    }

    pub(super) fn next_late_ack_timer(&self) -> Option<Instant> {
        self.late_acks.first().map(|late| self.late_ack_deadline(late.arrived))
    }

    fn late_ack_deadline(&self, arrived: Instant) -> Instant {
        let opened = if self.health.is_some() { self.opened.min(arrived) } else { arrived };
        (opened + REJOIN_TIME).max(arrived + MIN_POLL_WAIT)
    }

    fn apply(&mut self, settlement: Settlement, arrived: Instant, now: Instant) {
        let (mut refused, mut pending) = (Vec::new(), 0);
        for (index, lease) in settlement.leases.iter().enumerate() {
            match self.dispatcher.settle(*lease, &settlement.disposition, now) {
                Outcome::Applied => {}
                Outcome::Refused(refusal) => refused.push((index, refusal)),
                Outcome::Pending => {
                    pending += 1;
                    refused.push((index, ReceiptError::Moved));
                }
            }
        }
        let may_wait = self.late_acks.len() < MAX_LATE_ACKS && !self.signals.retired.is_cancelled();
        if pending > 0 && may_wait && now < self.late_ack_deadline(arrived) {
            self.late_acks.push(LateAck { settlement, arrived, pending });
            return;
        }
        let Settlement { leases, disposition, reply } = settlement;
        let is_stored = !matches!(disposition, Disposition::Extend(_) | Disposition::Return { .. });
        if is_stored && refused.len() < leases.len() && self.dispatcher.source().is_some() {
            self.commits.then(AfterCommit::Confirm(reply, refused), now);
        } else {
            let _ = reply.send(Ok(refused));
        }
    }
}
