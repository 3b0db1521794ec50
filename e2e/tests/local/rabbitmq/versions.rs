//! The rules of later versions of RabbitMQ, and of its settings, through a relay that adds them.

use std::time::Duration;

use futures::future::join_all;
use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Broker, Server, Tenant,
    api::texts,
    queues::{AmqpRelay, AmqpRules, QueueBroker, RabbitMq},
};

use crate::conformance::{assert_drained, publish, queues::own_name};

const DEFAULTS: AmqpRules =
    AmqpRules { channel_max: 2047, consumer_timeout: Duration::from_mins(30) };

async fn behind(rules: AmqpRules) -> (AmqpRelay, Tenant) {
    let server = QueueBroker::shared(Broker::RabbitMq).await;
    let relay = AmqpRelay::to(server.address(), rules).await;
    let [direct, relayed] = [server.address(), relay.address].map(|at| at.to_string());
    (relay, Tenant::new(server.manifests(None).replace(&direct, &relayed)))
}

#[tokio::test]
async fn no_deprecated_feature_is_used() {
    for qos in ["None", "AtLeastOnce"] {
        let (relay, t) = behind(DEFAULTS).await;
        let dev = Server::dev(&t.loopback(&format!("qos: {qos}"))).await;
        dev.api.poll("orders", 1, Duration::ZERO).await;
        assert_drained(&dev.api).await;
        assert_eq!(relay.violations(), 0);
    }
}

#[tokio::test]
async fn the_transient_queue_of_an_older_replica_is_shared() {
    let t = Broker::RabbitMq.tenant().await;
    let path = format!("queues/%2f/{}:transient", own_name(&t, "app", "orders"));
    let older = json!({"durable": false, "auto_delete": true});
    RabbitMq::shared().await.api(Method::PUT, &path, older).await.expect(201);
    let dev = Server::dev(&t.loopback("qos: None")).await;
    dev.api.poll("orders", 1, Duration::ZERO).await;
    assert_drained(&dev.api).await;
}

#[tokio::test]
async fn a_low_channel_max_fails_no_request() {
    let (relay, t) = behind(AmqpRules { channel_max: 4, ..DEFAULTS }).await;
    let names = ["a", "b", "c", "d"];
    let entries = json!(names.map(|name| json!({"topic": name})));
    let mut resources = Vec::from(names.map(|name| t.topic(name, "")));
    resources.push(t.subscription("app", &format!("produce: {entries}, consume: {entries}")));
    let dev = Server::dev(&t.manifests(&resources)).await;
    let sent = join_all(names.iter().cycle().take(40).map(|name| dev.api.produce(name, "x"))).await;
    assert!(sent.iter().all(|response| response.status == 200), "{sent:?}");
    join_all(names.map(|name| dev.api.receive(name, 10))).await;
    assert_eq!(relay.violations(), 0);
}

#[tokio::test]
async fn a_lease_outlasts_a_consumer_that_is_cancelled_for_its_timeout() {
    let (_relay, t) =
        behind(AmqpRules { consumer_timeout: Duration::from_secs(6), ..DEFAULTS }).await;
    let mut dev = Server::dev(&t.loopback("ackTimeout: 1h")).await;
    publish(&dev.api, ["slow"]).await;
    let slow = dev.api.receive("orders", 1).await;
    dev.process.logged("after its consumer_timeout", 1).await;
    // With its new header, the message would look like another, and be delivered.
    publish(&dev.api, ["next"]).await;
    let next = dev.api.receive("orders", 1).await;
    assert_eq!(texts(&next), ["next"]);
    dev.api.ack("orders", slow.iter().chain(&next)).await.expect(204);
    assert_drained(&dev.api).await;
}
