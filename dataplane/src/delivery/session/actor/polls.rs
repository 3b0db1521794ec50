//! The polls that wait on a session, and their answers.

use std::time::Duration;

use tokio::time::Instant;
use weir_crds::resources::Qos;

use super::Actor;
use crate::{
    broker::{CONFIRM_TIMEOUT, Capacity},
    delivery::{
        Disposition, broker_timeout,
        session::{Batch, MAX_POLL_BYTES, Poll, commits::AfterCommit},
    },
    runtime::{
        error::{Error, ErrorKind},
        limits,
    },
};

/// No poll is answered as empty until the broker has had this long to send what it has.
pub(super) const MIN_POLL_WAIT: Duration = Duration::from_millis(300);
/// How long a poll waits to be filled, when the broker had been asked for less than it wants.
const FILL_TIME: Duration = Duration::from_millis(25);

pub(super) struct WaitingPoll {
    poll: Poll,
    arrived: Instant,
    /// It asks for more than the broker had been asked for.
    raises_demand: bool,
}

impl Actor {
    pub(super) fn enqueue(&mut self, poll: Poll, now: Instant) {
        if self.polls.len() >= limits::get().max_waiting_polls {
            let _ = poll.reply.send(Err(too_many_polls()));
            return;
        }
        let raises_demand = self.prefetch.is_short_of(self.quota(&poll));
        self.polls.push_back(WaitingPoll { poll, arrived: now, raises_demand });
    }

    /// How many messages the waiting polls would take.
    pub(super) fn asked(&self) -> usize {
        self.polls.iter().map(|waiting| self.quota(&waiting.poll)).fold(0, usize::saturating_add)
    }

    pub(super) fn refuse_polls(&mut self, error: &Error) {
        for WaitingPoll { poll, .. } in self.polls.drain(..) {
            let _ = poll.reply.send(Err(error.clone()));
        }
    }

    pub(super) fn next_poll_timer(&self, now: Instant) -> Option<Instant> {
        let timer = |waiting: &WaitingPoll| {
            let filled = Some(waiting.arrived + FILL_TIME).filter(|at| *at > now);
            filled.filter(|_| waiting.raises_demand).unwrap_or_else(|| self.due(waiting))
        };
        self.polls.iter().map(timer).min()
    }

    pub(super) fn answer_polls(&mut self, now: Instant) {
        for waiting in std::mem::take(&mut self.polls) {
            let WaitingPoll { poll, arrived, raises_demand } = &waiting;
            if poll.reply.is_closed() || self.signals.retired.is_cancelled() {
                continue;
            }
            let (quota, available) = (self.quota(poll), self.dispatcher.usage().available);
            let is_filling = *raises_demand && available < quota && now < *arrived + FILL_TIME;
            if let Some(Err(error)) = &self.health {
                let _ = waiting.poll.reply.send(Err(error.clone()));
            } else if poll.reader.is_some_and(|(id, _)| self.dispatcher.take_silence(id)) {
                let _ = waiting.poll.reply.send(Err(silent_reader()));
            } else if let Some(batch) = self.take(poll, if is_filling { 0 } else { quota }, now) {
                self.send(waiting.poll, batch, now);
            } else if self.due(&waiting) <= now {
                self.prefetch.record_answer(quota, 0, now);
                let unopened = self.health.is_none().then(broker_timeout);
                let error = unopened.or_else(|| self.decoder.error().cloned());
                let _ = waiting.poll.reply.send(error.map_or_else(|| Ok(Batch::default()), Err));
            } else {
                self.polls.push_back(waiting);
            }
        }
    }

    /// When a poll is answered even without messages.
    fn due(&self, WaitingPoll { poll, arrived, raises_demand }: &WaitingPoll) -> Instant {
        let is_coming = self.dispatcher.is_fetching()
            || (self.dispatcher.usage().unprepared > 0 && !self.decoder.is_blocked());
        let earliest = match self.health {
            None => *arrived + CONFIRM_TIMEOUT,
            Some(_) if *raises_demand || is_coming => self.opened.max(*arrived) + MIN_POLL_WAIT,
            Some(_) => self.opened + MIN_POLL_WAIT,
        };
        poll.deadline.max(earliest)
    }

    /// How many messages `poll` may have now.
    fn quota(&self, poll: &Poll) -> usize {
        let free = poll.reader.map(|(id, window)| self.dispatcher.quota(id, window));
        poll.max.min(free.unwrap_or(usize::MAX))
    }

    /// Leases up to `quota` messages, if there are any and they are still this replica's.
    fn take(&mut self, poll: &Poll, quota: usize, now: Instant) -> Option<Batch> {
        if quota == 0 || self.dispatcher.usage().available == 0 {
            return None;
        }
        let source = self.dispatcher.source()?;
        let reader = poll.reader.map(|(id, _)| id);
        let settled_up_to =
            source.owns_assignment().then(|| reader.map(|_| source.settled_up_to()))?;
        let capacity = Capacity { messages: quota, bytes: MAX_POLL_BYTES };
        let messages = self.dispatcher.lease(capacity, reader, now);
        if messages.is_empty() {
            return None;
        }
        self.prefetch.record_answer(quota, messages.len(), now);
        Some(Batch { messages, settled_up_to: settled_up_to.unwrap_or_default() })
    }

    fn send(&mut self, Poll { reply, .. }: Poll, batch: Batch, now: Instant) {
        self.has_delivered = true;
        let qos = self.config.spec.qos;
        if qos != Qos::AtLeastOnce {
            self.prefetch.record_finished(batch.messages.len(), now);
            for leased in &batch.messages {
                self.dispatcher.settle(leased.lease, &Disposition::Ack, now);
            }
        }
        if qos == Qos::AtMostOnce {
            self.commits.then(AfterCommit::Send(reply, batch), now);
        } else if let Err(Ok(unsent)) = reply.send(Ok(batch)) {
            let unseen = Disposition::Return { delay: Duration::ZERO };
            for leased in unsent.messages {
                self.dispatcher.settle(leased.lease, &unseen, now);
            }
        }
    }
}

/// Ends a stalled reader, which would otherwise keep taking messages until they are dead-lettered.
fn silent_reader() -> Error {
    ErrorKind::LeaseLost
        .because("this stream has settled nothing for a whole ackTimeout; open it again")
}

fn too_many_polls() -> Error {
    ErrorKind::SlowDown.because(
        "too many polls are waiting on this topic; use fewer at once, or raise --max-waiting-polls",
    )
}
