//! The dispatcher's handling of acks, nacks, extensions and expired leases.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    Dispatcher, Disposition, Outcome, ReceiptError,
    entry::{Entry, Loaded},
    history::{LastLease, State},
    leases::{BodyState, Lease, after},
    ready::Priority,
};

/// How many uncommitted acks are tracked. Only failing commits let this many accumulate.
const MAX_UNCOMMITTED: usize = 20_000;

impl Dispatcher {
    /// Applies a client's `disposition`. Acknowledging a lease a second time counts as applied.
    pub(in crate::delivery) fn settle(
        &mut self,
        number: u64,
        disposition: &Disposition,
        now: Instant,
    ) -> Outcome {
        let renewed = now + self.rules.ack_timeout;
        if let Disposition::Extend(length) = disposition {
            let deadline = length.map(|length| after(now, length));
            let is_open = self.leases.extend(number, deadline, renewed);
            return if is_open { Outcome::Applied } else { self.settle_ended(number, disposition) };
        }
        let Some(mut lease) = self.leases.close(number, renewed) else {
            return self.settle_ended(number, disposition);
        };
        let wait = match disposition {
            Disposition::Ack if matches!(lease.body_state, BodyState::Detached) => {
                self.reclaim(lease, ReceiptError::Moved, Duration::ZERO, now);
                return self.settle_ended(number, disposition);
            }
            Disposition::Ack | Disposition::Extend(_) => {
                self.acknowledge(number, &lease.entry);
                return Outcome::Applied;
            }
            Disposition::Nack { delay, backoff, reason } => {
                let reason = reason.clone().unwrap_or_else(|| "the client refused it".into());
                let policy = self.count_failure(&mut lease, reason, false);
                if *backoff { policy.max(*delay) } else { *delay }
            }
            Disposition::Reject { delay, reason } => {
                self.count_failure(&mut lease, Arc::clone(reason), false);
                lease.entry.is_rejected = true;
                *delay
            }
            Disposition::Return { delay } => *delay,
        };
        self.reclaim(lease, ReceiptError::Nacked, wait, now);
        Outcome::Applied
    }

    /// A disposition on a lease that is no longer open. An ack still counts if the client has not
    /// refused the message, and nobody has had it since.
    fn settle_ended(&mut self, number: u64, disposition: &Disposition) -> Outcome {
        let is_issued = number < self.leases.next_number();
        let receipt_error = if is_issued {
            self.history.receipt_error(number)
        } else {
            Some(ReceiptError::Unknown)
        };
        let receipt_error = match (disposition, receipt_error) {
            (Disposition::Ack, None) => return Outcome::Applied,
            (
                Disposition::Ack,
                Some(
                    it @ (ReceiptError::Expired | ReceiptError::Moved | ReceiptError::StreamEnded),
                ),
            ) => it,
            (_, receipt_error) => {
                return Outcome::Refused(receipt_error.unwrap_or(ReceiptError::Acknowledged));
            }
        };
        let Some(last) = self.history.of_lease(number) else {
            return Outcome::Refused(receipt_error);
        };
        if last.state != State::Local {
            last.state = State::Acknowledged;
            return Outcome::Pending;
        }
        let (entry, tag) = (last.entry, last.entry.tag());
        self.history.record_ack(number);
        let was_head = !self.ready.extract(|message| message.entry.tag() == tag).is_empty()
            || !self.waiting.remove(&[tag].into_iter().collect()).is_empty();
        self.acknowledge(number, &Entry { key: entry.key.filter(|_| was_head), ..entry });
        Outcome::Applied
    }

    /// Ends the leases that are due. Each is a failure if the client is `at_fault`.
    pub(in crate::delivery) fn expire(&mut self, now: Instant, at_fault: bool) {
        while let Some((leases, is_shared)) = self.leases.expire(now) {
            self.changes.expired_leases += leases.len() as u64;
            for mut lease in leases {
                let reason = || "it was not acknowledged in time".into();
                let wait = at_fault.then(|| self.count_failure(&mut lease, reason(), is_shared));
                // The time that the lease lasted counts towards the delay.
                let wait = wait.unwrap_or_default().saturating_sub(self.rules.ack_timeout);
                self.reclaim(lease, ReceiptError::Expired, wait, now);
            }
        }
    }

