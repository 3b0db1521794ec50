//! RabbitMQ, over AMQP 0-9-1 on lapin.

mod ack_timeout;
mod codec;
mod connection;
mod feed;
mod holding;
mod publisher;
mod reader;
mod repair;
mod sink;
mod transient;

use std::sync::Arc;

use async_trait::async_trait;
use weir_crds::{
    BrokerType,
    config::sidecar::{Consumer, Destination, RabbitMqConnection},
    resources::Qos,
};

pub use self::connection::connect;
use self::{
    ack_timeout::AckTimeout, feed::QueueFeed, publisher::Publisher, transient::TransientFeed,
};
use super::{
    Broker, Sink, Source,
    client_names::ClientNames,
    queue::{Memories, Opening, Redial},
};
use crate::runtime::error::Result;

pub(super) struct RabbitMq {
    client: Arc<Client>,
    memories: Memories,
}

/// One Subscription's two connections. RabbitMQ stops reading from one that publishes when it is
/// short of memory, and only consuming can relieve that.
struct Client {
    settings: RabbitMqConnection,
    names: ClientNames,
    publishing: Redial<Arc<Publisher>>,
    consuming: Redial<Arc<lapin::Connection>>,
    ack_timeout: AckTimeout,
}

impl RabbitMq {
    pub(super) fn new(settings: &RabbitMqConnection, names: ClientNames) -> Self {
        let (publishing, consuming, ack_timeout) = Default::default();
        let client =
            Client { settings: settings.clone(), names, publishing, consuming, ack_timeout };
        Self { client: Arc::new(client), memories: Memories::default() }
    }
}

impl Client {
    async fn publisher(&self) -> Result<Arc<Publisher>> {
        let connect =
            async { connect(&self.settings, &self.names.producer).await.map(Publisher::new) };
        self.publishing.get(|open| open.is_connected(), connect).await
    }

    async fn consuming(&self) -> Result<Arc<lapin::Connection>> {
        let connect = async {
            let connected = connect(&self.settings, &self.names.consumer).await;
            connected.inspect(|connection| self.ack_timeout.learn_from(connection)).map(Arc::new)
        };
        self.consuming.get(|open| open.status().connected(), connect).await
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
        let Self { client, memories } = self;
        if consumer.qos == Qos::None {
            let opening = Opening::new(BrokerType::RabbitMq, memories, consumer);
            let (connection, inbox) = (client.consuming().await?, opening.inbox.clone());
            let feed = TransientFeed::open(&connection, consumer, &client.names.consumer, inbox);
            return Ok(opening.start(feed.await?));
        }
        let opening = Opening::new(BrokerType::RabbitMq, memories, consumer);
        let feed = QueueFeed::open(client, consumer, &opening).await?;
        Ok(opening.start(feed))
    }
}
