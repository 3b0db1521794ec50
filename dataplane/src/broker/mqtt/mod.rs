//! MQTT 5, using rumqttc's packet codec.
//!
//! A `consume` entry is a shared subscription, whose messages wait in numbered sessions on the
//! broker. A broker assigns messages to a session even while no client is connected to it, so every
//! session needs an owner. Replicas agree on the owners through the broker itself (see
//! `membership`), and so need neither the operator nor stable names. Each session has a `holding`
//! place in retained messages.

mod client;
mod codec;
mod event_loop;
mod features;
mod group_state;
mod holding;
mod member;
mod membership;
mod packet_codec;
mod qos0;
mod session;
mod shared_queue;
mod shared_subscription;
mod sink;
mod window;

use std::sync::Arc;

use async_trait::async_trait;
use weir_crds::{
    BrokerType,
    config::sidecar::{Consumer, Destination, MqttConnection},
    resources::Qos,
};

pub(super) use self::qos0::Qos0Driver;
pub use self::{
    client::{MqttClient, SessionOptions},
    features::Features,
    group_state::{GroupState, HoldingIndex, STATE_ROOT, SessionRecord, group_state_filter},
    holding::{holding_deletion, holding_filter},
    member::prepare,
    membership::read_exactly,
    session::{seconds, session_id, share},
};
use super::{
    Broker, Sink, Source,
    queue::{CarryoverCache, Reconnecting, SourceBuilder},
};
use crate::runtime::{address::PublishOption, error::Result};

/// One Subscription's connection for publishing. Each source has its own.
pub(super) struct Mqtt {
    settings: MqttConnection,
    client_name: String,
    publishing: Reconnecting<MqttClient>,
    carryovers: CarryoverCache,
}

impl Mqtt {
    pub(super) fn new(settings: &MqttConnection, client_name: String) -> Self {
        let (publishing, carryovers) = (Reconnecting::default(), CarryoverCache::default());
        Self { settings: settings.clone(), client_name, publishing, carryovers }
    }
}

pub(super) async fn try_login(settings: &MqttConnection, client_name: &str) -> Result<()> {
    let options = SessionOptions::clean_session(client_name);
    MqttClient::open(&settings.entrance, options, drop).await?.close().await;
    Ok(())
}

#[async_trait]
impl Broker for Mqtt {
    fn broker_type(&self) -> BrokerType {
        BrokerType::Mqtt
    }

    fn system(&self) -> &'static str {
        "mqtt"
    }

    fn supports(&self, option: PublishOption) -> bool {
        matches!(
            option,
            PublishOption::BrokerTopic | PublishOption::Retain | PublishOption::Expiration
        )
    }

    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink> {
        Box::new(sink::TopicSink { mqtt: self, to: destination.clone() })
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let Self { settings, client_name, carryovers, .. } = self;
        if consumer.qos == Qos::None {
            let builder = SourceBuilder::new(BrokerType::Mqtt, carryovers, consumer);
            let filters = consumer.settings.mqtt.filters(&consumer.source.name);
            let (entrance, group) = (&settings.entrance, &consumer.group);
            let driver = Qos0Driver::open(entrance, client_name, group, &filters, &builder).await?;
            return Ok(builder.start(driver));
        }
        let builder = SourceBuilder::new(BrokerType::Mqtt, carryovers, consumer);
        let driver = shared_subscription::SharedSubscriptionDriver::open(
            settings,
            consumer,
            client_name,
            &builder,
        )
        .await?;
        Ok(builder.start(driver))
    }
}