    /// Ends the leases of `reader`, which has disconnected. Each is a failure if the client is
    /// `at_fault`.
    pub(in crate::delivery) fn remove_reader(&mut self, reader: u64, at_fault: bool, now: Instant) {
        // A client that leaves after an ack may not have read the retry that it was sent next. That
        // message comes first on the next stream, and counts if that one ends on it too.
        let was_working = self.leases.has_progressed(reader);
        let leases = self.leases.remove_reader(reader);
        let may_be_unread = was_working && matches!(&leases[..], [only] if only.entry.failures > 0);
        let at_fault = at_fault && !may_be_unread;
        let (is_shared, reason) = (leases.len() > 1, Arc::from("its stream ended"));
        for mut lease in leases {
            let wait =
                at_fault.then(|| self.count_failure(&mut lease, Arc::clone(&reason), is_shared));
            self.reclaim(lease, ReceiptError::StreamEnded, wait.unwrap_or_default(), now);
        }
    }

    pub(super) fn acknowledge(&mut self, number: u64, entry: &Entry) {
        if self.uncommitted.len() < MAX_UNCOMMITTED {
            self.uncommitted.push_back((number, *entry));
        }
        self.changes.settled += 1;
        self.finish(entry);
    }

    /// Returns the wait that the retry policy asks for.
    fn count_failure(&mut self, lease: &mut Lease, reason: Arc<str>, is_shared: bool) -> Duration {
        let entry = &mut lease.entry;
        entry.failures = entry.failures.saturating_add(1);
        entry.shared_failures = entry.shared_failures.saturating_add(is_shared.into());
        if let BodyState::Loaded(body) = &mut lease.body_state {
            body.reason = Some(reason);
        }
        self.rules.retry.wait(entry.failures, self.random.f64())
    }

    /// Ends `lease` for the reason `end`. Its message comes again after `wait`, unless it has
    /// failed too often.
    fn reclaim(&mut self, lease: Lease, end: ReceiptError, wait: Duration, now: Instant) {
        let Lease { number, entry, body_state, .. } = lease;
        let (identity, is_exhausted) = (entry.identity(), self.is_exhausted(&entry));
        let due = (!wait.is_zero() && !is_exhausted).then(|| after(now, wait));
        let is_detached = matches!(body_state, BodyState::Detached);
        self.history.record_end(number, identity, end);
        if end != ReceiptError::Nacked || is_detached {
            let state = if is_detached { State::OnBroker } else { State::Local };
            self.history.remember(LastLease { number, entry, due, state });
        }
        let body = match body_state {
            BodyState::Loaded(body) => Some(body),
            BodyState::Parked => None,
            BodyState::Detached => {
                self.detached.remove(&identity);
                return;
            }
        };
        // A first retry stays here, to come at once. So does a message that a late ack may settle.
        let stays = due.is_none() && (entry.failures <= 1 || end != ReceiptError::Nacked);
        if !stays
            && !is_exhausted
            && self.source.as_mut().is_some_and(|to| to.requeue(entry.tag(), entry.attempts(due)))
        {
            return self.record_requeued(&entry);
        }
        self.record_attempts(&entry, due);
        match body {
            _ if self.revoked.contains(&entry.partition) => {
                self.history.record_returned(|partition| partition == entry.partition);
            }
            Some(body) if stays || is_exhausted => {
                self.offer(Loaded { entry, body }, Priority::Returned);
            }
            body => self.waiting.delay(entry, body, due),
        }
    }

    pub(super) fn record_attempts(&mut self, entry: &Entry, due: Option<Instant>) {
        if let Some(source) = &mut self.source {
            source.record_attempts(entry.tag(), entry.attempts(due));
        }
        self.changes.needs_commit = true;
    }
}
