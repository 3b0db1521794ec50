//! RabbitMQ, over AMQP 0-9-1 on lapin.

mod codec;
mod connection;
mod feed;
mod sink;

use std::sync::Arc;

use async_trait::async_trait;
use weir_crds::{
    BrokerType,
    sidecar::{Consumer, Destination, RabbitMqConnection},
};

pub use self::connection::connect;
use super::{
    Broker, Sink, Source,
    client_names::ClientNames,
    queue::{Memories, Opening, Redial},
};
use crate::error::Result;

/// One Subscription's two connections. RabbitMQ stops reading from one that publishes when it is
/// short of memory, and only consuming can relieve that.
pub(super) struct RabbitMq {
    settings: RabbitMqConnection,
    names: ClientNames,
    publishing: Redial<Arc<sink::Publisher>>,
    consuming: Redial<Arc<lapin::Connection>>,
    memories: Memories,
}

impl RabbitMq {
    pub(super) fn new(settings: &RabbitMqConnection, names: ClientNames) -> Self {
        Self {
            settings: settings.clone(),
            names,
            publishing: Redial::default(),
            consuming: Redial::default(),
            memories: Memories::default(),
        }
    }

    async fn connect(&self, name: &str) -> Result<lapin::Connection> {
        Ok(connect(&self.settings, name).await?)
    }
}

#[async_trait]
impl Broker for RabbitMq {
    fn broker_type(&self) -> BrokerType {
        BrokerType::RabbitMq
    }

    fn system(&self) -> &'static str {
        "rabbitmq"
    }

    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink> {
        Box::new(sink::ExchangeSink { rabbit: self, to: destination.clone() })
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let connect = async { self.connect(&self.names.consumer).await.map(Arc::new) };
        let connection = self.consuming.get(|open| open.status().connected(), connect).await?;
        let opening = Opening::new(BrokerType::RabbitMq, &self.memories, consumer);
        let feed =
            feed::QueueFeed::open(&connection, consumer, &self.names.consumer, &opening).await?;
        Ok(opening.start(feed))
    }
}
