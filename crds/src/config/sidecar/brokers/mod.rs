//! The broker-specific parts of a sidecar's configuration. Like the rest, they are a stored format.

mod kafka;
mod mqtt;
pub(super) mod rabbitmq;
mod solace;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

pub use self::{kafka::*, mqtt::*, rabbitmq::*, solace::*};
use super::{Consumer, Login, Server, Tls};
use crate::{
    Span,
    resources::{
        MqttConsume, RabbitMqConsume, RabbitMqTopic, SolaceConsume, SolaceTopic, is_default,
    },
};

/// How to reach a broker and log in.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Connection {
    /// A Kafka cluster.
    Kafka(KafkaConnection),
    /// A virtual host of RabbitMQ.
    #[serde(rename = "rabbitmq")]
    RabbitMq(RabbitMqConnection),
    /// An MQTT 5 broker.
    Mqtt(MqttConnection),
    /// A message VPN of Solace.
    Solace(SolaceConnection),
    /// The log of the `weir dev` process that the sidecar runs in.
    Embedded,
}

impl Connection {
    /// The addresses that identify the broker. `weir dev` stores them, so their form cannot change.
    pub fn addresses(&self) -> BTreeSet<String> {
        match self {
            Self::Kafka(kafka) => kafka.bootstrap_servers.iter().cloned().collect(),
            Self::RabbitMq(rabbit) => {
                [format!("{} {}", rabbit.management_url, rabbit.vhost)].into()
            }
            Self::Mqtt(mqtt) => [mqtt.entrance.server.to_string()].into(),
            Self::Solace(solace) => [format!("{} {}", solace.semp_url, solace.vpn)].into(),
            Self::Embedded => BTreeSet::new(),
        }
    }

    /// The same, as the user `login`.
    pub(crate) fn with_login(mut self, login: Option<Login>) -> Self {
        match &mut self {
            Self::Kafka(kafka) => kafka.login = login,
            Self::RabbitMq(RabbitMqConnection { entrance, .. })
            | Self::Mqtt(MqttConnection { entrance, .. })
            | Self::Solace(SolaceConnection { entrance, .. }) => entrance.login = login,
            Self::Embedded => {}
        }
        self
    }
}

/// A listener, with all that it takes to be let in.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Entrance {
    /// Where it is.
    pub server: Server,
    /// Absent where the broker asks for none, or goes by the certificate.
    pub login: Option<Login>,
    /// What to trust and present, wherever TLS is spoken.
    pub tls: Tls,
}

/// What a Topic's spec says for its sort of broker. The parts for other sorts are empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TopicSettings {
    /// How long a message may wait in a queue.
    #[serde(skip_serializing_if = "is_default")]
    pub retention: Option<Span>,
    /// Whether a message that no queue takes is accepted.
    #[serde(skip_serializing_if = "is_default")]
    pub allow_unroutable: bool,
    /// For RabbitMQ.
    #[serde(skip_serializing_if = "is_default")]
    pub rabbitmq: RabbitMqTopic,
    /// For Solace.
    #[serde(skip_serializing_if = "is_default")]
    pub solace: SolaceTopic,
}

/// What a `consume` entry says for its sort of broker. The parts for other sorts are empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ConsumeSettings {
    /// For RabbitMQ.
    #[serde(skip_serializing_if = "is_default")]
    pub rabbitmq: RabbitMqConsume,
    /// For MQTT.
    #[serde(skip_serializing_if = "is_default")]
    pub mqtt: MqttConsume,
    /// For Solace.
    #[serde(skip_serializing_if = "is_default")]
    pub solace: SolaceConsume,
}

impl Consumer {
    /// The queue in which its messages wait for a retry, a delay or their key.
    pub fn holding_queue(&self) -> String {
        Self::holding_queue_of(&self.group)
    }

    /// Whether `name` is that of a holding queue.
    pub fn is_holding_queue(name: &str) -> bool {
        name.ends_with(":waiting")
    }

    /// The holding queue of `queue`. On RabbitMQ, the exchange that feeds it has the same name.
    /// Brokers store it, so this rule can never change.
    pub fn holding_queue_of(queue: &str) -> String {
        // Solace allows 200 characters.
        if queue.len() <= 192 {
            return format!("{queue}:waiting");
        }
        format!("{queue:.167}:{}:waiting", &blake3::hash(queue.as_bytes()).to_hex()[..24])
    }
}
