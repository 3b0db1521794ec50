//! KrakenD's message backends, imported and served on real brokers.

use serde_json::{Value, json};
use weir_e2e::{Kafka, Server, kafka::Security, queues::RabbitMq, scratch};

use super::{
    import::{endpoint, import},
    with,
};

/// Imports a writer and some readers, and sees each reader get the one message.
async fn assert_flow(
    host: &str,
    writer: Value,
    readers: &[Value],
    flags: &[&str],
    management: &str,
) {
    let moving = |path: &str, extra: &Value| {
        let backend = json!({"host": [host], "disable_host_sanitize": true, "extra_config": extra});
        endpoint(path, &backend, &json!({}))
    };
    let mut endpoints = vec![with(moving("/in", &writer), &json!({"method": "POST"}))];
    endpoints.extend((0..).zip(readers).map(|(n, reader)| moving(&format!("/{n}"), reader)));
    let imported = import(&json!({"timeout": "1m", "endpoints": endpoints}), flags).await;
    // The test broker's management plugin is not on its usual port.
    let usual = format!("http://{}:15672", scratch::host());
    let dev = Server::dev(&imported.stdout.replace(&usual, management)).await;
    assert_eq!(dev.exposed.post("/in", &json!({"n": 1})).await.text, "null");
    for n in 0..readers.len() {
        assert_eq!(dev.exposed.get(&format!("/{n}")).await.expect(200), json!({"n": 1}));
    }
}

fn publisher(url: &str) -> Value {
    json!({"backend/pubsub/publisher": {"topic_url": url}})
}

fn subscriber(url: &str) -> Value {
    json!({"backend/pubsub/subscriber": {"subscription_url": url}})
}

#[tokio::test]
async fn pubsub_backends_become_topics_and_groups_on_kafka() {
    let address = Kafka::shared().await.address(Security::Plaintext).to_string();
    let topic = format!("{}_in", scratch::unique_name());
    let readers = ["a", "b"].map(|group| subscriber(&format!("{topic}{group}?topic={topic}")));
    assert_flow("kafka://", publisher(&topic), &readers, &["--kafka-brokers", &address], "").await;
}

#[tokio::test]
async fn pubsub_and_amqp_backends_become_exchanges_and_queues() {
    let (url, management) = RabbitMq::shared().await.urls();
    let name = scratch::unique_name();
    let flags = ["--rabbit-url", &url];
    assert_flow("rabbit://", publisher(&name), &[subscriber(&name)], &flags, &management).await;

    let amqp = |kind: &str, more: Value| {
        let common = json!({"exchange": format!("{name}-topic"), "durable": true});
        json!({format!("backend/amqp/{kind}"): with(common, &more)})
    };
    let writer = amqp("producer", json!({"routing_key": "o.new", "static_routing_key": true}));
    let readers = ["a", "b"].map(|queue| {
        amqp("consumer", json!({"name": format!("{name}{queue}"), "routing_key": ["o.*"]}))
    });
    assert_flow(&url, writer, &readers, &[], &management).await;
}
