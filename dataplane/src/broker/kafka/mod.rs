//! Apache Kafka, on librdkafka.

mod batching;
mod client;
mod codec;
mod handover;
mod membership;
mod native;
mod pacing;
mod permits;
mod positions;
mod reader;
mod replay;
mod rereader;
mod sink;
mod source;
mod starts;
mod topic_check;

use std::sync::Arc;

use async_trait::async_trait;
use rdkafka::{ClientConfig, consumer::Consumer as _};
use weir_crds::config::sidecar::{Consumer, Destination, KafkaConnection};

pub use self::client::client_config;
use super::{
    Broker, CONNECT_TIMEOUT, Cursor, Replay, Seek, Sink, Source, client_names::ClientNames,
    offsets::Volatile,
};
use crate::runtime::error::Result;

/// One Subscription's clients: producers that all of its topics share, and a consumer for each
/// open source.
pub(super) struct Kafka {
    config: ClientConfig,
    producers: batching::Producers,
    volatile: Volatile,
}

impl Kafka {
    pub(super) fn new(connection: &KafkaConnection, names: &ClientNames) -> Self {
        let mut config = client_config(connection);
        config.set("statistics.interval.ms", "3000");
        let producers = batching::Producers::new(config.set("client.id", &names.producer));
        config.set("client.id", &names.consumer);
        Self { producers, config, volatile: Volatile::default() }
    }
}

#[async_trait]
impl Broker for Kafka {
    fn broker_type(&self) -> weir_crds::BrokerType {
        weir_crds::BrokerType::Kafka
    }

    fn system(&self) -> &'static str {
        "kafka"
    }

    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink> {
        Box::new(self.producers.sink(&destination.name))
    }

    async fn replay(&self, consumer: &Consumer, seek: Seek) -> Result<(Cursor, Box<dyn Replay>)> {
        replay::open(&self.config, consumer, seek).await
    }

    fn keeps_log(&self) -> bool {
        true
    }

    async fn position(&self, consumer: &Consumer) -> Result<Cursor> {
        let (config, consumer) = (self.config.clone(), consumer.clone());
        let origin = starts::Origin::of(&consumer, &self.volatile).on_broker();
        let asking = tokio::task::spawn_blocking(move || {
            let member = membership::Member::new(config, &consumer.group, consumer.source.name)?;
            let count = member.context().watch.probe(member.client.client(), &member.topic)?;
            let topic_id = member.topic_id(CONNECT_TIMEOUT).unwrap_or_default();
            let starts = origin.starts(&member, &(0..count).collect::<Vec<_>>(), topic_id)?;
            Ok(starts.into_iter().map(|start| (start.partition, start.at.offset)).collect())
        });
        asking.await?
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let origin = starts::Origin::of(consumer, &self.volatile);
        Ok(Box::new(source::GroupSource::join(&self.config, consumer, origin).await?))
    }
}
