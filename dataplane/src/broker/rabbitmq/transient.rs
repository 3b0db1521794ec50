//! Consumes at `qos: None`, from an auto-delete queue and without acks.

use std::convert::Infallible;

use futures::{FutureExt, StreamExt};
use lapin::{
    Channel,
    options::{BasicConsumeOptions, QueueBindOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable, ShortString},
};
use weir_crds::config::sidecar::Consumer;

use super::{
    codec,
    connection::refusal,
    consuming::SourceConnection,
    reader::{close, delivered, failed},
};
use crate::{
    broker::queue::{Confirmation, Inbox, QueueDriver},
    runtime::error::{Error, Result},
};

/// Removes a queue that is left with no consumer, as after a restart of the broker.
const UNUSED_MILLIS: i32 = 60_000;

pub(super) struct TransientDriver {
    channel: Channel,
    deliveries: lapin::Consumer,
    inbox: Inbox<Infallible>,
    _connection: SourceConnection,
}

impl TransientDriver {
    pub(super) async fn open(
        connection: SourceConnection,
        consumer: &Consumer,
        client_name: &str,
        inbox: Inbox<Infallible>,
    ) -> Result<Self> {
        let queue = ShortString::truncated(consumer.transient_queue());
        let channel = declare(&connection, &queue).await.map_err(failed)?;
        bind(&channel, &queue, consumer).await.map_err(failed)?;
        let options = BasicConsumeOptions { no_ack: true, ..BasicConsumeOptions::default() };
        let tag = ShortString::truncated(client_name);
        let consuming = channel.basic_consume(queue, tag, options, FieldTable::default());
        let deliveries = consuming.await.map_err(failed)?;
        Ok(Self { channel, deliveries, inbox, _connection: connection })
    }
}

/// The operator cannot create this queue, since it is deleted with its last consumer. It is durable,
/// because RabbitMQ 4.3 closes the connection over a shared queue that is not.
async fn declare(connection: &lapin::Connection, queue: &ShortString) -> lapin::Result<Channel> {
    let channel = connection.create_channel().await?;
    let options =
        QueueDeclareOptions { durable: true, auto_delete: true, ..QueueDeclareOptions::default() };
    // The virtual host's default type may be one that cannot be auto-deleted.
    let mut arguments = table([("x-queue-type", "classic")]);
    arguments.insert("x-expires".into(), AMQPValue::LongInt(UNUSED_MILLIS));
    match channel.queue_declare(queue.clone(), options, arguments).await {
        // A replica of release 0.1 has declared it with other options.
        Err(error) if refusal(&error).is_some_and(|it| it.starts_with("PRECONDITION_FAILED")) => {
            connection.create_channel().await
        }
        declared => declared.map(|_| channel),
    }
}

async fn bind(channel: &Channel, queue: &ShortString, consumer: &Consumer) -> lapin::Result<()> {
    let source = &consumer.source;
    for binding in consumer.settings.rabbitmq.bindings(&source.name, &source.settings.rabbitmq) {
        let arguments = table(binding.arguments.iter().map(|(k, v)| (k.as_str(), v.as_str())));
        let (exchange, key) = (binding.exchange.into(), binding.key.into());
        channel
            .queue_bind(queue.clone(), exchange, key, QueueBindOptions::default(), arguments)
            .await?;
    }
    Ok(())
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
