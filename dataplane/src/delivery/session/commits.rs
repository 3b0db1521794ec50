//! Commits, and what waits for them. All that is settled while one runs shares the next.

use std::time::Duration;

use futures::{FutureExt, future::BoxFuture};
use tokio::time::Instant;

use super::{Batch, Refused, Reply};
use crate::{
    broker::{CONFIRM_TIMEOUT, Source},
    delivery::dispatch::Dispatcher,
    runtime::{
        error::{Error, ErrorKind, Result},
        task::finished,
    },
};

/// How long a change that nobody waits for may stay uncommitted, and the pause after a failure.
const COMMIT_INTERVAL: Duration = Duration::from_millis(200);

/// Something that may happen only after a commit.
pub(super) enum AfterCommit {
    /// Tell a client that its verdict holds, but for these leases.
    Confirm(Reply<Refused>, Refused),
    /// Send messages that must never come again.
    Send(Reply<Batch>, Batch),
    /// Give up recalled lanes.
    Release(Vec<i32>),
}

#[derive(Default)]
pub(super) struct Commits {
    running: Option<BoxFuture<'static, Result<()>>>,
    /// When the next commit is to start, if there is anything for it.
    due: Option<Instant>,
    /// What waits, with its deadline.
    waiting: Vec<(Instant, AfterCommit)>,
    /// How many of those, and of the dispatcher's acknowledgements, the last commit to start covers.
    covered: (usize, usize),
    /// It has succeeded, and what it covers has yet to be told.
    has_succeeded: bool,
    last_error: Option<Error>,
}

/// Recalled lanes could not be committed, so the source must be closed.
pub(super) struct ReleaseFailed;

impl Commits {
    /// Asks for a commit soon.
    pub(super) fn note_change(&mut self, now: Instant) {
        self.due.get_or_insert(now + COMMIT_INTERVAL);
    }

    /// Asks for a commit now.
    pub(super) fn then(&mut self, action: AfterCommit, now: Instant) {
        self.waiting.push((now + CONFIRM_TIMEOUT, action));
        self.due = Some(now);
    }

    pub(super) fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        let deadline = self.waiting.first().map(|(deadline, _)| *deadline);
        deadline.into_iter().chain(self.due.filter(|_| self.running.is_none())).min()
    }

    /// Answers what is committed or has waited too long, and starts a commit if one is due.
    pub(super) fn advance(
        &mut self,
        dispatcher: &mut Dispatcher,
        now: Instant,
    ) -> Result<(), ReleaseFailed> {
        let mut released = Vec::new();
        if std::mem::take(&mut self.has_succeeded) {
            dispatcher.committed(self.covered.1);
            released = self.answer(self.covered.0, &Ok(()));
        }
        let overdue = self.waiting.partition_point(|(deadline, _)| *deadline <= now);
        if overdue > 0 && !self.answer(overdue, &Err(self.unconfirmed())).is_empty() {
            return Err(ReleaseFailed);
        }
        let uncommitted = dispatcher.uncommitted();
        let Some(source) = dispatcher.source() else { return Ok(()) };
        for lane in released {
            source.release(lane);
        }
        if self.running.is_none() && self.due.take_if(|due| *due <= now).is_some() {
            self.covered = (self.waiting.len(), uncommitted);
            self.running = Some(source.commit());
        }
        Ok(())
    }

    /// Waits for the running commit. Cancelling the wait loses nothing.
    pub(super) async fn finished(&mut self) {
        self.last_error = finished(&mut self.running).await.err();
        self.has_succeeded = self.last_error.is_none();
        if !self.has_succeeded {
            self.due = Some(Instant::now() + COMMIT_INTERVAL);
        }
    }

    /// Commits one last time, unless `patience` runs out, and answers all that waits. It tells
    /// whether the commit succeeded.
    pub(super) async fn close(mut self, source: &mut dyn Source, patience: Duration) -> bool {
        let last = async {
            if let Some(running) = self.running.take() {
                let _ = running.await;
            }
            source.commit().await
        };
        let result = match tokio::time::timeout(patience, last.boxed()).await {
            Ok(Ok(())) => Ok(()),
            failed => {
                self.last_error = failed.ok().and_then(Result::err).or(self.last_error.take());
                Err(self.unconfirmed())
            }
        };
        self.answer(self.waiting.len(), &result);
        result.is_ok()
    }

    fn unconfirmed(&self) -> Error {
        let cause = self.last_error.as_ref().map_or("no answer in time", |error| &error.detail);
        ErrorKind::OutcomeUnknown.because(format!(
            "the broker did not confirm the consumer's position, so the outcome is unknown: {cause}"
        ))
    }

    /// Answers the first `count` that wait, and gives the lanes that were to be released.
    fn answer(&mut self, count: usize, result: &Result<()>) -> Vec<i32> {
        self.covered.0 = self.covered.0.saturating_sub(count);
        let mut released = Vec::new();
        for (_, action) in self.waiting.drain(..count) {
            let result = result.clone();
            match action {
                AfterCommit::Confirm(reply, refused) => drop(reply.send(result.map(|()| refused))),
                AfterCommit::Send(reply, batch) => drop(reply.send(result.map(|()| batch))),
                AfterCommit::Release(lanes) => released.extend(lanes),
            }
        }
        released
    }
}
