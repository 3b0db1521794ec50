//! A broker for one run alone, which Weir reaches through relays.

use fastrand::Rng;

use crate::{Broker, Kafka, Tenant, kafka::Security, queues::QueueBroker, relay::Relay, scratch};

pub(super) enum DedicatedBroker {
    /// It lives in `weir dev`.
    Embedded,
    Kafka(Vec<Kafka>),
    Queues(Box<QueueBroker>),
}

impl DedicatedBroker {
    /// Starts it, and gives its manifests and a relay for each of its nodes.
    pub(super) async fn start(broker: Broker, kafka_nodes: usize) -> (Self, Tenant, Vec<Relay>) {
        match broker {
            Broker::Embedded => (Self::Embedded, broker.tenant().await, Vec::new()),
            Broker::Kafka => {
                let (nodes, relays) = Kafka::start_behind_relays(kafka_nodes).await;
                let addresses = relays.iter().map(|relay| relay.address.to_string());
                let direct = nodes[0].address(Security::ScramSha512).to_string();
                let manifests = nodes[0].manifests(Security::ScramSha512);
                let servers = addresses.collect::<Vec<_>>().join(r#"", ""#);
                (Self::Kafka(nodes), Tenant::new(manifests.replace(&direct, &servers)), relays)
            }
            Broker::RabbitMq | Broker::Mqtt | Broker::Solace | Broker::Artemis => {
                let server = QueueBroker::start(broker, scratch::host()).await;
                let relay = Relay::to(server.address()).await;
                let [direct, relayed] = [server.address(), relay.address].map(|at| at.to_string());
                let tenant = Tenant::new(server.manifests(None).replace(&direct, &relayed));
                (Self::Queues(Box::new(server)), tenant, vec![relay])
            }
        }
    }

    /// The further fields of each Topic.
    pub(super) fn topic_spec(&self) -> String {
        let Self::Kafka(nodes) = self else { return String::new() };
        format!("kafka: {{partitions: 6, replicas: {}}}", nodes.len())
    }

    /// Kills one node and starts it again. Mosquitto alone is stopped gracefully.
    pub(super) async fn restart(&mut self, random: &mut Rng) {
        match self {
            Self::Embedded => panic!("the embedded log has no process of its own"),
            Self::Kafka(nodes) => {
                let node = random.choice(nodes).unwrap();
                node.process.kill();
                node.restart().await;
            }
            Self::Queues(server) => server.restart().await,
        }
    }
}
