//! The [`QueueDriver`] for a durable Solace queue and its holding queue.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::OptionFuture};
use tokio::time::Instant;
use weir_crds::{config::sidecar::Consumer, resources::Ordering};

use super::{
    codec::{self, Entry},
    connection::Connection,
    holding::HoldingQueue,
    reader::{Ack, QueueReader},
};
use crate::{
    broker::queue::{
        Confirmation, DriverDemand, Inbox, QueueDriver, SourceBuilder, StoreResults,
        held_copy::HeldCopy, no_holding_place,
    },
    runtime::error::{Error, ErrorKind, Result},
};

/// How often a holding queue that is missing or forbidden is tried again.
const RETRY_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct DurableDriver {
    connection: Arc<Connection>,
    consumer: Consumer,
    inbox: Inbox<Ack>,
    /// Under key order it is absent until this replica has the holding queue.
    reader: Option<QueueReader>,
    /// The holding queue, or else why it cannot be used and when to retry.
    holding: Result<HoldingQueue, (Error, Instant)>,
    has_asked: bool,
}

impl DurableDriver {
    pub(super) async fn open(
        connection: Arc<Connection>,
        consumer: &Consumer,
        builder: &SourceBuilder<Ack>,
    ) -> Result<Self> {
        let inbox = builder.inbox.clone();
        let mut holding = open_holding(&connection, consumer, &inbox).await?;
        let mut reader = None;
        match &mut holding {
            Ok(holding) if consumer.ordering == Ordering::Key => {
                inbox.start_listing();
                holding.set_demand(1).await?;
            }
            holding => {
                reader = Some(QueueReader::open(&connection, &consumer.group).await?);
                if let Err((error, _)) = holding {
                    tracing::warn!("{error}");
                }
            }
        }
        Ok(Self {
            connection,
            consumer: consumer.clone(),
            inbox,
            reader,
            holding,
            has_asked: false,
        })
    }

    async fn read_one(&mut self) -> Result<()> {
        let copy = OptionFuture::from(self.holding.as_mut().ok().map(HoldingQueue::read_one));
        let message = OptionFuture::from(self.reader.as_mut().map(QueueReader::next));
        let (delivery, message) = tokio::select! {
            biased;
            Some(read) = copy => return read,
            Some(message) = message => message?,
            else => std::future::pending().await,
        };
        if let Ok(holding) = &mut self.holding {
            holding.record_delivery();
        }
        let opened = codec::decode(message, &self.consumer.source.name);
        self.inbox.put(opened, Some(Ack::Message(delivery)));
        Ok(())
    }
}

/// The inner error says that the holding queue cannot be used, and when to try again.
async fn open_holding(
    connection: &Arc<Connection>,
    consumer: &Consumer,
    inbox: &Inbox<Ack>,
) -> Result<Result<HoldingQueue, (Error, Instant)>> {
    let (queue, is_ordered) = (consumer.holding_queue(), consumer.ordering == Ordering::Key);
    if connection.may_read(&queue).await? {
        return HoldingQueue::open(connection, &queue, is_ordered, inbox).await.map(Ok);
    }
    let error = no_holding_place(&queue, "it is missing, or another user owns it");
    Ok(Err((error, Instant::now() + RETRY_PAUSE)))
}

impl QueueDriver for DurableDriver {
    type Ack = Ack;

    async fn run(&mut self) -> Error {
        loop {
            if let Err(error) = self.read_one().await {
                return error;
            }
        }
    }

    async fn acknowledge(&mut self, acks: Vec<Ack>) -> Result<Confirmation> {
        let (mut messages, mut copies) = (Vec::new(), Vec::new());
        for ack in acks {
            match ack {
                Ack::Message(delivery) => messages.push(delivery),
                Ack::Copy(delivery) => copies.push(delivery),
            }
        }
        if let Some(reader) = &self.reader {
            reader.accept(messages).await?;
        }
        if let Ok(holding) = &self.holding {
            holding.reader.accept(copies).await?;
        }
        let connection = Arc::clone(&self.connection);
        Ok(async move { connection.round_trip().await }.boxed())
    }

    async fn set_demand(&mut self, DriverDemand { messages, copies }: DriverDemand) -> Result<()> {
        if self.holding.as_ref().is_err_and(|(_, retry_at)| *retry_at <= Instant::now()) {
            self.holding = open_holding(&self.connection, &self.consumer, &self.inbox).await?;
            // Messages that were delivered before it was read would be out of order with the held ones.
            if self.holding.is_ok() && self.consumer.ordering == Ordering::Key {
                let cause = "the holding queue can be used now, so this replica resubscribes";
                return Err(ErrorKind::Unavailable.because(cause));
            }
        }
        let mut more = messages.more;
        if let Ok(holding) = &mut self.holding {
            holding.set_demand(copies.more).await?;
            more = more.max(holding.needs_a_message().into());
        }
        if more == 0 {
            return Ok(());
        }
        let reader = match &mut self.reader {
            Some(reader) => reader,
            absent => {
                absent.insert(QueueReader::open(&self.connection, &self.consumer.group).await?)
            }
        };
        // Copies are older, so a round trip lets them arrive first.
        if !std::mem::replace(&mut self.has_asked, true) {
            self.connection.round_trip().await?;
        }
        reader.grant_credit(more).await
    }

    fn store_copies(&mut self, copies: Vec<HeldCopy>) -> StoreResults {
        match &self.holding {
            Ok(holding) => holding.store_copies(copies.into_iter().map(Entry::Copy).collect()),
            Err((error, _)) => std::future::ready(vec![Err(error.clone()); copies.len()]).boxed(),
        }
    }

    async fn reread(&mut self, copies: Vec<Ack>) -> Result<()> {
        let Ok(holding) = &self.holding else { return Ok(()) };
        let deliveries = copies.into_iter().map(|(Ack::Copy(one) | Ack::Message(one))| one);
        holding.reader.release(deliveries.collect()).await
    }

    async fn close(self) {
        if let Some(reader) = self.reader {
            reader.close().await;
        }
        if let Ok(holding) = self.holding {
            holding.reader.close().await;
        }
        self.connection.close().await;
    }
}
