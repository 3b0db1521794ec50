//! The task that runs a [`QueueDriver`], and passes it the tracker's work.

use std::time::Duration;

use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, Interval, MissedTickBehavior, interval, timeout},
};

use super::{
    Confirmation, Inbox, QueueDriver, StoreResults,
    tracker::{CommitBarrier, QueueTracker, TICK, Work},
};
use crate::{
    broker::{CONFIRM_TIMEOUT, unconfirmed},
    runtime::{
        error::{Error, ErrorKind, Result},
        task::finished,
    },
};

/// Shorter than a commit's deadline, so that a stuck holding place fails no ack.
const HOLD_TIMEOUT: Duration = Duration::from_secs(6);

/// A request to confirm everything that came before `barrier`.
pub(super) struct Commit {
    pub(super) barrier: CommitBarrier,
    pub(super) reply: oneshot::Sender<Confirmation>,
}

pub(super) struct DriverTask<F: QueueDriver> {
    driver: F,
    inbox: Inbox<F::Ack>,
    ticks: Interval,
    storing: Option<StoreResults>,
    commit: Option<Commit>,
    /// A running liveness check, which yields the time at which it began.
    probe: Option<BoxFuture<'static, Result<Instant>>>,
    alive_until: watch::Sender<Instant>,
}

impl<F: QueueDriver> DriverTask<F> {
    /// Also returns the time until which the broker is known to consider this client connected.
    pub(super) fn new(driver: F, inbox: Inbox<F::Ack>) -> (Self, watch::Receiver<Instant>) {
        let (alive_until, watched) = watch::channel(Instant::now() + F::LIVENESS_TTL);
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (storing, commit, probe) = (None, None, None);
        (Self { driver, inbox, ticks, storing, commit, probe, alive_until }, watched)
    }

    /// Runs until the driver fails or `commits` is closed, and returns the reason.
    pub(super) async fn run(mut self, mut commits: mpsc::Receiver<Commit>) -> Error {
        loop {
            match self.step(commits.recv()).await {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => return error,
            }
        }
        if let Err(error) = with_timeout(self.hand_over()).await {
            tracing::warn!("prefetched messages are returned to their queue: {error}");
        }
        self.inbox.0.tracker.lock().save_carryover();
        let _ = timeout(CONFIRM_TIMEOUT, self.driver.close()).await;
        connection_lost()
    }

    /// Waits for one event and handles it. Returns `false` once `commit` yields `None`.
    async fn step(&mut self, commit: impl Future<Output = Option<Commit>>) -> Result<bool> {
        tokio::select! {
            biased;
            _ = self.ticks.tick() => {
                let is_broker_responsive = self.probe.is_none();
                self.inbox.change(|tracker| tracker.tick(is_broker_responsive));
            }
            error = self.driver.run() => return Err(error),
            results = finished(&mut self.storing) => {
                self.inbox.change(|tracker| tracker.finish_writes(results));
            }
            began = finished(&mut self.probe) => {
                self.alive_until.send_replace(began? + F::LIVENESS_TTL);
            }
            commit = commit => match commit {
                Some(commit) => self.commit = Some(commit),
                None => return Ok(false),
            },
            () = self.inbox.0.for_driver.notified() => {}
        }
        with_timeout(self.work()).await.map(|()| true)
    }

    async fn work(&mut self) -> Result<()> {
        let (Work { acks, copies, rereads, demand }, commit) = {
            let mut tracker = self.inbox.0.tracker.lock();
            (tracker.take_work(), self.commit.take_if(|c| tracker.is_past(c.barrier)))
        };
        if !copies.is_empty() {
            let late = vec![Err(unconfirmed("no answer in time")); copies.len()];
            let stored = timeout(HOLD_TIMEOUT, self.driver.store_copies(copies));
            self.storing = Some(stored.unwrap_or_else(|_| late).boxed());
        }
        if !acks.is_empty() || commit.is_some() {
            let confirmation = self.driver.acknowledge(acks).await?;
            if let Some(commit) = commit {
                let _ = commit.reply.send(confirmation);
            }
        }
        self.driver.set_demand(demand).await?;
        if !rereads.is_empty() {
            self.driver.reread(rereads).await?;
        }
        let now = Instant::now();
        if self.probe.is_none() && *self.alive_until.borrow() < now + F::LIVENESS_TTL / 2 {
            self.probe =
                Some(self.driver.acknowledge(Vec::new()).await?.map_ok(move |()| now).boxed());
        }
        Ok(())
    }

    /// Moves to the holding place what a close would return to the queue.
    async fn hand_over(&mut self) -> Result<()> {
        self.driver.stop().await?;
        self.inbox.change(QueueTracker::close);
        while !self.inbox.0.tracker.lock().is_handed_over() {
            self.step(std::future::pending()).await?;
        }
        let Work { acks, .. } = self.inbox.0.tracker.lock().take_work();
        self.driver.acknowledge(acks).await?.await
    }
}

async fn with_timeout(call: impl Future<Output = Result<()>>) -> Result<()> {
    timeout(CONFIRM_TIMEOUT, call).await.map_err(|_| connection_lost())?
}

pub(super) fn connection_lost() -> Error {
    ErrorKind::Unavailable.because("the connection to the broker was lost; retry")
}
