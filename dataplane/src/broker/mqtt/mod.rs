//! MQTT 5, on rumqttc's packets.
//!
//! A `consume` entry is a shared subscription, whose messages wait in numbered sessions on the
//! broker. A broker deals messages to a session whether or not anybody is connected to it, so no
//! session may be left without an owner. Replicas agree on who holds which through the broker itself
//! (see `roster`), and so need neither the operator nor stable names. Each session has a `holding` place
//! in retained messages.

mod codec;
mod holding;
mod link;
mod live;
mod member;
mod packets;
mod roster;
mod seat;
mod shared;
mod sink;
mod window;

use std::sync::Arc;

use async_trait::async_trait;
use weir_crds::{
    BrokerType,
    config::sidecar::{Consumer, Destination, MqttConnection},
    resources::Qos,
};

pub(super) use self::live::LiveFeed;
pub use self::{
    holding::{holding_deletion, holding_filter},
    link::{Hello, Link},
    member::prepare,
    roster::{Board, HoldingIndex, Mark, ROSTER_ROOT, roster_filter},
    seat::{seconds, session_id, share},
};
use super::{
    Broker, Sink, Source,
    queue::{Memories, Opening, Redial},
};
use crate::runtime::error::Result;

/// One Subscription's connection for publishing. Each source has its own.
pub(super) struct Mqtt {
    settings: MqttConnection,
    client_name: String,
    publishing: Redial<Link>,
    memories: Memories,
}

impl Mqtt {
    pub(super) fn new(settings: &MqttConnection, client_name: String) -> Self {
        let (publishing, memories) = (Redial::default(), Memories::default());
        Self { settings: settings.clone(), client_name, publishing, memories }
    }
}

#[async_trait]
impl Broker for Mqtt {
    fn broker_type(&self) -> BrokerType {
        BrokerType::Mqtt
    }

    fn system(&self) -> &'static str {
        "mqtt"
    }

    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink> {
        Box::new(sink::TopicSink { mqtt: self, to: destination.clone() })
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let Self { settings, client_name, memories, .. } = self;
        if consumer.qos == Qos::None {
            let opening = Opening::new(BrokerType::Mqtt, memories, consumer);
            let filters = consumer.settings.mqtt.filters(&consumer.source.name);
            let (entrance, group) = (&settings.entrance, &consumer.group);
            let feed = LiveFeed::open(entrance, client_name, group, &filters, &opening).await?;
            return Ok(opening.start(feed));
        }
        let opening = Opening::new(BrokerType::Mqtt, memories, consumer);
        let feed = shared::SharedFeed::open(settings, consumer, client_name, &opening).await?;
        Ok(opening.start(feed))
    }
}
