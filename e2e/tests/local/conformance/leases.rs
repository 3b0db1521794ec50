//! A message belongs to one client until it is settled or its time is up.

use std::time::Duration;

use serde_json::{Value, json};
use weir_e2e::{
    Broker, Server,
    api::{route, texts},
    eventually,
};

use super::{assert_drained, loopback, publish, settle};
use crate::problem::assert_problem;

on_every_broker!(
    a_lease_expires_and_its_receipt_with_it,
    a_nack_brings_a_message_back_after_its_delay,
    an_extended_lease_outlasts_the_others,
    a_bad_receipt_settles_nothing_and_is_named,
    unsettled_messages_stop_the_flow_until_they_are_settled,
    a_key_waits_for_its_earlier_message_while_others_flow,
    a_reload_keeps_open_leases,
);

async fn a_lease_expires_and_its_receipt_with_it(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 200ms").await;
    publish(&dev.api, ["slow"]).await;
    let first = dev.api.receive("orders", 1).await;
    let second = dev.api.receive("orders", 1).await;
    assert_eq!((&second[0]["id"], &second[0]["deliveryCount"]), (&first[0]["id"], &json!(2)));
    let problem = assert_problem(&dev.api.ack("orders", &first).await, 409, "delivered again");
    assert_eq!(problem["failed"], json!([first[0]["receipt"]]));
    assert_eq!(dev.api.receive("orders", 1).await[0]["deliveryCount"], 3);
}

async fn a_nack_brings_a_message_back_after_its_delay(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 1h").await;
    publish(&dev.api, ["never", "later", "at once"]).await;
    let polled = dev.api.receive("orders", 3).await;
    settle(&dev.api, "nack", &polled[..1], json!({"delay": "1h"})).await.expect(204);
    settle(&dev.api, "nack", &polled[2..], json!({})).await.expect(204);
    assert_eq!(texts(&dev.api.poll("orders", 10, Duration::ZERO).await), ["at once"]);
    settle(&dev.api, "nack", &polled[1..2], json!({"delay": "300ms"})).await.expect(204);
    let again = dev.api.receive("orders", 1).await;
    assert_eq!((texts(&again), &again[0]["deliveryCount"]), (vec!["later"], &json!(2)));
    assert_drained(&dev.api).await;
}

async fn an_extended_lease_outlasts_the_others(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 1h").await;
    publish(&dev.api, ["long", "short"]).await;
    let polled = dev.api.receive("orders", 2).await;
    settle(&dev.api, "extend", &polled, json!({"ackTimeout": "5s"})).await.expect(204);
    settle(&dev.api, "extend", &polled[..1], json!({})).await.expect(204);
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["short"]);
    dev.api.ack("orders", &polled[..1]).await.expect(204);
}

async fn a_bad_receipt_settles_nothing_and_is_named(broker: Broker) {
    let tenant = broker.tenant().await;
    let other = tenant.subscription("other", "consume: [{topic: orders}]");
    let dev = Server::dev(&(tenant.loopback("ackTimeout: 1h") + &other)).await;
    let app = dev.api.with_header("weir-subscription", &tenant.name("app"));
    let other = dev.api.with_header("weir-subscription", &tenant.name("other"));
    publish(&app, ["good", "forged"]).await;
    let (own, foreign) = (app.receive("orders", 2).await, other.receive("orders", 1).await);

    let mut forged = own[1]["receipt"].as_str().unwrap().to_owned();
    forged.replace_range(20..21, if &forged[20..21] == "A" { "B" } else { "A" });
    let bad = json!([forged, foreign[0]["receipt"], "nonsense"]);
    let all = json!({"receipts": [bad[0], own[0]["receipt"], bad[1], bad[2]]});
    assert_eq!(app.post(&route("orders", "ack"), &all).await.expect(409)["failed"], bad);

    // The good one is settled, which a repeated ack confirms. The others are still leased.
    settle(&app, "nack", &own[..1], json!({})).await.expect(409);
    app.ack("orders", &own[..1]).await.expect(204);
    settle(&app, "nack", &own[1..], json!({})).await.expect(204);
    // With no header, the receipt tells whose it is.
    settle(&dev.api, "nack", &foreign, json!({})).await.expect(204);
}

async fn unsettled_messages_stop_the_flow_until_they_are_settled(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 1h").await;
    let limit = usize::from(broker.declared().max_unsettled());
    publish(&dev.api, 0..limit + 500).await;
    let held = dev.api.receive("orders", limit).await;
    assert_eq!(dev.api.poll("orders", 10, Duration::from_secs(3)).await, [] as [Value; 0]);
    dev.api.ack("orders", &held).await.expect(204);
    let rest = dev.api.receive("orders", 500).await;
    assert_eq!(texts(&rest), (limit..limit + 500).map(|n| n.to_string()).collect::<Vec<_>>());
}

async fn a_key_waits_for_its_earlier_message_while_others_flow(broker: Broker) {
    let dev = loopback(broker, "ordering: Key, ackTimeout: 1h").await;
    let messages = ["a1", "a2", "b1", "b2"].map(|text| json!({"key": text[..1], "text": text}));
    dev.api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
    let firsts = dev.api.receive("orders", 2).await;
    assert_eq!(texts(&firsts), ["a1", "b1"]);

    dev.api.ack("orders", &firsts[1..]).await.expect(204);
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["b2"]);
    settle(&dev.api, "nack", &firsts[..1], json!({"delay": "200ms"})).await.expect(204);
    let retried = dev.api.poll("orders", 10, Duration::from_mins(1)).await;
    assert_eq!(texts(&retried), ["a1"]);
    dev.api.ack("orders", &retried).await.expect(204);
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["a2"]);
}

async fn a_reload_keeps_open_leases(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&tenant.loopback("ackTimeout: 1h")).await;
    publish(&dev.api, ["one", "two"]).await;
    let polled = dev.api.receive("orders", 2).await;
    dev.reload(&(tenant.loopback("ackTimeout: 1h") + &tenant.topic("more", ""))).await;
    dev.api.ack("orders", &polled[..1]).await.expect(204);
    dev.reload(&tenant.loopback("ackTimeout: 2h")).await;
    dev.api.ack("orders", &polled[1..]).await.expect(204);
    assert_drained(&dev.api).await;

    let producer = tenant.subscription("app", "produce: [{topic: orders}]");
    dev.reload(&tenant.manifests(&[tenant.topic("orders", ""), producer])).await;
    let path = route("orders", "messages");
    eventually("the grant to go", async || dev.api.get(&path).await.status == 403).await;
}
