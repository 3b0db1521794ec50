//! The parts of a sidecar's configuration that only RabbitMQ, MQTT and Solace have. They are a
//! stored format, like the rest of [`crate::config::sidecar`].

use serde::{Deserialize, Serialize};

use super::{Consumer, Login, Server, Tls};
use crate::{
    Span,
    resources::{
        MqttConsume, RabbitMqConsume, RabbitMqTopic, SessionExpiry, SolaceConsume, SolaceTopic,
        is_default,
    },
};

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

/// How to reach RabbitMQ.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RabbitMqConnection {
    /// The AMQP listener.
    #[serde(flatten)]
    pub entrance: Entrance,
    /// The virtual host.
    pub vhost: String,
    /// The management plugin.
    pub management_url: String,
}

/// How to reach an MQTT broker.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MqttConnection {
    /// The listener.
    #[serde(flatten)]
    pub entrance: Entrance,
    /// How long an unattended session lasts.
    pub session_expiry: SessionExpiry,
}

/// How to reach Solace.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SolaceConnection {
    /// The AMQP listener.
    #[serde(flatten)]
    pub entrance: Entrance,
    /// The MQTT listener, which takes the same login.
    pub mqtt: Option<Server>,
    /// The management listener.
    pub semp_url: String,
    /// The message VPN.
    pub vpn: String,
    /// The client profile of the users that Weir makes.
    pub client_profile: String,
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
    /// RabbitMQ's queue at `qos: None`. No name that a spec can give holds a colon, so this is
    /// neither the durable queue of the other levels nor any exchange.
    pub fn transient_queue(&self) -> String {
        format!("{}:transient", self.group)
    }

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
