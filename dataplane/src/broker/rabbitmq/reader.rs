//! Reads one RabbitMQ queue on its own channel, with a prefetch that can change.
//!
//! A consumer's prefetch is fixed, so a change needs a new consumer. The previous consumer's
//! messages stay unacknowledged on the channel. RabbitMQ requeues messages that are in flight when
//! a consumer is cancelled, so that is best done while it is full or idle.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::try_join_all};
use lapin::{
    Channel, Connection, Queue,
    message::Delivery,
    options::{
        BasicAckOptions, BasicCancelOptions, BasicConsumeOptions, BasicQosOptions,
        BasicRejectOptions, ChannelFlowOptions, QueueDeclareOptions,
    },
    types::{DeliveryTag, FieldTable, ShortString},
};
use tokio::time::Instant;

use crate::{
    broker::queue::Confirmation,
    runtime::error::{Error, ErrorKind, Result},
};

/// A channel buffers its acks while a quorum queue has over 32 commands of it to apply, and drops
/// them if it is closed (rabbitmq-server issue 10327). This many are taken to be never buffered.
const UNBUFFERED_ACKS: usize = 16;
/// How long a channel stays open after more than that. AMQP cannot say when they are applied.
const ACK_FLUSH_TIME: Duration = Duration::from_secs(2);

/// The handle for acknowledging a delivery.
#[derive(Clone, Copy)]
pub(super) struct Ack {
    tag: DeliveryTag,
    consumer: u32,
    /// Whether it came from the holding queue.
    pub(super) is_copy: bool,
}

pub(super) struct QueueReader {
    channel: Channel,
    queue: ShortString,
    client_name: String,
    is_holding_queue: bool,
    current: Option<Subscriber>,
    /// Also the number of the latest consumer.
    consumers_created: u32,
    /// How many messages are unacknowledged, for each consumer that has any.
    unacknowledged: HashMap<u32, usize>,
    last_ack: Option<Instant>,
    /// How many acks were sent since the last pause of [`ACK_FLUSH_TIME`].
    recent_acks: usize,
    /// Since when some message or other has been unacknowledged.
    holds_since: Option<Instant>,
    /// Whether RabbitMQ has cancelled the current consumer.
    is_cancelled: bool,
    /// Deliveries that were still buffered when their consumer was cancelled.
    leftovers: VecDeque<(Delivery, u32)>,
}

/// One AMQP consumer.
pub(super) struct Subscriber {
    deliveries: lapin::Consumer,
    number: u32,
    pub(super) prefetch: usize,
    pub(super) started: Instant,
    /// When it last got a message or the credit for one.
    active: Instant,
}

impl QueueReader {
    pub(super) async fn open(
        connection: &Connection,
        queue: &str,
        client_name: &str,
        is_holding_queue: bool,
    ) -> lapin::Result<Self> {
        let (channel, queue) = (connection.create_channel().await?, ShortString::truncated(queue));
        let (current, consumers_created, unacknowledged, last_ack, leftovers) = Default::default();
        let client_name = client_name.to_owned();
        Ok(Self {
            channel,
            queue,
            client_name,
            is_holding_queue,
            current,
            consumers_created,
            unacknowledged,
            last_ack,
            recent_acks: 0,
            holds_since: None,
            is_cancelled: false,
            leftovers,
        })
    }

    pub(super) fn current(&self) -> Option<&Subscriber> {
        self.current.as_ref()
    }

    /// How many of its consumers have unacknowledged messages, the current one aside.
    pub(super) fn cancelled_with_unacked(&self) -> usize {
        let current = self.current.as_ref().map(|current| current.number);
        self.unacknowledged.keys().filter(|number| Some(**number) != current).count()
    }

    pub(super) fn has_acknowledged_within(&self, time: Duration) -> bool {
        self.last_ack.is_some_and(|at| at.elapsed() < time)
    }

    pub(super) fn has_leftovers(&self) -> bool {
        !self.leftovers.is_empty()
    }

    /// Whether RabbitMQ sends nothing until something is acknowledged, or a consumer is made.
    pub(super) fn is_full(&self) -> bool {
        self.current.as_ref().is_none_or(|current| {
            self.unacknowledged.get(&current.number).is_some_and(|count| *count >= current.prefetch)
        })
    }

    /// Whether no message is likely to be on its way, since none has come for `time`.
    pub(super) fn is_quiet(&self, time: Duration) -> bool {
        self.is_full()
            || self.current.as_ref().is_some_and(|current| current.active.elapsed() >= time)
    }

    /// For at most how long a message was held, if RabbitMQ 4.3 has taken it back for that. It
    /// cancels the consumer without a reason, as it does when the queue is deleted.
    pub(super) async fn timed_out_after(&self) -> Option<Duration> {
        let is_suspected = self.is_cancelled && !self.unacknowledged.is_empty();
        let held = self.holds_since.filter(|_| is_suspected)?.elapsed();
        self.inspect().await.ok().map(|_| held)
    }

    /// Fails if the channel has closed, which a reader with no consumer would not otherwise notice.
    pub(super) fn check(&self) -> Result<()> {
        self.channel
            .status()
            .connected()
            .then_some(())
            .ok_or_else(|| failed("the channel is closed"))
    }

