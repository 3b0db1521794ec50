//! Apache Kafka, on librdkafka.

mod background_drop;
mod batching;
mod codec;
mod committer;
mod config;
mod group_protocol;
mod handover;
mod health;
mod linger;
mod login_check;
mod member;
mod native;
mod permits;
mod positions;
mod reader;
mod refetcher;
mod replay;
mod sink;
mod source;
mod start_offsets;
mod tokens;
mod topic_check;

use std::sync::Arc;

use async_trait::async_trait;
use rdkafka::consumer::Consumer as _;
use weir_crds::config::sidecar::{Consumer, Destination, KafkaConnection};

pub(super) use self::login_check::LoginCheck;
pub use self::{
    config::{ClientSettings, client_config},
    tokens::{Authenticated, KafkaClient},
};
use super::{
    Broker, CONNECT_TIMEOUT, Cursor, Replay, Seek, Sink, Source, client_names::ClientNames,
    offsets::MemoryOffsets,
};
use crate::runtime::{address::PublishOption, error::Result};

/// One Subscription's Kafka clients: producers shared by all its topics, and a consumer for each
/// open source.
pub(super) struct Kafka {
    config: ClientSettings,
    producers: batching::Producers,
    memory_offsets: MemoryOffsets,
}

impl Kafka {
    pub(super) fn new(connection: &KafkaConnection, names: &ClientNames) -> Self {
        let mut config = ClientSettings::new(connection);
        config.set("statistics.interval.ms", "3000");
        let mut for_producers = config.clone();
        for_producers.set("client.id", &names.producer);
        for_producers.set_all(&connection.producer_config);
        let producers = batching::Producers::new(&for_producers);
        config.set("client.id", &names.consumer);
        Self { producers, config, memory_offsets: MemoryOffsets::default() }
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

    fn supports(&self, option: PublishOption) -> bool {
        matches!(option, PublishOption::Partition | PublishOption::CreateTime)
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
        let offset_store =
            start_offsets::OffsetStore::of(&consumer, &self.memory_offsets).on_broker();
        let asking = tokio::task::spawn_blocking(move || {
            let member = member::GroupMember::new(config, &consumer.group, consumer.source.name)?;
            let count = member.context().health.probe(member.client.client(), &member.topic)?;
            let topic_id = member.topic_id(CONNECT_TIMEOUT).unwrap_or_default();
            let starts = offset_store.starts(&member, &(0..count).collect::<Vec<_>>(), topic_id)?;
            Ok(starts.into_iter().map(|start| (start.partition, start.at.offset)).collect())
        });
        asking.await?
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let offset_store = start_offsets::OffsetStore::of(consumer, &self.memory_offsets);
        Ok(Box::new(source::GroupSource::join(&self.config, consumer, offset_store).await?))
    }
}
