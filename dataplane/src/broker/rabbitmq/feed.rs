//! Consuming a durable queue and its holding queue.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, TryFutureExt, future::try_join};
use tokio::time::{Instant, timeout};
use weir_crds::{config::sidecar::Consumer, resources::Ordering};

use super::{
    Client, codec,
    holding::Holding,
    reader::{Ack, Reader, failed},
};
use crate::{
    broker::{
        CONFIRM_TIMEOUT,
        queue::{Confirmation, Demand, Feed, Inbox, Opening, Stored, Wanted, held::Held},
    },
    runtime::error::{Error, Result},
};

/// A consumer that has had no message for this long has none on its way.
const QUIET: Duration = Duration::from_millis(50);
/// How long a close waits for that.
const STOP_TIMEOUT: Duration = Duration::from_millis(500);
/// A consumer that is full again within this time was too small.
const SHORT_LIFE: Duration = Duration::from_secs(1);
/// The prefetch under key order where it may be impossible to change it.
const FIXED_PREFETCH: usize = 100;

pub(super) struct QueueFeed {
    client: Arc<Client>,
    reader: Reader,
    holding: Holding,
    inbox: Inbox<Ack>,
    is_ordered: bool,
    /// The entry's own limit.
    max_prefetch: Option<usize>,
    wanted: Wanted,
    ack_timeout: Duration,
    /// Under key order, until when the queue is taken to have consumers of others.
    shared_until: Instant,
}

impl QueueFeed {
    pub(super) async fn open(
        client: &Arc<Client>,
        consumer: &Consumer,
        opening: &Opening<Ack>,
    ) -> Result<Self> {
        let (connection, inbox) = (client.consuming().await?, opening.inbox.clone());
        let reader = Reader::open(&connection, &consumer.group, &client.names.consumer, false);
        let (reader, is_ordered) =
            (reader.await.map_err(failed)?, consumer.ordering == Ordering::Key);
        reader.inspect().await.map_err(failed)?;
        let queue = consumer.holding_queue();
        let mut holding =
            Holding::new(Arc::clone(client), connection, queue, is_ordered, inbox.clone());
        holding.follow(Wanted::default()).await?;
        Ok(Self {
            client: Arc::clone(client),
            reader,
            holding,
            inbox,
            is_ordered,
            max_prefetch: consumer.prefetch.map(|_| opening.window.into()),
            wanted: Wanted::default(),
            ack_timeout: Duration::MAX,
            shared_until: Instant::now(),
        })
    }

    /// Makes a consumer for what is wanted. The present one, if any, is full.
    async fn grow(&mut self) -> lapin::Result<()> {
        let Wanted { more, limit, .. } = self.wanted;
        let is_flowing = self.reader.has_acknowledged_within(QUIET)
            && self.reader.current().is_some_and(|current| current.started.elapsed() < SHORT_LIFE);
        let mut prefetch = more;
        if is_flowing && self.max_prefetch.is_none() {
            // With room for all that the session holds, it need not be replaced in steady flow.
            prefetch = more.max(limit + limit / 2);
        } else if is_flowing && 2 * more < limit {
            // The session has enough to go on with, and a later consumer can be larger.
            return Ok(());
        }
        if !self.is_ordered {
            self.reader.switch_to(None).await?;
        } else if self.reader.current().is_some() {
            return self.replace_active(prefetch).await;
        } else if self.holding.is_missing() || self.has_others(0).await? {
            prefetch = self.max_prefetch.unwrap_or(FIXED_PREFETCH).min(FIXED_PREFETCH);
        }
        let next = self.reader.subscribe(prefetch).await?;
        self.reader.switch_to(Some(next)).await
    }

    /// Replaces a single active consumer, unless another client's would become active in its place.
    async fn replace_active(&mut self, prefetch: usize) -> lapin::Result<()> {
        if Instant::now() >= self.shared_until {
            let next = self.reader.subscribe(prefetch).await?;
            if !self.has_others(2).await? {
                return self.reader.switch_to(Some(next)).await;
            }
            self.reader.cancel(next).await?;
        }
        if self.wanted.more > 0 {
            self.inbox.move_out(|_| true);
        }
        Ok(())
    }

    /// Whether the queue has consumers beside the `own` ones. Those are sidecars that take no lock, or
    /// other clients.
    async fn has_others(&mut self, own: usize) -> lapin::Result<bool> {
        // A quorum queue counts a cancelled consumer until its messages are acknowledged.
        let lingering = if self.holding.is_missing() { 0 } else { self.reader.lingering() };
        let has_others = self.reader.inspect().await?.consumer_count() as usize > own + lingering;
        if has_others {
            self.shared_until = Instant::now() + SHORT_LIFE;
        }
        Ok(has_others)
    }

