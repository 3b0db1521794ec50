//! RabbitMQ, over AMQP 0-9-1 on lapin.

mod ack_timeout;
mod codec;
mod connection;
mod consuming;
mod durable;
mod give_back;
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

use self::{
    ack_timeout::AckTimeout,
    consuming::{ConnectionPool, SourceConnection},
    durable::DurableDriver,
    publisher::Publisher,
    transient::TransientDriver,
};
pub use self::{connection::connect, give_back::return_held};
use super::{
    Broker, Sink, Source,
    client_names::ClientNames,
    queue::{CarryoverCache, Reconnecting, SourceBuilder},
};
use crate::runtime::{address::PublishOption, error::Result};

pub(super) struct RabbitMq {
    client: Arc<Client>,
    carryovers: CarryoverCache,
}

/// One Subscription's connections. Publishing has its own because RabbitMQ blocks a publishing
/// connection when it is short of memory, which only consuming can relieve.
struct Client {
    settings: RabbitMqConnection,
    names: ClientNames,
    publishing: Reconnecting<Arc<Publisher>>,
    consuming: ConnectionPool,
    ack_timeout: AckTimeout,
}

impl RabbitMq {
    pub(super) fn new(settings: &RabbitMqConnection, names: ClientNames) -> Self {
        let (publishing, consuming, ack_timeout) = Default::default();
        let client =
            Client { settings: settings.clone(), names, publishing, consuming, ack_timeout };
        Self { client: Arc::new(client), carryovers: CarryoverCache::default() }
    }
}

impl Client {
    async fn publisher(&self) -> Result<Arc<Publisher>> {
        let connect =
            async { connect(&self.settings, &self.names.producer).await.map(Publisher::new) };
        self.publishing.get(|open| open.is_connected(), connect).await
    }

    async fn consuming(&self) -> Result<SourceConnection> {
        let connect = || connect(&self.settings, &self.names.consumer);
        self.consuming.get(&self.ack_timeout, connect).await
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

    fn supports(&self, option: PublishOption) -> bool {
        matches!(
            option,
            PublishOption::RoutingKey | PublishOption::Priority | PublishOption::Expiration
        )
    }

    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink> {
        Box::new(sink::ExchangeSink { rabbit: self, to: destination.clone() })
    }

    fn default_address<'a>(&self, destination: &'a Destination) -> &'a str {
        destination.settings.rabbitmq.routing_key.as_deref().unwrap_or_default()
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let Self { client, carryovers } = self;
        if consumer.qos == Qos::None {
            let builder = SourceBuilder::new(BrokerType::RabbitMq, carryovers, consumer);
            let (connection, inbox) = (client.consuming().await?, builder.inbox.clone());
            let driver = TransientDriver::open(connection, consumer, &client.names.consumer, inbox);
            return Ok(builder.start(driver.await?));
        }
        let builder = SourceBuilder::new(BrokerType::RabbitMq, carryovers, consumer);
        let driver = DurableDriver::open(client, consumer, &builder).await?;
        Ok(builder.start(driver))
    }
}
