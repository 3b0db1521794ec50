//! The broker-specific parts of a sidecar's configuration. Like the rest, they are a stored format.

mod kafka;
mod mqtt;
mod rabbitmq;
mod solace;
mod topic_filter;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use self::topic_filter::topic_matches;
pub use self::{kafka::*, mqtt::*, rabbitmq::*, solace::*};
use super::{Consumer, Destination, Login, Server, Tls};
use crate::{
    BrokerType, HumanDuration,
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

    /// This connection with `login` as its user.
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

    /// The TLS settings, unless it carries messages without TLS.
    pub(crate) fn tls_mut(&mut self) -> Option<&mut Tls> {
        match self {
            Self::Kafka(kafka) => kafka.tls.as_mut(),
            Self::RabbitMq(RabbitMqConnection { entrance, .. })
            | Self::Mqtt(MqttConnection { entrance, .. })
            | Self::Solace(SolaceConnection { entrance, .. }) => {
                entrance.server.secure.then_some(&mut entrance.tls)
            }
            Self::Embedded => None,
        }
    }
}

/// A broker's listener, with the login and TLS settings needed to connect.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ConnectOptions {
    /// The address.
    pub server: Server,
    /// `None` if the broker needs no login, or authenticates by client certificate.
    pub login: Option<Login>,
    /// The CA certificates and client certificate, used if the listener has TLS.
    pub tls: Tls,
}

/// A Topic's broker-specific settings. Only the fields for its own broker type are set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TopicSettings {
    /// How long a message may wait in a queue.
    #[serde(skip_serializing_if = "is_default")]
    pub retention: Option<HumanDuration>,
    /// Whether a message that is routed to no queue is accepted.
    #[serde(skip_serializing_if = "is_default")]
    pub allow_unroutable: bool,
    /// The filters, relative to the topic, of the topics beneath it that producers may publish to.
    #[serde(skip_serializing_if = "is_default")]
    pub subtopics: Vec<String>,
    /// On Kafka, whether Weir may put the first ACL on a topic that it did not create.
    #[serde(skip_serializing_if = "is_default")]
    pub restrict_access: bool,
    /// For RabbitMQ.
    #[serde(skip_serializing_if = "is_default")]
    pub rabbitmq: RabbitMqTopic,
    /// For Solace.
    #[serde(skip_serializing_if = "is_default")]
    pub solace: SolaceTopic,
}

/// A `consume` entry's broker-specific settings. Only the field for its own broker type is set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ConsumeSettings {
    /// For Kafka.
    #[serde(skip_serializing_if = "is_default")]
    pub kafka: KafkaGroup,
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

impl ConsumeSettings {
    /// Whether `broker` routes a message of `source` with this `address` to the entry.
    pub(super) fn receives<'a>(
        &self,
        broker: BrokerType,
        source: &Destination,
        address: &str,
        header: impl Fn(&str) -> Option<&'a [u8]>,
    ) -> bool {
        match broker {
            BrokerType::Embedded | BrokerType::Kafka => true,
            BrokerType::RabbitMq => rabbitmq::routes_to(&self.rabbitmq, source, address, header),
            BrokerType::Mqtt => {
                self.mqtt.filters(&source.name).iter().any(|filter| topic_matches(filter, address))
            }
            BrokerType::Solace => {
                let subscriptions = self.solace.subscriptions(&source.name);
                subscriptions.iter().any(|subscription| topic_matches(subscription, address))
            }
        }
    }

    /// The broker's wildcard for all lower levels, if the entry has its own topic filters.
    pub(crate) fn multi_level_wildcard(&self) -> Option<char> {
        let mqtt = (!self.mqtt.topic_filters.is_empty()).then_some('#');
        mqtt.or((!self.solace.topic_subscriptions.is_empty()).then_some('>'))
    }
}

impl Destination {
    /// Where topics have levels, the MQTT filters of all that a producer may publish to.
    pub fn publish_filters(&self) -> impl Iterator<Item = String> {
        let beneath =
            self.settings.subtopics.iter().map(|filter| format!("{}/{filter}", self.name));
        std::iter::once(self.name.clone()).chain(beneath)
    }

    /// The filters of a `consume` entry that lists none, given the broker's wildcard for all `lower`
    /// levels. Without subtopics there are none, and it reads the topic alone.
    pub fn default_filters(&self, lower: char) -> Vec<String> {
        if self.settings.subtopics.is_empty() {
            Vec::new()
        } else if lower == '#' {
            vec![format!("{}/#", self.name)]
        } else {
            let name = self.name.replace('+', "*");
            vec![format!("{name}/{lower}"), name]
        }
    }

    /// Whether the broker topic `topic` is one that a producer may publish to.
    pub fn allows_publishing_to(&self, topic: &str) -> bool {
        self.publish_filters().any(|filter| topic_matches(&filter, topic))
    }

    /// Whether the broker topic `topic` is this one, or lies beneath it.
    pub fn includes(&self, topic: &str) -> bool {
        topic_matches(&format!("{}/#", self.name), topic)
    }

    /// Whether its name has a wildcard, so that each message must say which topic it goes to.
    pub fn has_wildcard(&self) -> bool {
        self.name.contains('+')
    }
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

    /// The holding queue of `queue`. On RabbitMQ, the exchange that routes to it has the same name.
    /// Brokers store it, so this rule can never change.
    pub fn holding_queue_of(queue: &str) -> String {
        // Solace allows 200 characters.
        if queue.len() <= 192 {
            return format!("{queue}:waiting");
        }
        let start = &queue[..queue.floor_char_boundary(167)];
        format!("{start}:{}:waiting", &blake3::hash(queue.as_bytes()).to_hex()[..24])
    }
}
