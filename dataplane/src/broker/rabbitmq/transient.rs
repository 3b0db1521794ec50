//! Consumes at `qos: None`, from an auto-delete queue and without acks.

use std::convert::Infallible;

use futures::{FutureExt, StreamExt};
use lapin::{
    Channel, Connection,
    options::{BasicConsumeOptions, QueueBindOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable, ShortString},
};
use weir_crds::config::sidecar::Consumer;

use super::{
    codec,
    reader::{close, delivered, failed},
};
use crate::{
    broker::queue::{Confirmation, Inbox, QueueDriver},
    runtime::error::{Error, Result},
};

pub(super) struct TransientDriver {
    channel: Channel,
    deliveries: lapin::Consumer,
    inbox: Inbox<Infallible>,
}

impl TransientDriver {
    pub(super) async fn open(
        connection: &Connection,
        consumer: &Consumer,
        client_name: &str,
        inbox: Inbox<Infallible>,
    ) -> Result<Self> {
        let channel = connection.create_channel().await.map_err(failed)?;
        let queue = declare_transient(&channel, consumer).await.map_err(failed)?;
        let options = BasicConsumeOptions { no_ack: true, ..BasicConsumeOptions::default() };
        let tag = ShortString::truncated(client_name);
        let consuming = channel.basic_consume(queue, tag, options, FieldTable::default());
        let deliveries = consuming.await.map_err(failed)?;
        Ok(Self { channel, deliveries, inbox })
    }
}

/// The operator cannot create this queue, since it is deleted with its last consumer.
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

impl QueueDriver for TransientDriver {
    type Ack = Infallible;

    async fn run(&mut self) -> Error {
        loop {
            match delivered(self.deliveries.next().await) {
                Ok(delivery) => self.inbox.put(codec::decode(delivery), None),
                Err(error) => return error,
            }
        }
    }

    async fn acknowledge(&mut self, _: Vec<Infallible>) -> Result<Confirmation> {
        Ok(std::future::ready(Ok(())).boxed())
    }

    async fn close(self) {
        close(&self.channel).await;
    }
}
