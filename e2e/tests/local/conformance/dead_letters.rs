//! A message that keeps failing is dead-lettered, and never dropped.

use serde_json::json;
use weir_e2e::{Broker, Server, Tenant, api::route};

use super::{assert_drained, publish, settle};

on_every_broker!(
    a_failing_message_goes_to_the_dead_letters_unchanged,
    an_expired_lease_counts_as_a_failure,
    failures_stay_counted_through_a_restart,
);

/// `app` consumes `orders` with the dead-letter topic `dead`, which only `ops` has a grant
/// for.
pub(crate) fn with_dead_letters(tenant: &Tenant, consume: &str) -> String {
    let ops = tenant.subscription("ops", "consume: [{topic: dead}]");
    tenant.loopback(&format!("deadLetterTopic: dead, {consume}")) + &tenant.topic("dead", "") + &ops
}

async fn a_failing_message_goes_to_the_dead_letters_unchanged(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&with_dead_letters(&tenant, "maxDeliveries: 2")).await;
    let message = json!({"key": "k", "headers": {"trace": "t"}, "base64": "AP8="});
    let sent = dev.api.post(&route("orders", "batch"), &json!({"messages": [message]})).await;
    for reason in ["first", "out of stock"] {
        let polled = dev.api.receive("orders", 1).await;
        settle(&dev.api, "nack", &polled, json!({"reason": reason})).await.expect(204);
    }

    let dead = &dev.api.receive("dead", 1).await[0];
    assert_eq!((&dead["key"], &dead["base64"]), (&message["key"], &message["base64"]));
    let mut headers = json!({
        "trace": "t",
        "weir-dead-letter-topic": "default/orders",
        "weir-dead-letter-subscription": format!("default/{}", tenant.name("app")),
        "weir-dead-letter-id": sent.expect(200)["results"][0]["id"],
        "weir-dead-letter-deliveries": "2",
        "weir-dead-letter-reason": "out of stock",
    });
    let routed = sent.expect(200)["results"][0]["metadata"].take();
    if let Some(address) = routed.get("routingKey").or(routed.get("brokerTopic")) {
        headers["weir-dead-letter-address"] = address.clone();
    }
    assert_eq!(dead["headers"], headers);
    dev.process.logged("a message was dead-lettered", 1).await;
    assert_drained(&dev.api).await;
    dev.api.produce("dead", "the application has no grant of its own").await.expect(403);
}

async fn an_expired_lease_counts_as_a_failure(broker: Broker) {
    let manifests = with_dead_letters(&broker.tenant().await, "maxDeliveries: 1, ackTimeout: 50ms");
    let dev = Server::dev(&manifests).await;
    publish(&dev.api, ["ignored"]).await;
    dev.api.receive("orders", 1).await;
    let dead = &dev.api.receive("dead", 1).await[0];
    assert_eq!(dead["headers"]["weir-dead-letter-reason"], "it was not acknowledged in time");
}

async fn failures_stay_counted_through_a_restart(broker: Broker) {
    let mut dev = Server::dev(&with_dead_letters(&broker.tenant().await, "maxDeliveries: 3")).await;
    publish(&dev.api, ["poison"]).await;
    for count in 1..=3 {
        if count > 1 {
            assert!(dev.process.terminate().await.success());
            dev.restart().await;
        }
        let polled = dev.api.receive("orders", 1).await;
        assert_eq!(polled[0]["deliveryCount"], count);
        settle(&dev.api, "nack", &polled, json!({})).await.expect(204);
    }
    assert_eq!(dev.api.receive("dead", 1).await[0]["text"], "poison");
}
