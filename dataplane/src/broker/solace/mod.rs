//! Solace, over open protocols: AMQP 1.0 on fe2o3-amqp, and MQTT for `qos: None` and retained
//! messages.
//!
//! It is written from Solace's documentation and tested on Apache Artemis. It has not been tested
//! on a real Solace broker.

mod codec;
mod connection;
mod durable;
mod holding;
mod reader;
mod sink;

use std::sync::Arc;

use async_trait::async_trait;
use weir_crds::{
    BrokerType,
    config::sidecar::{ConnectOptions, Consumer, Destination, MqttConnection, SolaceConnection},
    resources::{Qos, SessionExpiry},
};

use self::connection::Connection;
use super::{
    Broker, Sink, Source,
    mqtt::{Mqtt, Qos0Driver},
    queue::{CarryoverCache, Reconnecting, SourceBuilder},
};
use crate::runtime::{
    address::PublishOption,
    error::{ErrorKind, Result},
};

/// One Subscription's connection for publishing. Each source has its own, since Solace gives
/// unsettled messages back only when a connection ends.
pub(super) struct Solace {
    settings: SolaceConnection,
    client_name: String,
    publishing: Reconnecting<Arc<Connection>>,
    /// The client of the VPN's MQTT listener, if the Broker names one.
    mqtt: Option<Arc<Mqtt>>,
    carryovers: CarryoverCache,
}

impl Solace {
    pub(super) fn new(settings: &SolaceConnection, client_name: String) -> Self {
        let (publishing, carryovers) = (Reconnecting::default(), CarryoverCache::default());
        let mqtt = settings.mqtt.clone().map(|server| {
            let entrance = ConnectOptions { server, ..settings.entrance.clone() };
            let (session_expiry, is_mosquitto) = (SessionExpiry::default(), false);
            let settings = MqttConnection { entrance, session_expiry, is_mosquitto };
            Arc::new(Mqtt::new(&settings, client_name.clone()))
        });
        Self { settings: settings.clone(), client_name, publishing, mqtt, carryovers }
    }

    async fn connect(&self) -> Result<Arc<Connection>> {
        Ok(Arc::new(Connection::open(&self.settings.entrance, &self.client_name).await?))
    }

    /// AMQP cannot subscribe to direct messages.
    async fn subscribe_direct(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let server = self.settings.mqtt.clone().ok_or_else(|| {
            ErrorKind::Unavailable.because("qos: None needs spec.solace.mqttUrl on the Broker")
        })?;
        let entrance = ConnectOptions { server, ..self.settings.entrance.clone() };
        let filters = consumer.settings.solace.mqtt_filters(&consumer.source.name);
        let builder = SourceBuilder::new(BrokerType::Solace, &self.carryovers, consumer);
        let (name, group) = (&self.client_name, &consumer.group);
        let driver = Qos0Driver::open(&entrance, name, group, &filters, &builder).await?;
        Ok(builder.start(driver))
    }
}

pub(super) async fn try_login(settings: &SolaceConnection, client_name: &str) -> Result<()> {
    let connection = Connection::open(&settings.entrance, client_name).await?;
    let _ = tokio::time::timeout(super::CONFIRM_TIMEOUT, connection.close()).await;
    Ok(())
}

#[async_trait]
impl Broker for Solace {
    fn broker_type(&self) -> BrokerType {
        BrokerType::Solace
    }

    fn system(&self) -> &'static str {
        "solace"
    }

    fn supports(&self, option: PublishOption) -> bool {
        matches!(option, PublishOption::BrokerTopic | PublishOption::Retain)
    }

    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink> {
        Box::new(sink::TopicSink::new(self, destination))
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        if consumer.qos == Qos::None {
            return self.subscribe_direct(consumer).await;
        }
        let builder = SourceBuilder::new(BrokerType::Solace, &self.carryovers, consumer);
        let driver =
            durable::DurableDriver::open(self.connect().await?, consumer, &builder).await?;
        Ok(builder.start(driver))
    }
}
