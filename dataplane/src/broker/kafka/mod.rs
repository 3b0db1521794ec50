//! Apache Kafka, on librdkafka.

mod client;
mod codec;
mod membership;
mod replay;
mod sink;
mod source;

use std::sync::Arc;

use async_trait::async_trait;
use rdkafka::ClientConfig;
use weir_crds::sidecar::{Consumer, Destination, KafkaConnection};

pub use self::client::client_config;
use super::{Broker, Cursor, Replay, Seek, Sink, Source, offsets::Volatile};
use crate::error::Result;

/// One Subscription's clients: a producer that all of its topics share, and a consumer for each
/// open source.
pub(super) struct Kafka {
    config: ClientConfig,
    producer: sink::SharedProducer,
    volatile: Volatile,
}

impl Kafka {
    pub(super) fn new(connection: &KafkaConnection, client_name: &str) -> Self {
        let mut config = client_config(connection);
        config.set("client.id", client_name);
        Self { producer: sink::SharedProducer::new(&config), config, volatile: Volatile::default() }
    }
}

#[async_trait]
impl Broker for Kafka {
    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink> {
        Box::new(sink::TopicSink::new(self, &destination.name))
    }

    async fn replay(&self, consumer: &Consumer, seek: Seek) -> Result<(Cursor, Box<dyn Replay>)> {
        replay::open(&self.config, consumer, seek).await
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let volatile = self.volatile.of(consumer);
        Ok(Box::new(source::GroupSource::join(&self.config, consumer, volatile).await?))
    }
}
