//! Commits, and what waits for them. All that is settled while one runs shares the next.

use std::time::Duration;

use futures::{FutureExt, future::BoxFuture};
use tokio::time::Instant;

use super::{Batch, Reply};
use crate::{
    broker::{CONFIRM_TIMEOUT, Source},
    error::{Error, ErrorKind, Result},
    task::finished,
};

/// How long a change that nobody waits for may stay uncommitted, and the pause after a failure.
const LAZINESS: Duration = Duration::from_millis(200);

/// Something that may happen only after a commit.
pub(super) enum Sequel {
    /// Tell a client that its acknowledgements hold, but for these.
    Confirm(Reply<Vec<usize>>, Vec<usize>),
    /// Send messages that must never come again.
    Send(Reply<Batch>, Batch),
    /// Give up recalled lanes.
    Release,
}

#[derive(Default)]
pub(super) struct Commits {
    running: Option<BoxFuture<'static, Result<()>>>,
    /// When the next commit is to start, if there is anything for it.
    due: Option<Instant>,
    /// What waits, with its deadline. The running commit covers the first `covered`.
    waiting: Vec<(Instant, Sequel)>,
    covered: usize,
    last_error: Option<Error>,
}

/// Whether recalled lanes may be given up, or must be taken for lost with all the others.
#[derive(Clone, Copy)]
pub(super) enum Release {
    NotNow,
    Safe,
    Failed,
}

impl Commits {
    /// Asks for a commit soon.
    pub(super) fn note_change(&mut self, now: Instant) {
        self.due.get_or_insert(now + LAZINESS);
    }

    /// Asks for a commit now.
    pub(super) fn then(&mut self, sequel: Sequel, now: Instant) {
        self.waiting.push((now + CONFIRM_TIMEOUT, sequel));
        self.due = Some(now);
    }

    pub(super) fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        let deadline = self.waiting.first().map(|(deadline, _)| *deadline);
        deadline.into_iter().chain(self.due.filter(|_| self.running.is_none())).min()
    }

    /// Starts a commit if one is due, and refuses what has waited too long.
    pub(super) fn advance(&mut self, source: &mut dyn Source, now: Instant) -> Release {
        let overdue = self.waiting.partition_point(|(deadline, _)| *deadline <= now);
        let release = match overdue {
            0 => Release::NotNow,
            _ => self.conclude(overdue, &Err(self.unconfirmed())),
        };
        if self.running.is_none() && self.due.take_if(|due| *due <= now).is_some() {
            self.covered = self.waiting.len();
            self.running = Some(source.commit());
        }
        release
    }

    /// Waits for the running commit. Cancelling the wait loses nothing.
    pub(super) async fn finished(&mut self) -> Release {
        self.last_error = finished(&mut self.running).await.err();
        if self.last_error.is_some() {
            self.due = Some(Instant::now() + LAZINESS);
            return Release::NotNow;
        }
        self.conclude(self.covered, &Ok(()))
    }

    /// Commits one last time, unless `patience` runs out, and answers all that waits.
    pub(super) async fn close(mut self, source: &mut dyn Source, patience: Duration) {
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
        self.conclude(self.waiting.len(), &result);
    }

    fn unconfirmed(&self) -> Error {
        let cause = self.last_error.as_ref().map_or("no answer in time", |error| &error.detail);
        ErrorKind::OutcomeUnknown.because(format!(
            "the broker did not confirm the consumer's position, so the outcome is unknown: {cause}"
        ))
    }

    fn conclude(&mut self, count: usize, result: &Result<()>) -> Release {
        self.covered = self.covered.saturating_sub(count);
        let mut release = Release::NotNow;
        for (_, sequel) in self.waiting.drain(..count) {
            let result = result.clone();
            match sequel {
                Sequel::Confirm(reply, failed) => drop(reply.send(result.map(|()| failed))),
                Sequel::Send(reply, handouts) => drop(reply.send(result.map(|()| handouts))),
                Sequel::Release => {
                    release = if result.is_ok() { Release::Safe } else { Release::Failed }
                }
            }
        }
        release
    }
}
