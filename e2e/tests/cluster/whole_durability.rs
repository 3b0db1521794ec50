//! The durability test on every broker, with the faults that need the real operator.

use std::time::Duration;

use futures::future::join_all;
use weir_e2e::{
    Broker,
    cluster::{App, Cluster, HOME, NODE, Namespace, Pod},
    durability::Load,
    eventually,
    queues::QueueBroker,
};

use crate::{is_rotated, managed};

/// The messages that each fault meets at full speed.
const SHARE: usize = 1_000;
const APP: &str = "subscriptions/app";

/// One broker's namespace, with two pods under load.
struct Team {
    load: Load,
    pods: Vec<Pod>,
    namespace: Namespace,
}

impl Team {
    async fn open(cluster: &Cluster, broker: &str) -> Self {
        let namespace = cluster.namespace().await;
        let topics = Load::TOPICS.map(|name| namespace.topic(name, "kafka: {partitions: 4}"));
        let app = Namespace::subscription("app", &Load::subscription("ackTimeout: 5s", ""));
        namespace.apply(&format!("{broker}{}{app}", topics.concat())).await;
        namespace.ready(APP).await;
        let pods = App::new("app").deploy(&namespace, 2).await;
        let load = Load::start(pods.iter().map(|pod| pod.api.clone()).collect(), 1);
        Self { load, pods, namespace }
    }

    /// Asks for a new password, and waits until the operator has made its user.
    async fn begin_rotation(&self) {
        self.load.send_at_full_speed(SHARE, SHARE / 4).await;
        self.namespace.annotate(APP, "weir.dev/rotate", Some("once")).await;
        self.namespace
            .until(APP, "to rotate", |app| app["status"]["rotation"]["newest"] == 2)
            .await;
    }

    async fn end_rotation(&self) {
        self.namespace.until(APP, "to be rotated", is_rotated).await;
        self.load.recover().await;
    }

    async fn kill_a_sidecar(&self) {
        let status = self.pods[0].sidecar_status().await;
        self.load.send_at_full_speed(SHARE, SHARE / 4).await;
        Pod::kill(&status).await;
        eventually("the sidecar to come back", async || {
            let status = self.pods[0].sidecar_status().await;
            status["restartCount"] == 1 && status["started"] == true
        })
        .await;
        self.load.recover().await;
    }

    /// Takes `self` whole, so that the pods and the namespace last until the audit is over.
    async fn audit(self, broker: Broker) {
        let audit = self.load.finish(Duration::from_mins(2)).await;
        eprintln!("{broker:?}: {audit:?}");
        assert_eq!(audit.check(broker), Ok(()), "{broker:?}");
    }
}

#[tokio::test]
async fn no_confirmed_message_is_lost_to_a_rotation_in_which_the_operator_is_killed() {
    let cluster = Cluster::exclusive("").await;
    let types = [Broker::RabbitMq, Broker::Mqtt, Broker::Solace];
    let servers = join_all(types.map(|broker| QueueBroker::start(broker, NODE))).await;
    let mut brokers: Vec<_> = servers.iter().map(|server| server.manifests(None)).collect();
    brokers.push(managed(cluster.kafka().await));
    let teams = join_all(brokers.iter().map(|broker| Team::open(&cluster, broker))).await;

    join_all(teams.iter().map(Team::begin_rotation)).await;
    let leader = format!("/api/v1/namespaces/{HOME}/pods/{}", cluster.leader().await.unwrap());
    Pod::kill(&cluster.kube.get(&leader).await.unwrap()["status"]["containerStatuses"][0]).await;
    join_all(teams.iter().map(Team::end_rotation)).await;
    join_all(teams.iter().map(Team::kill_a_sidecar)).await;

    let audits = teams.into_iter().zip(types.into_iter().chain([Broker::Kafka]));
    join_all(audits.map(|(team, broker)| team.audit(broker))).await;
}