    /// Cancel-safe.
    pub(super) async fn next(&mut self) -> Result<(Delivery, Ack)> {
        let (delivery, consumer) = match (self.leftovers.pop_front(), &mut self.current) {
            (Some(leftover), _) => leftover,
            (None, Some(current)) => {
                let item = current.deliveries.next().await;
                self.is_cancelled = item.is_none();
                let delivery = delivered(item)?;
                current.active = Instant::now();
                (delivery, current.number)
            }
            (None, None) => std::future::pending().await,
        };
        if self.unacknowledged.is_empty() {
            self.holds_since = Some(Instant::now());
        }
        *self.unacknowledged.entry(consumer).or_default() += 1;
        let ack = Ack { tag: delivery.delivery_tag, consumer, is_copy: self.is_holding_queue };
        Ok((delivery, ack))
    }

    /// Starts a consumer, which is not read until it is given to [`QueueReader::switch_to`].
    pub(super) async fn subscribe(&mut self, prefetch: usize) -> lapin::Result<Subscriber> {
        let prefetch = u16::try_from(prefetch).unwrap_or(u16::MAX).max(1);
        self.consumers_created = self.consumers_created.wrapping_add(1);
        self.channel.basic_qos(prefetch, BasicQosOptions::default()).await?;
        let tag =
            ShortString::truncated(format!("{:.240}_{}", self.client_name, self.consumers_created));
        let (queue, options) = (self.queue.clone(), BasicConsumeOptions::default());
        let deliveries =
            self.channel.basic_consume(queue, tag, options, FieldTable::default()).await?;
        let (number, prefetch, now) = (self.consumers_created, prefetch.into(), Instant::now());
        Ok(Subscriber { deliveries, number, prefetch, started: now, active: now })
    }

    /// Cancels the current consumer, and reads `next` from now on.
    pub(super) async fn switch_to(&mut self, next: Option<Subscriber>) -> lapin::Result<()> {
        match std::mem::replace(&mut self.current, next) {
            Some(before) => self.cancel(before).await,
            None => Ok(()),
        }
    }

    pub(super) async fn cancel(&mut self, mut subscriber: Subscriber) -> lapin::Result<()> {
        self.channel
            .basic_cancel(subscriber.deliveries.tag(), BasicCancelOptions::default())
            .await?;
        while let Some(delivery) = subscriber.deliveries.next().await {
            self.leftovers.push_back((delivery?, subscriber.number));
        }
        Ok(())
    }

    /// Asks the queue how many messages are ready, and how many consumers it has.
    pub(super) async fn inspect(&self) -> lapin::Result<Queue> {
        let passive = QueueDeclareOptions { passive: true, ..QueueDeclareOptions::default() };
        self.channel.queue_declare(self.queue.clone(), passive, FieldTable::default()).await
    }

    pub(super) async fn acknowledge(&mut self, acks: &[Ack]) -> Result<()> {
        if acks.is_empty() {
            return Ok(());
        }
        let earlier =
            if self.has_acknowledged_within(ACK_FLUSH_TIME) { self.recent_acks } else { 0 };
        (self.last_ack, self.recent_acks) = (Some(Instant::now()), earlier + acks.len());
        self.untrack(acks);
        let sent =
            acks.iter().map(|ack| self.channel.basic_ack(ack.tag, BasicAckOptions::default()));
        try_join_all(sent).await.map(drop).map_err(failed)
    }

    /// Returns deliveries to the head of the queue.
    pub(super) async fn requeue(&mut self, acks: &[Ack]) -> Result<()> {
        self.untrack(acks);
        let options = BasicRejectOptions { requeue: true };
        let sent = acks.iter().map(|ack| self.channel.basic_reject(ack.tag, options));
        try_join_all(sent).await.map(drop).map_err(failed)
    }

    fn untrack(&mut self, acks: &[Ack]) {
        for Ack { consumer, .. } in acks {
            if let Some(count) = self.unacknowledged.get_mut(consumer) {
                *count = count.saturating_sub(1);
            }
            if let Some(current) =
                self.current.as_mut().filter(|current| current.number == *consumer)
            {
                current.active = Instant::now();
            }
        }
        self.unacknowledged.retain(|_, count| *count > 0);
    }

    /// Confirms earlier acks, which have no response. A channel handles frames in order, and this
    /// `channel.flow` changes nothing.
    pub(super) fn round_trip(&self) -> Confirmation {
        let channel = self.channel.clone();
        let answered =
            async move { channel.channel_flow(ChannelFlowOptions { active: true }).await };
        answered.map(|answer| answer.map(drop).map_err(failed)).boxed()
    }

    pub(super) async fn close(&self) {
        if let Some(last_ack) = self.last_ack.filter(|_| self.recent_acks > UNBUFFERED_ACKS) {
            tokio::time::sleep_until(last_ack + ACK_FLUSH_TIME).await;
        }
        close(&self.channel).await;
    }
}

pub(super) async fn close(channel: &Channel) {
    let _ = channel.close(200, "nobody polls".into()).await;
}

/// Converts an item of a consumer's stream, or its end, to a result.
pub(super) fn delivered(item: Option<lapin::Result<Delivery>>) -> Result<Delivery> {
    item.ok_or_else(|| failed("it ended the consumer, as it does when a queue is deleted"))?
        .map_err(failed)
}

pub(super) fn failed(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Unavailable.because(format!(
        "RabbitMQ does not serve the queue: {cause}; retry, and see the Subscription's status"
    ))
}
