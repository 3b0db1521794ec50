//! MQTT brokers that differ from Mosquitto: Artemis, and the limits of others through a relay.

use std::{collections::BTreeSet, time::Duration};

use serde_json::json;
use weir_e2e::{
    Broker, Project, Server, Tenant,
    api::texts,
    broker::{document, secret},
    eventually,
    queues::{Declaration, Mosquitto, MqttRelay},
};

use crate::conformance::{assert_drained, publish, queues::apply, settle};

/// A tenant with a user of its own, on Mosquitto behind a relay.
async fn behind_relay(declare: Declaration) -> (MqttRelay, Tenant) {
    let (mosquitto, mut t) = (Mosquitto::shared().await, Broker::Mqtt.tenant().await);
    let (relay, user) = (MqttRelay::to(mosquitto.listeners[0], declare).await, t.name("shared"));
    mosquitto.add_user((&user, "secret"), &[&t.name("orders"), "__weir", "$share"]).await;
    let spec = format!("mqtt: {{url: 'mqtt://{}'}}, clientSecretName: login", relay.address);
    t.broker = secret("login", &[("username", &user), ("password", "secret")])
        + &document("Broker", "main", &spec);
    (relay, t)
}

async fn take(sidecar: &Server, count: usize) -> BTreeSet<usize> {
    let polled = sidecar.api.receive("orders", count).await;
    sidecar.api.ack("orders", &polled).await.expect(204);
    texts(&polled).into_iter().map(|text| text.parse().unwrap()).collect()
}

#[tokio::test]
async fn on_artemis_a_backlog_outlasts_its_entry_its_filter_and_its_replicas() {
    let (t, project) = (Broker::Artemis.tenant().await, Project::new(""));
    apply(&project, &t.loopback("")).await;
    let producer = Server::sidecar(&project, &[]).await;
    publish(&producer.api, 0..5).await;
    let without_entry = t.manifests(&[t.topic("orders", "")]);
    for manifests in [&without_entry, &t.loopback(""), &without_entry] {
        apply(&project, manifests).await;
    }
    let filtered = t.loopback(&format!("mqtt: {{topicFilters: [{}/eu]}}", t.name("orders")));
    apply(&project, &filtered).await;
    let mut sidecar = Server::sidecar(&project, &[]).await;
    assert_eq!(take(&sidecar, 5).await, (0..5).collect());
    assert!(sidecar.process.terminate().await.success());

    apply(&project, &t.loopback("prefetch: 1")).await;
    let mut replicas = [Server::sidecar(&project, &[]).await, Server::sidecar(&project, &[]).await];
    for replica in &replicas {
        replica.api.poll("orders", 1, Duration::ZERO).await;
    }
    publish(&producer.api, 5..50).await;
    let [first, second] = &mut replicas;
    let stopped = tokio::join!(first.process.terminate(), second.process.terminate());
    assert!(stopped.0.success() && stopped.1.success());
    let mut missing: BTreeSet<_> = (5..50).collect();
    eventually("the backlog", async || {
        missing = &missing - &take(&producer, 1).await;
        missing.is_empty()
    })
    .await;
}

#[tokio::test]
async fn on_artemis_a_kill_with_a_full_window_stalls_nothing() {
    let manifests = Broker::Artemis.tenant().await.loopback("prefetch: 2, ackTimeout: 1h");
    let mut dev = Server::dev(&manifests).await;
    publish(&dev.api, 0..4).await;
    for _ in 0..3 {
        assert_eq!(texts(&dev.api.receive("orders", 2).await), ["0", "1"]);
        dev.restart().await;
    }
}

#[tokio::test]
async fn without_retained_messages_for_wildcards_apply_converges_and_waiting_messages_are_found() {
    let (_relay, t) = behind_relay(|_| {}).await;
    let project = Project::new("");
    apply(&project, &t.loopback("")).await;
    let mut sidecar = Server::sidecar(&project, &[]).await;
    publish(&sidecar.api, 0..60).await;
    let polled = sidecar.api.receive("orders", 60).await;
    settle(&sidecar.api, "nack", &polled, json!({"delay": "2s"})).await.expect(204);
    sidecar.process.kill();
    let mut sidecar = Server::sidecar(&project, &[]).await;
    assert_eq!(take(&sidecar, 60).await, (0..60).collect());
    assert_drained(&sidecar.api).await;
    assert!(sidecar.process.terminate().await.success());
    assert!(apply(&project, &t.manifests(&[])).await.contains("close the sessions"));
}

#[tokio::test]
async fn what_a_connack_declares_is_honoured() {
    let missing: [(Declaration, _); 4] = [
        (|it| it.max_qos = Some(0), "has no QoS 1"),
        (|it| it.retain_available = Some(0), "has no retained messages"),
        (|it| it.wildcard_subscription_available = Some(0), "has no wildcards"),
        (|it| it.shared_subscription_available = Some(0), "has no shared subscriptions"),
    ];
    for (declare, cause) in missing {
        let (_relay, t) = behind_relay(declare).await;
        Project::new(&t.loopback("")).run("apply", &[]).await.exited(1).says(cause);
    }

    let (_relay, t) = behind_relay(|it| it.retain_available = Some(0)).await;
    let dev = Server::dev(&t.loopback("qos: None")).await;
    dev.api.poll("orders", 1, Duration::ZERO).await;
    dev.api.with_header("weir-retain", "true").produce("orders", "x").await.expect(400);
    assert_drained(&dev.api).await;

    let (_relay, t) = behind_relay(|it| it.session_expiry_interval = Some(3600)).await;
    Project::new(&t.loopback("")).run("plan", &[]).await.exited(0).says("a session for only 1h");
}
