//! Filters, replay and fan-out: which messages a reader gets.

use std::time::Duration;

use serde_json::{Value, json};
use weir_crds::Capability;
use weir_e2e::{
    Api, Broker, Server,
    api::{route, texts},
    eventually,
    streams::Events,
};

use super::{dead_letters::with_dead_letters, loopback, publish};

on_every_broker!(
    a_filter_passes_some_counts_the_rest_and_loses_none,
    a_message_that_breaks_the_filter_is_a_dead_letter,
    each_client_id_gets_every_message_within_the_limit,
    a_client_id_that_nobody_polls_expires,
    a_replay_needs_a_log,
);
on_logs!(a_replay_leaves_the_position_alone);

async fn publish_orders(api: &Api, orders: &[Value]) {
    let messages: Vec<_> = orders.iter().map(|order| json!({"json": order})).collect();
    api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
}

async fn a_filter_passes_some_counts_the_rest_and_loses_none(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&tenant.loopback("filter: 'message.json.total > 100'")).await;
    publish_orders(&dev.api, &vec![json!({"total": 5}); 2500]).await;
    publish_orders(&dev.api, &[json!({"total": 100.5}), json!({"sum": 7})]).await;
    let polled = dev.api.receive("orders", 2).await;
    assert_eq!(
        (&polled[0]["json"], &polled[1]["json"]),
        (&json!({"total": 100.5}), &json!({"sum": 7}))
    );
    assert!(polled[1]["headers"]["weir-error"].as_str().unwrap().contains("total"));
    let metrics = dev.admin.get("/metrics").await.text;
    let filtered = metrics.lines().find(|line| line.starts_with("weir_messages_filtered_total{"));
    assert!(filtered.unwrap().ends_with("topic=\"default/orders\"} 2500"), "{metrics}");

    dev.api.ack("orders", &polled).await.expect(204);
    dev.reload(&tenant.loopback("")).await;
    super::assert_drained(&dev.api).await;
}

async fn a_message_that_breaks_the_filter_is_a_dead_letter(broker: Broker) {
    let manifests = with_dead_letters(&broker.tenant().await, "filter: 'message.json.total > 100'");
    let dev = Server::dev(&manifests).await;
    publish_orders(&dev.api, &[json!("no order"), json!({"total": 101})]).await;
    assert_eq!(dev.api.receive("orders", 1).await[0]["json"]["total"], 101);
    let dead = &dev.api.receive("dead", 1).await[0];
    assert_eq!((&dead["json"], dead["headers"].get("weir-error")), (&json!("no order"), None));
    assert!(
        dead["headers"]["weir-dead-letter-reason"].as_str().unwrap().contains("the filter failed")
    );
}

/// A client of its own, once it gets what is published.
async fn joined(api: &Api, id: &str) -> Api {
    let api = api.with_header("weir-client-id", id);
    api.poll("orders", 1, Duration::ZERO).await;
    api
}

async fn each_client_id_gets_every_message_within_the_limit(broker: Broker) {
    let mut dev = loopback(broker, "clients: {max: 2}").await;
    let clients =
        [joined(&dev.api, "tab-1").await, joined(&dev.api, "../#+ *").await, dev.api.clone()];
    let third = dev.api.with_header("weir-client-id", "third");
    assert!(
        third.get(&route("orders", "messages")).await.expect(429)["detail"]
            .to_string()
            .contains("clients.max")
    );

    publish(&dev.api, ["one", "two"]).await;
    for client in &clients {
        let polled = client.receive("orders", 1).await;
        assert_eq!(texts(&polled), ["one"]);
        client.ack("orders", &polled).await.expect(204);
    }
    assert!(dev.process.terminate().await.success());
    dev.restart().await;
    third.get(&route("orders", "messages")).await.expect(429);
    for client in &clients {
        assert_eq!(texts(&client.receive("orders", 1).await), ["two"]);
    }
}

async fn a_client_id_that_nobody_polls_expires(broker: Broker) {
    let dev = loopback(broker, "startFrom: Latest, clients: {max: 1, expiry: 1s}").await;
    let path = "/v1/topics/orders/messages?wait=0s&clientId=";
    let first = joined(&dev.api, "first").await;
    let seen = eventually("the first client to get a message", async || {
        publish(&dev.api, ["seen"]).await;
        first.poll("orders", 100, Duration::from_secs(1)).await.first().cloned()
    });
    super::settle(&first, "nack", &[seen.await], json!({})).await.expect(204);

    for id in ["second", "first"] {
        eventually("its place to come free", async || {
            dev.api.get(&format!("{path}{id}")).await.status == 200
        })
        .await;
    }
    // Its backlog went with it.
    let next = eventually("a message", async || {
        publish(&dev.api, ["new"]).await;
        first.poll("orders", 1, Duration::from_secs(1)).await.pop()
    });
    assert_eq!(next.await["text"], "new");
}

async fn a_replay_needs_a_log(broker: Broker) {
    let dev = loopback(broker, "").await;
    let status = if broker.declared().can(Capability::Replay) { 200 } else { 400 };
    dev.api.get("/v1/topics/orders/messages?since=1h&wait=0s").await.expect(status);
    dev.api.get("/v1/topics/orders/messages?cursor=nonsense").await.expect(400);
}

async fn a_replay_leaves_the_position_alone(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 1h").await;
    let page = async |query: &str| {
        let mut page =
            dev.api.get(&format!("/v1/topics/orders/messages?{query}")).await.expect(200);
        let messages: Vec<Value> = serde_json::from_value(page["messages"].take()).unwrap();
        assert!(messages.iter().all(|message| message.get("receipt").is_none()));
        (texts(&messages).join(" "), page["cursor"].as_str().unwrap().to_owned())
    };
    publish(&dev.api, ["a", "b"]).await;
    let polled = dev.api.receive("orders", 2).await;
    dev.api.ack("orders", &polled).await.expect(204);
    let then = humantime::parse_rfc3339(polled[1]["timestamp"].as_str().unwrap()).unwrap();
    let after = then + Duration::from_millis(1);
    eventually("the clock to move", async || std::time::SystemTime::now() > after).await;
    publish(&dev.api, ["c"]).await;

    let (first, cursor) = page("cursor=&max=1&wait=0s").await;
    assert_eq!(first, "a");
    assert_eq!(page(&format!("cursor={cursor}&max=1")).await.0, "b");
    assert_eq!(page(&format!("cursor={}", polled[1]["id"].as_str().unwrap())).await.0, "c");
    let (late, end) = page(&format!("since={}", humantime::format_rfc3339_millis(after))).await;
    assert_eq!(late, "c");
    assert_eq!(page(&format!("cursor={end}&wait=0s")).await, (String::new(), end));

    let mut events = Events::open(&dev.api, "/v1/topics/orders/messages?since=1h").await;
    assert_eq!(texts(&events.take(3).await), ["a", "b", "c"]);
    publish(&dev.api, ["d"]).await;
    assert_eq!(texts(&events.take(1).await), ["d"]);
    assert_eq!(texts(&dev.api.receive("orders", 2).await), ["c", "d"]);
}
