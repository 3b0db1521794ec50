//! What a dispatcher does when a lease ends.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    Dispatcher, Outcome, Refusal, Verdict,
    entry::{Entry, Loaded},
    history::{LastLease, State},
    leases::{Custody, Lease, after},
    ready::Rank,
};

/// How many uncommitted acknowledgements are kept track of. Only failing commits let so many gather.
const MAX_UNCOMMITTED: usize = 20_000;

impl Dispatcher {
    /// Applies a client's `verdict`. Acknowledging a lease a second time counts as applied.
    pub(in crate::delivery) fn settle(
        &mut self,
        number: u64,
        verdict: &Verdict,
        now: Instant,
    ) -> Outcome {
        let renewed = now + self.rules.ack_timeout;
        if let Verdict::Extend(length) = verdict {
            let deadline = length.map(|length| after(now, length));
            let is_open = self.leases.extend(number, deadline, renewed);
            return if is_open { Outcome::Applied } else { self.settle_ended(number, verdict) };
        }
        let Some(mut lease) = self.leases.close(number, renewed) else {
            return self.settle_ended(number, verdict);
        };
        let wait = match verdict {
            Verdict::Ack if matches!(lease.custody, Custody::Detached) => {
                self.take_back(lease, Refusal::Moved, Duration::ZERO, now);
                return self.settle_ended(number, verdict);
            }
            Verdict::Ack | Verdict::Extend(_) => {
                self.acknowledge(number, &lease.entry);
                return Outcome::Applied;
            }
            Verdict::Nack { delay, backoff, reason } => {
                let reason = reason.clone().unwrap_or_else(|| "the client refused it".into());
                let policy = self.count_failure(&mut lease, reason, false);
                if *backoff { policy.max(*delay) } else { *delay }
            }
            Verdict::Reject { delay, reason } => {
                self.count_failure(&mut lease, Arc::clone(reason), false);
                lease.entry.is_rejected = true;
                *delay
            }
            Verdict::Return { delay } => *delay,
        };
        self.take_back(lease, Refusal::Nacked, wait, now);
        Outcome::Applied
    }

    /// A verdict on a lease that is no longer open. An ack still counts if the client has not
    /// refused the message, and nobody has had it since.
    fn settle_ended(&mut self, number: u64, verdict: &Verdict) -> Outcome {
        let is_issued = number < self.leases.next_number();
        let refusal = if is_issued { self.history.refusal(number) } else { Some(Refusal::Unknown) };
        let refusal = match (verdict, refusal) {
            (Verdict::Ack, None) => return Outcome::Applied,
            (
                Verdict::Ack,
                Some(it @ (Refusal::Expired | Refusal::Moved | Refusal::StreamEnded)),
            ) => it,
            (_, refusal) => return Outcome::Refused(refusal.unwrap_or(Refusal::Acknowledged)),
        };
        let Some(last) = self.history.of_lease(number) else { return Outcome::Refused(refusal) };
        if last.state != State::Here {
            last.state = State::Acknowledged;
            return Outcome::Pending;
        }
        let (entry, tag) = (last.entry, last.entry.tag());
        self.history.note_ack(number);
        let had_turn = !self.ready.extract(|message| message.entry.tag() == tag).is_empty()
            || !self.waiting.remove(&[tag].into_iter().collect()).is_empty();
        self.acknowledge(number, &Entry { key: entry.key.filter(|_| had_turn), ..entry });
        Outcome::Applied
    }

    /// Ends the leases that are due. Each is a failure if the client is `at_fault`.
    pub(in crate::delivery) fn expire(&mut self, now: Instant, at_fault: bool) {
        while let Some((leases, is_shared)) = self.leases.expire(now) {
            self.changes.expired_leases += leases.len() as u64;
            for mut lease in leases {
                let reason = || "it was not acknowledged in time".into();
                let wait = at_fault.then(|| self.count_failure(&mut lease, reason(), is_shared));
                // The lease itself has been a wait.
                let wait = wait.unwrap_or_default().saturating_sub(self.rules.ack_timeout);
                self.take_back(lease, Refusal::Expired, wait, now);
            }
        }
    }

    /// Ends the leases of `reader`, which has gone. Each is a failure if the client is `at_fault`.
    pub(in crate::delivery) fn remove_reader(&mut self, reader: u64, at_fault: bool, now: Instant) {
        let leases = self.leases.remove_reader(reader);
        let (is_shared, reason) = (leases.len() > 1, Arc::from("its stream ended"));
        for mut lease in leases {
            let wait =
                at_fault.then(|| self.count_failure(&mut lease, Arc::clone(&reason), is_shared));
            self.take_back(lease, Refusal::StreamEnded, wait.unwrap_or_default(), now);
        }
    }

    pub(super) fn acknowledge(&mut self, number: u64, entry: &Entry) {
        if self.uncommitted.len() < MAX_UNCOMMITTED {
            self.uncommitted.push_back((number, *entry));
        }
        self.changes.settled += 1;
        self.finish(entry);
    }

    /// Gives the wait that the retry policy asks for.
    fn count_failure(&mut self, lease: &mut Lease, reason: Arc<str>, is_shared: bool) -> Duration {
        let entry = &mut lease.entry;
        entry.failures = entry.failures.saturating_add(1);
        entry.shared_failures = entry.shared_failures.saturating_add(is_shared.into());
        if let Custody::Loaded(body) = &mut lease.custody {
            body.reason = Some(reason);
        }
        self.rules.retry.wait(entry.failures, self.random.f64())
    }

    /// Ends `lease` for the reason `end`. Its message comes again after `wait`, unless it has failed
    /// too often.
    fn take_back(&mut self, lease: Lease, end: Refusal, wait: Duration, now: Instant) {
        let Lease { number, entry, custody, .. } = lease;
        let (identity, is_exhausted) = (entry.identity(), self.is_exhausted(&entry));
        let due = (!wait.is_zero() && !is_exhausted).then(|| after(now, wait));
        let is_detached = matches!(custody, Custody::Detached);
        self.history.note_end(number, identity, end);
        if end != Refusal::Nacked || is_detached {
            let state = if is_detached { State::OnBroker } else { State::Here };
            self.history.remember(LastLease { number, entry, due, state });
        }
        let body = match custody {
            Custody::Loaded(body) => Some(body),
            Custody::Parked => None,
            Custody::Detached => {
                self.detached.remove(&identity);
                return;
            }
        };
        // A first retry stays here, to come at once. So does a message that a late ack may settle.
        let stays = due.is_none() && (entry.failures <= 1 || end != Refusal::Nacked);
        if !stays
            && !is_exhausted
            && self.source.as_mut().is_some_and(|to| to.requeue(entry.tag(), entry.attempts(due)))
        {
            return self.note_requeued(&entry);
        }
        self.note_attempts(&entry, due);
        match body {
            _ if self.recalled.contains(&entry.lane) => {
                self.history.note_returned(|lane| lane == entry.lane);
            }
            Some(body) if stays || is_exhausted => {
                self.offer(Loaded { entry, body }, Rank::Returned);
            }
            body => self.waiting.delay(entry, body, due),
        }
    }

    pub(super) fn note_attempts(&mut self, entry: &Entry, due: Option<Instant>) {
        if let Some(source) = &mut self.source {
            source.note_attempts(entry.tag(), entry.attempts(due));
        }
        self.changes.needs_commit = true;
    }
}
