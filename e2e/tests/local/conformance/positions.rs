//! Which messages are redelivered after a restart, at each QoS and start position.

use std::time::Duration;

use serde_json::json;
use weir_e2e::{Broker, Server, api::texts, eventually, within};

use super::{assert_drained, loopback, publish, settle};

on_every_broker!(
    after_a_kill_the_unacknowledged_come_again,
    at_most_once_never_repeats,
    auto_needs_no_acknowledgement,
    none_delivers_without_receipts,
    latest_starts_when_the_entry_is_provisioned,
    an_orderly_stop_gives_messages_back_uncounted,
);
on_logs!(none_stores_no_position, earliest_reads_what_came_before_the_entry);

async fn after_a_kill_the_unacknowledged_come_again(broker: Broker) {
    let mut dev = loopback(broker, "ackTimeout: 1h").await;
    publish(&dev.api, 0..10).await;
    let polled = dev.api.receive("orders", 10).await;
    dev.api.ack("orders", polled.iter().skip(1).step_by(2).rev()).await.expect(204);
    dev.restart().await;

    let mut again = Vec::new();
    within(Duration::from_secs(20), "the other five", async || {
        again.extend(dev.api.poll("orders", 100, Duration::from_secs(1)).await);
        ["0", "2", "4", "6", "8"].iter().all(|text| texts(&again).contains(text))
    })
    .await;
    assert_eq!(texts(&again), ["0", "2", "4", "6", "8"]);
    dev.api.ack("orders", &again).await.expect(204);
    assert_drained(&dev.api).await;
}

async fn at_most_once_never_repeats(broker: Broker) {
    let mut dev = loopback(broker, "qos: AtMostOnce").await;
    publish(&dev.api, ["sent", "not yet"]).await;
    let polled = dev.api.receive("orders", 1).await;
    assert_eq!((texts(&polled), polled[0].get("receipt")), (vec!["sent"], None));
    dev.restart().await;
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["not yet"]);
}

async fn auto_needs_no_acknowledgement(broker: Broker) {
    let mut dev = loopback(broker, "qos: Auto, ackTimeout: 1ms").await;
    publish(&dev.api, ["sent", "not yet"]).await;
    let polled = dev.api.receive("orders", 1).await;
    assert_eq!((texts(&polled), polled[0].get("receipt")), (vec!["sent"], None));
    assert!(dev.process.terminate().await.success());
    dev.restart().await;
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["not yet"]);
    assert_drained(&dev.api).await;
}

async fn none_delivers_without_receipts(broker: Broker) {
    let tenant = broker.tenant().await;
    let app =
        "produce: [{topic: orders}], consume: [{topic: orders, qos: None, startFrom: Latest}]";
    let resources =
        [tenant.topic("orders", "allowUnroutable: true"), tenant.subscription("app", app)];
    let dev = Server::dev(&tenant.manifests(&resources)).await;
    // Nothing is kept for a consumer that is not there, so the first messages may pass it by.
    let polled = eventually("a message", async || {
        publish(&dev.api, ["live"]).await;
        dev.api.poll("orders", 1, Duration::from_secs(1)).await.pop()
    })
    .await;
    assert_eq!((&polled["text"], polled.get("receipt")), (&json!("live"), None));
}

async fn none_stores_no_position(broker: Broker) {
    let mut dev = loopback(broker, "qos: None").await;
    publish(&dev.api, ["first"]).await;
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["first"]);
    assert_drained(&dev.api).await;
    assert!(dev.process.terminate().await.success());
    dev.restart().await;
    assert_eq!(texts(&dev.api.receive("orders", 2).await), ["first", "marker"]);
}

/// Publishes `before` while nothing consumes `orders`, then adds an entry, then publishes `after`.
async fn joining_late(broker: Broker, consume: &str) -> Server {
    let tenant = broker.tenant().await;
    let earlier = tenant.subscription("earlier", "consume: [{topic: orders}]");
    let producer = tenant.subscription("app", "produce: [{topic: orders}]");
    let early = tenant.manifests(&[tenant.topic("orders", ""), producer, earlier]);
    let mut dev = Server::dev(&early).await;
    publish(&dev.api, ["before"]).await;
    dev.reload(&tenant.loopback(consume)).await;
    publish(&dev.api, ["after"]).await;
    dev
}

async fn latest_starts_when_the_entry_is_provisioned(broker: Broker) {
    let dev = joining_late(broker, "startFrom: Latest").await;
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["after"]);
}

async fn earliest_reads_what_came_before_the_entry(broker: Broker) {
    let dev = joining_late(broker, "").await;
    assert_eq!(texts(&dev.api.receive("orders", 2).await), ["before", "after"]);
}

async fn an_orderly_stop_gives_messages_back_uncounted(broker: Broker) {
    let mut dev = loopback(broker, "ackTimeout: 1h").await;
    publish(&dev.api, ["acknowledged", "leased", "prefetched"]).await;
    let polled = dev.api.receive("orders", 2).await;

    dev.admin
        .request(reqwest::Method::POST, "/drain")
        .send()
        .await
        .unwrap()
        .error_for_status()
        .unwrap();
    assert!(dev.api.poll("orders", 10, Duration::from_millis(200)).await.is_empty());
    publish(&dev.api, ["while draining"]).await;
    settle(&dev.api, "ack", &polled[..1], json!({})).await.expect(204);
    assert!(dev.process.terminate().await.success());

    dev.restart().await;
    let again = dev.api.receive("orders", 3).await;
    assert_eq!(texts(&again), ["leased", "prefetched", "while draining"]);
    assert!(again.iter().all(|message| message["deliveryCount"] == 1), "{again:?}");
}
