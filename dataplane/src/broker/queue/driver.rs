//! The task that has a feed do what its custody asks for.

use std::time::Duration;

use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, Interval, MissedTickBehavior, interval, timeout},
};

use super::{
    Confirmation, Feed, Inbox, Stored,
    custody::{Checkpoint, Custody, TICK, Work},
};
use crate::{
    broker::{CONFIRM_TIMEOUT, unconfirmed},
    runtime::{
        error::{Error, ErrorKind, Result},
        task::finished,
    },
};

/// Shorter than a commit may take, so that a stuck holding place fails no acknowledgement.
const HOLD_TIMEOUT: Duration = Duration::from_secs(6);

/// A request for the confirmation of all that came before `checkpoint`.
pub(super) struct Commit {
    pub(super) checkpoint: Checkpoint,
    pub(super) reply: oneshot::Sender<Confirmation>,
}

pub(super) struct Driver<F: Feed> {
    feed: F,
    inbox: Inbox<F::Ack>,
    ticks: Interval,
    storing: Option<Stored>,
    commit: Option<Commit>,
    /// A round trip, which gives the time at which it began.
    probe: Option<BoxFuture<'static, Result<Instant>>>,
    trusted_until: watch::Sender<Instant>,
}

impl<F: Feed> Driver<F> {
    /// Also gives the time until which the broker is known to count this client as connected.
    pub(super) fn new(feed: F, inbox: Inbox<F::Ack>) -> (Self, watch::Receiver<Instant>) {
        let (trusted_until, watched) = watch::channel(Instant::now() + F::TRUSTED_FOR);
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (storing, commit, probe) = (None, None, None);
        (Self { feed, inbox, ticks, storing, commit, probe, trusted_until }, watched)
    }

    /// Runs until the feed breaks, which gives the reason, or until `commits` is closed.
    pub(super) async fn run(mut self, mut commits: mpsc::Receiver<Commit>) -> Error {
        loop {
            match self.step(commits.recv()).await {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => return error,
            }
        }
        if let Err(error) = in_time(self.hand_over()).await {
            tracing::warn!("fetched messages go back to their queue: {error}");
        }
        self.inbox.0.custody.lock().leave();
        let _ = timeout(CONFIRM_TIMEOUT, self.feed.close()).await;
        broken()
    }

    /// Waits for something to happen, and acts on it. It gives `false` once `commit` gives nothing.
    async fn step(&mut self, commit: impl Future<Output = Option<Commit>>) -> Result<bool> {
        tokio::select! {
            biased;
            _ = self.ticks.tick() => self.inbox.change(Custody::tick),
            error = self.feed.run() => return Err(error),
            results = finished(&mut self.storing) => {
                self.inbox.change(|custody| custody.finish_writes(results));
            }
            began = finished(&mut self.probe) => {
                self.trusted_until.send_replace(began? + F::TRUSTED_FOR);
            }
            commit = commit => match commit {
                Some(commit) => self.commit = Some(commit),
                None => return Ok(false),
            },
            () = self.inbox.0.for_driver.notified() => {}
        }
        in_time(self.work()).await.map(|()| true)
    }

    async fn work(&mut self) -> Result<()> {
        let (Work { acks, copies, rereads, demand }, commit) = {
            let mut custody = self.inbox.0.custody.lock();
            (custody.take_work(), self.commit.take_if(|c| custody.has_passed(c.checkpoint)))
        };
        if !copies.is_empty() {
            let late = vec![Err(unconfirmed("no answer in time")); copies.len()];
            let stored = timeout(HOLD_TIMEOUT, self.feed.hold(copies));
            self.storing = Some(stored.unwrap_or_else(|_| late).boxed());
        }
        if !acks.is_empty() || commit.is_some() {
            let confirmation = self.feed.acknowledge(acks).await?;
            if let Some(commit) = commit {
                let _ = commit.reply.send(confirmation);
            }
        }
        self.feed.follow(demand).await?;
        if !rereads.is_empty() {
            self.feed.reread(rereads).await?;
        }
        let now = Instant::now();
        if self.probe.is_none() && *self.trusted_until.borrow() < now + F::TRUSTED_FOR / 2 {
            self.probe =
                Some(self.feed.acknowledge(Vec::new()).await?.map_ok(move |()| now).boxed());
        }
        Ok(())
    }

    /// Moves to the holding place what a close would return to the queue.
    async fn hand_over(&mut self) -> Result<()> {
        self.feed.stop().await?;
        self.inbox.change(Custody::close);
        while !self.inbox.0.custody.lock().is_handed_over() {
            self.step(std::future::pending()).await?;
        }
        let Work { acks, .. } = self.inbox.0.custody.lock().take_work();
        self.feed.acknowledge(acks).await?.await
    }
}

async fn in_time(call: impl Future<Output = Result<()>>) -> Result<()> {
    timeout(CONFIRM_TIMEOUT, call).await.map_err(|_| broken())?
}

pub(super) fn broken() -> Error {
    ErrorKind::Unavailable.because("the connection to the broker broke; retry")
}
