//! The [`QueueDriver`] for a durable RabbitMQ queue and its holding queue.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, TryFutureExt, future::try_join};
use tokio::time::{Instant, timeout};
use weir_crds::{config::sidecar::Consumer, resources::Ordering};

use super::{
    Client, codec,
    holding::HoldingQueue,
    reader::{Ack, QueueReader, failed},
};
use crate::{
    broker::{
        CONFIRM_TIMEOUT,
        queue::{
            Confirmation, DriverDemand, Inbox, QueueDemand, QueueDriver, SourceBuilder,
            StoreResults, held_copy::HeldCopy,
        },
    },
    runtime::error::{Error, Result},
};

/// A consumer that has had no message for this long may be idle.
const QUIET: Duration = Duration::from_millis(50);
/// How long a close waits for messages in transit.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// A consumer that is full within this time of starting was too small. Also how long a count of
/// other consumers is reused.
const RECENT: Duration = Duration::from_secs(1);
/// The prefetch under key order where it may be impossible to change it.
const FIXED_PREFETCH: usize = 100;
/// How long a replica that has taken the lock waits for other consumers to leave. The previous
/// holder can lose the lock's channel a moment before its unacknowledged messages are returned.
const HANDOVER_WAIT: Duration = Duration::from_secs(5);

pub(super) struct DurableDriver {
    client: Arc<Client>,
    reader: QueueReader,
    holding: HoldingQueue,
    inbox: Inbox<Ack>,
    is_ordered: bool,
    /// The entry's own limit.
    max_prefetch: Option<usize>,
    wanted: QueueDemand,
    ack_timeout: Duration,
    /// Under key order, until when other clients are assumed to be consuming the queue.
    shared_until: Instant,
}

impl DurableDriver {
    pub(super) async fn open(
        client: &Arc<Client>,
        consumer: &Consumer,
        builder: &SourceBuilder<Ack>,
    ) -> Result<Self> {
        let (connection, inbox) = (client.consuming().await?, builder.inbox.clone());
        let reader = QueueReader::open(&connection, &consumer.group, &client.names.consumer, false);
        let (reader, is_ordered) =
            (reader.await.map_err(failed)?, consumer.ordering == Ordering::Key);
        reader.inspect().await.map_err(failed)?;
        let queue = consumer.holding_queue();
        let mut holding =
            HoldingQueue::new(Arc::clone(client), connection, queue, is_ordered, inbox.clone());
        holding.set_demand(QueueDemand::default()).await?;
        Ok(Self {
            client: Arc::clone(client),
            reader,
            holding,
            inbox,
            is_ordered,
            max_prefetch: consumer.prefetch.map(|_| builder.window.into()),
            wanted: QueueDemand::default(),
            ack_timeout: Duration::MAX,
            shared_until: Instant::now(),
        })
    }

