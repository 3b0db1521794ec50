//! Kafka takes or refuses a batch whole, and a message must not suffer for the others in its batch.

use std::{collections::BTreeSet, os::unix::fs::FileExt};

use futures::future::join_all;
use serde_json::{Value, json};
use weir_e2e::{
    Broker, Kafka, Server, Tenant,
    api::{route, texts},
};

use crate::conformance::assert_drained;

async fn dev_with(kafka: &str) -> (Tenant, Server) {
    let tenant = Broker::Kafka.tenant().await;
    let app = "produce: [{topic: orders}], consume: [{topic: orders, ackTimeout: 1h}]";
    let topic = tenant.topic("orders", &format!("kafka: {{{kafka}}}"));
    let dev = Server::dev(&tenant.manifests(&[topic, tenant.subscription("app", app)])).await;
    (tenant, dev)
}

/// The next `count` messages, acknowledged.
async fn take(dev: &Server, count: usize) -> Vec<Value> {
    let mut taken = Vec::new();
    while taken.len() < count {
        let polled = dev.api.receive("orders", (count - taken.len()).min(100)).await;
        dev.api.ack("orders", &polled).await.expect(204);
        taken.extend(polled);
    }
    taken
}

/// Publishes `messages` as one request, and gives the status of each.
async fn statuses(dev: &Server, messages: &[Value]) -> Vec<u64> {
    let response = dev.api.post(&route("orders", "batch"), &json!({"messages": messages})).await;
    let results = response.expect(response.status)["results"].take();
    let status = |result: &Value| result["error"]["status"].as_u64().unwrap_or(200);
    results.as_array().unwrap().iter().map(status).collect()
}

#[tokio::test]
async fn concurrent_messages_that_fit_the_topic_are_all_stored_once() {
    let (_, dev) = dev_with("partitions: 1, config: {max.message.bytes: 65536}").await;
    let bodies: BTreeSet<_> = (0..300).map(|n| format!("{n:030000}")).collect();
    let sending = join_all(bodies.iter().map(|body| dev.api.produce("orders", body.clone())));
    let (responses, large) = tokio::join!(sending, dev.api.produce("orders", "x".repeat(70_000)));
    assert_eq!(responses.iter().filter(|response| response.status != 200).count(), 0);
    assert_eq!(large.status, 413);
    let stored = take(&dev, 300).await;
    assert!(texts(&stored).into_iter().collect::<BTreeSet<_>>().into_iter().eq(&bodies));
    assert_drained(&dev.api).await;
}

#[tokio::test]
async fn a_request_larger_than_the_topics_batches_keeps_its_order() {
    for (limit, count, width) in [(65_536, 1100, 1000), (2048, 100, 500)] {
        let config = format!("partitions: 1, config: {{max.message.bytes: {limit}}}");
        let (_, dev) = dev_with(&config).await;
        let mut bodies: Vec<_> = (0..count).map(|n| format!("{n:0width$}")).collect();
        bodies[7] = "x".repeat(limit);
        let messages: Vec<_> =
            bodies.iter().map(|text| json!({"key": "k", "text": text})).collect();
        let expected: Vec<_> = (0..count).map(|n| if n == 7 { 413 } else { 200 }).collect();
        bodies.remove(7);
        // The second time, the sidecar knows the topic.
        for _ in 0..2 {
            assert_eq!(statuses(&dev, &messages).await, expected);
            assert!(texts(&take(&dev, count - 1).await) == bodies);
        }
        assert_drained(&dev.api).await;
    }
}

#[tokio::test]
async fn a_message_without_a_key_fails_alone_on_a_compacted_topic() {
    let config = "partitions: 1, config: {cleanup.policy: compact}";
    let message = |n: usize| match n % 10 {
        3 => json!({"text": n.to_string()}),
        _ => json!({"key": n.to_string(), "text": n.to_string()}),
    };
    let messages: Vec<_> = (0..100).map(message).collect();
    let expected: Vec<_> = (0..100).map(|n| if n % 10 == 3 { 400 } else { 200 }).collect();
    let stored: Vec<_> = (0..100).filter(|n| n % 10 != 3).map(|n| n.to_string()).collect();

    let (_, dev) = dev_with(config).await;
    assert_eq!(statuses(&dev, &messages).await, expected);
    assert_eq!(texts(&take(&dev, 90).await), stored);

    let (_, dev) = dev_with(config).await;
    let each = join_all(messages.chunks(1).map(|message| statuses(&dev, message))).await;
    assert_eq!(each.concat(), expected);
    assert_eq!(texts(&take(&dev, 90).await).into_iter().collect::<BTreeSet<_>>().len(), 90);
}

#[tokio::test]
async fn a_batch_that_cannot_be_read_is_reported_and_holds_up_only_its_partition() {
    let (kafka, (tenant, mut dev)) = (Kafka::shared().await, dev_with("partitions: 2").await);
    let topic = tenant.name("orders");
    kafka.write((&topic, 0), "zstd", ["a".repeat(1000)]).await;
    // The compressed records follow the batch's header of 61 bytes.
    let segment = std::fs::File::options().write(true).open(kafka.first_segment(&topic)).unwrap();
    segment.write_all_at(b"broken", 61).unwrap();
    kafka.write((&topic, 0), "none", ["behind"]).await;
    kafka.write((&topic, 1), "none", ["beside"]).await;

    assert_eq!(texts(&take(&dev, 1).await), ["beside"]);
    dev.process.logged("a batch of messages cannot be read", 1).await;
    kafka.expire(&topic, 1).await;
    assert_eq!(texts(&take(&dev, 1).await), ["behind"]);
}
