//! Consuming a queue, on a channel of its own.

use futures::{FutureExt, StreamExt, future::try_join_all};
use lapin::{
    Channel, Connection,
    options::{
        BasicAckOptions, BasicConsumeOptions, BasicQosOptions, QueueBindOptions,
        QueueDeclareOptions,
    },
    types::{AMQPValue, DeliveryTag, FieldTable, ShortString},
};
use weir_crds::{resources::Qos, sidecar::Consumer};

use super::codec;
use crate::{
    broker::queue::{Confirmation, Feed, Inbox, Opening},
    error::{Error, ErrorKind, Result},
};

pub(super) struct QueueFeed {
    channel: Channel,
    deliveries: lapin::Consumer,
    inbox: Inbox<DeliveryTag>,
    window: u16,
    needs_acks: bool,
}

impl QueueFeed {
    pub(super) async fn open(
        connection: &Connection,
        consumer: &Consumer,
        client_name: &str,
        opening: &Opening<DeliveryTag>,
    ) -> Result<Self> {
        let channel = connection.create_channel().await.map_err(failed)?;
        let needs_acks = consumer.qos != Qos::None;
        let queue = if needs_acks {
            channel.basic_qos(opening.window, BasicQosOptions::default()).await.map_err(failed)?;
            ShortString::truncated(&consumer.group)
        } else {
            declare_transient(&channel, consumer).await.map_err(failed)?
        };
        let options = BasicConsumeOptions { no_ack: !needs_acks, ..BasicConsumeOptions::default() };
        let tag = ShortString::truncated(client_name);
        let consuming = channel.basic_consume(queue, tag, options, FieldTable::default());
        let deliveries = consuming.await.map_err(failed)?;
        let (inbox, window) = (opening.inbox.clone(), opening.window);
        Ok(Self { channel, deliveries, inbox, window, needs_acks })
    }
}

/// The operator cannot make this queue, since it goes with its last consumer.
async fn declare_transient(channel: &Channel, consumer: &Consumer) -> lapin::Result<ShortString> {
    let queue = ShortString::truncated(consumer.transient_queue());
    let options = QueueDeclareOptions { auto_delete: true, ..QueueDeclareOptions::default() };
    // The virtual host's default type may be one that cannot be transient.
    let classic = table([("x-queue-type", "classic")]);
    channel.queue_declare(queue.clone(), options, classic).await?;
    let source = &consumer.source;
    for binding in consumer.settings.rabbitmq.bindings(&source.name, &source.settings.rabbitmq) {
        let arguments = table(binding.arguments.iter().map(|(k, v)| (k.as_str(), v.as_str())));
        let (exchange, key) = (binding.exchange.into(), binding.key.into());
        channel
            .queue_bind(queue.clone(), exchange, key, QueueBindOptions::default(), arguments)
            .await?;
    }
    Ok(queue)
}

fn table<'a>(entries: impl IntoIterator<Item = (&'a str, &'a str)>) -> FieldTable {
    let mut table = FieldTable::default();
    for (name, value) in entries {
        table.insert(ShortString::truncated(name), AMQPValue::LongString(value.into()));
    }
    table
}

impl Feed for QueueFeed {
    type Ack = DeliveryTag;

    async fn run(&mut self) -> Error {
        loop {
            match self.deliveries.next().await {
                Some(Ok(delivery)) => {
                    let ack = self.needs_acks.then_some(delivery.delivery_tag);
                    self.inbox.put(codec::decode(delivery), ack);
                }
                Some(Err(error)) => return failed(error),
                None => return failed("it ended the consumer, as it does when a queue is deleted"),
            }
        }
    }

    async fn acknowledge(&mut self, tags: Vec<DeliveryTag>) -> Result<Confirmation> {
        let acks =
            tags.into_iter().map(|tag| self.channel.basic_ack(tag, BasicAckOptions::default()));
        try_join_all(acks).await.map_err(failed)?;
        // An ack has no answer. A channel works in order, and this changes nothing.
        let (channel, window) = (self.channel.clone(), self.window);
        let answered = async move { channel.basic_qos(window, BasicQosOptions::default()).await };
        Ok(answered.map(|answer| answer.map_err(failed)).boxed())
    }

    async fn close(self) {
        let _ = self.channel.close(200, "nobody polls".into()).await;
    }
}

fn failed(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Unavailable.because(format!(
        "RabbitMQ does not serve the queue: {cause}; retry, and see the Subscription's status"
    ))
}
