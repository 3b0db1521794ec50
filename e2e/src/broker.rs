//! The broker type as a parameter of a test, and the manifests that a test uses on it.

use weir_crds::BrokerType;

use crate::scratch;

/// A type of broker that Weir supports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub enum Broker {
    /// The log of `weir dev`.
    Embedded,
    /// The shared Kafka, with SCRAM and ACLs enforced.
    Kafka,
    /// The shared RabbitMQ.
    RabbitMq,
    /// The shared Mosquitto, with its security plugin.
    Mqtt,
    /// The shared stand-ins for Solace.
    Solace,
    /// The shared Artemis, as a second MQTT broker.
    #[value(skip)]
    Artemis,
}

impl Broker {
    /// What Weir declares that it can do.
    pub fn declared(self) -> BrokerType {
        match self {
            Self::Embedded => BrokerType::Embedded,
            Self::Kafka => BrokerType::Kafka,
            Self::RabbitMq => BrokerType::RabbitMq,
            Self::Mqtt | Self::Artemis => BrokerType::Mqtt,
            Self::Solace => BrokerType::Solace,
        }
    }
}

/// One test's manifests for a broker that other tests use too.
///
/// Its resources are in the namespace `default`, on the Broker `main`. A Topic keeps the name that
/// the test gives it, while every name on the broker starts with a prefix of the tenant's own.
#[derive(Clone, Debug)]
pub struct Tenant {
    /// Such as `t7-`.
    pub prefix: String,
    /// The Broker and its Secrets, as YAML documents.
    pub broker: String,
}

impl Tenant {
    /// A tenant of the Broker `main` that `broker` declares.
    pub fn new(broker: String) -> Self {
        Self { prefix: format!("{}-", scratch::unique_name()), broker }
    }

    /// `name` behind the prefix: a Topic's name on the broker, or a Subscription's own.
    pub fn name(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// A Topic. `spec` has its further fields in YAML's flow style, as in `retention: 1h`.
    pub fn topic(&self, name: &str, spec: &str) -> String {
        let own = format!("brokerRef: {{name: main}}, topicName: {}", self.name(name));
        document("Topic", name, &format!("{own}, {spec}"))
    }

    /// A Subscription for the service account `name`. `spec` is as in `produce: [{topic: orders}]`.
    pub fn subscription(&self, name: &str, spec: &str) -> String {
        document("Subscription", &self.name(name), &format!("serviceAccountName: {name}, {spec}"))
    }

    /// The Broker and `resources`, as one file.
    pub fn manifests(&self, resources: &[String]) -> String {
        format!("{}{}", self.broker, resources.concat())
    }

    /// The Topic `orders`, and the Subscription `app` that produces and consumes it. `consume` has
    /// further fields of its entry, as in `qos: Auto`.
    pub fn loopback(&self, consume: &str) -> String {
        let spec = format!("produce: [{{topic: orders}}], consume: [{{topic: orders, {consume}}}]");
        self.manifests(&[self.topic("orders", ""), self.subscription("app", &spec)])
    }
}

/// One of Weir's resources as a YAML document. `spec` has its fields in YAML's flow style.
pub fn document(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: weir.dev/v1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n"
    )
}

/// A Secret as a YAML document.
pub fn secret(name: &str, data: &[(&str, &str)]) -> String {
    let data: serde_json::Value = data.iter().copied().collect();
    format!("---\napiVersion: v1\nkind: Secret\nmetadata: {{name: {name}}}\nstringData: {data}\n")
}