    /// Gives up a consumer that would bring far more than is wanted.
    async fn shrink(&mut self) -> lapin::Result<()> {
        let Wanted { limit, is_over_budget, .. } = self.wanted;
        if self.reader.current().is_none_or(|current| current.prefetch <= 2 * limit) {
            return Ok(());
        }
        if is_over_budget {
            self.unsubscribe().await
        } else if !self.is_ordered && self.reader.is_quiet(QUIET) {
            self.reader.switch_to(None).await
        } else if self.is_ordered
            && limit > 0
            && self.reader.is_full()
            && !self.holding.is_missing()
        {
            self.replace_active(limit).await
        } else {
            Ok(())
        }
    }

    /// Cancels the consumer, unless another would then get later messages of the same keys.
    async fn unsubscribe(&mut self) -> lapin::Result<()> {
        let may_be_shared = self.holding.is_missing() || Instant::now() < self.shared_until;
        if self.is_ordered && (may_be_shared || self.has_others(1).await?) {
            return Ok(());
        }
        self.reader.switch_to(None).await
    }

    async fn read(reader: &mut Reader, inbox: &Inbox<Ack>) -> Error {
        loop {
            match reader.next().await {
                Ok((delivery, ack)) => inbox.put(codec::decode(delivery), Some(ack)),
                Err(error) => return error,
            }
        }
    }
}

impl Feed for QueueFeed {
    type Ack = Ack;

    async fn run(&mut self) -> Error {
        tokio::select! {
            biased;
            error = self.holding.run() => error,
            error = Self::read(&mut self.reader, &self.inbox) => error,
        }
    }

    async fn acknowledge(&mut self, acks: Vec<Ack>) -> Result<Confirmation> {
        let (copies, messages): (Vec<_>, Vec<_>) = acks.into_iter().partition(|ack| ack.is_copy);
        if !messages.is_empty() {
            // Each ack lets another message come.
            self.shrink().await.map_err(failed)?;
            self.reader.acknowledge(&messages).await?;
        }
        let Some(holding) = &mut self.holding.reader else { return Ok(self.reader.round_trip()) };
        holding.acknowledge(&copies).await?;
        // The commit of an ack ends within this time, or its source does.
        if !holding.has_acknowledged_within(3 * CONFIRM_TIMEOUT) {
            return Ok(self.reader.round_trip());
        }
        Ok(try_join(self.reader.round_trip(), holding.round_trip()).map_ok(drop).boxed())
    }

    async fn follow(&mut self, Demand { messages, copies }: Demand) -> Result<()> {
        let ack_timeout = self.client.ack_timeout.get();
        if std::mem::replace(&mut self.ack_timeout, ack_timeout) != ack_timeout {
            self.inbox.renew_within(ack_timeout);
        }
        self.reader.check()?;
        self.wanted = messages;
        // Copies are older, so they are asked for first.
        self.holding.follow(copies).await?;
        // A full consumer brings nothing until something is acknowledged.
        if !self.reader.is_full() {
            self.shrink().await.map_err(failed)?;
        }
        if messages.more > 0 && self.reader.is_full() && !self.reader.has_leftovers() {
            self.grow().await.map_err(failed)?;
        }
        Ok(())
    }

    fn hold(&mut self, copies: Vec<Held>) -> Stored {
        self.holding.hold(copies)
    }

    async fn reread(&mut self, copies: Vec<Ack>) -> Result<()> {
        match &mut self.holding.reader {
            Some(holding) => holding.requeue(&copies).await,
            None => Ok(()),
        }
    }

    async fn stop(&mut self) -> Result<()> {
        let deadline = Instant::now() + STOP_TIMEOUT;
        while !self.reader.is_quiet(QUIET) && Instant::now() < deadline {
            if let Ok(error) = timeout(QUIET / 5, Self::read(&mut self.reader, &self.inbox)).await {
                return Err(error);
            }
        }
        if self.reader.current().is_some() {
            self.unsubscribe().await.map_err(failed)?;
        }
        Self::read(&mut self.reader, &self.inbox).now_or_never().map_or(Ok(()), Err)
    }

    async fn close(self) {
        self.reader.close().await;
        if let Some(holding) = &self.holding.reader {
            holding.close().await;
        }
    }
}