    /// Starts a consumer with enough prefetch for the demand. The current one, if any, is full.
    async fn grow(&mut self) -> lapin::Result<()> {
        let QueueDemand { more, limit, .. } = self.wanted;
        let is_flowing = self.reader.has_acknowledged_within(QUIET)
            && self.reader.current().is_some_and(|current| current.started.elapsed() < RECENT);
        let mut prefetch = more;
        if is_flowing && self.max_prefetch.is_none() {
            // With prefetch for all that the session holds, it need not be replaced in steady flow.
            prefetch = more.max(limit + limit / 2);
        } else if is_flowing && 2 * more < limit {
            // The session has enough for now, and a later consumer can be larger.
            return Ok(());
        }
        if !self.is_ordered {
            self.reader.switch_to(None).await?;
        } else if self.reader.current().is_some() {
            return self.replace_active(prefetch).await;
        } else if self.holding.is_missing() || self.has_others(0).await? {
            if !self.holding.is_missing() && self.holding.started.elapsed() < HANDOVER_WAIT {
                return Ok(());
            }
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

    /// Whether the queue has consumers beside the `own` ones. Those are sidecars that take no lock,
    /// or other clients.
    async fn has_others(&mut self, own: usize) -> lapin::Result<bool> {
        // A quorum queue counts a cancelled consumer until its messages are acknowledged.
        let cancelled_with_unacked =
            if self.holding.is_missing() { 0 } else { self.reader.cancelled_with_unacked() };
        let has_others =
            self.reader.inspect().await?.consumer_count() as usize > own + cancelled_with_unacked;
        if has_others {
            self.shared_until = Instant::now() + RECENT;
        }
        Ok(has_others)
    }

    /// Cancels or replaces a consumer whose prefetch is far above the demand.
    async fn shrink(&mut self) -> lapin::Result<()> {
        let QueueDemand { limit, is_over_budget, .. } = self.wanted;
        if self.reader.current().is_none_or(|current| current.prefetch <= 2 * limit) {
            return Ok(());
        }
        if is_over_budget {
            self.unsubscribe().await
        } else if !self.is_ordered && self.has_nothing_in_transit().await? {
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

    /// Whether the consumer can be cancelled without RabbitMQ returning a message to the queue, which
    /// would count against a delivery limit. Silence alone does not show that on a busy broker. But a
    /// queue sends its deliveries before it answers that it is empty.
    async fn has_nothing_in_transit(&self) -> lapin::Result<bool> {
        Ok(self.reader.is_full()
            || (self.reader.is_quiet(QUIET) && self.reader.inspect().await?.message_count() == 0))
    }

    /// Cancels the consumer, unless another would then get later messages of the same keys.
    async fn unsubscribe(&mut self) -> lapin::Result<()> {
        let may_be_shared = self.holding.is_missing() || Instant::now() < self.shared_until;
        if self.is_ordered && (may_be_shared || self.has_others(1).await?) {
            return Ok(());
        }
        self.reader.switch_to(None).await
    }

    async fn read(reader: &mut QueueReader, inbox: &Inbox<Ack>) -> Error {
        loop {
            match reader.next().await {
                Ok((delivery, ack)) => inbox.put(codec::decode(delivery), Some(ack)),
                Err(error) => return error,
            }
        }
    }
}

impl QueueDriver for DurableDriver {
    type Ack = Ack;

    async fn run(&mut self) -> Error {
        let error = tokio::select! {
            biased;
            error = self.holding.run() => error,
            error = Self::read(&mut self.reader, &self.inbox) => error,
        };
        for reader in self.holding.reader.iter().chain([&self.reader]) {
            if let Some(time) = reader.timed_out_after().await {
                self.client.ack_timeout.record(time);
            }
        }
        error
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

    async fn set_demand(&mut self, DriverDemand { messages, copies }: DriverDemand) -> Result<()> {
        let ack_timeout = self.client.ack_timeout.get();
        if std::mem::replace(&mut self.ack_timeout, ack_timeout) != ack_timeout {
            self.inbox.set_ack_timeout(ack_timeout);
        }
        self.reader.check()?;
        self.wanted = messages;
        // Copies are older, so they are asked for first.
        self.holding.set_demand(copies).await?;
        // A full consumer brings nothing until something is acknowledged.
        if !self.reader.is_full() {
            self.shrink().await.map_err(failed)?;
        }
        if messages.more > 0 && self.reader.is_full() && !self.reader.has_leftovers() {
            self.grow().await.map_err(failed)?;
        }
        Ok(())
    }

    fn store_copies(&mut self, copies: Vec<HeldCopy>) -> StoreResults {
        self.holding.store_copies(copies)
    }

    async fn reread(&mut self, copies: Vec<Ack>) -> Result<()> {
        self.holding.reread(&copies).await
    }

    async fn stop(&mut self) -> Result<()> {
        let deadline = Instant::now() + STOP_TIMEOUT;
        while !self.has_nothing_in_transit().await.map_err(failed)? && Instant::now() < deadline {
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
