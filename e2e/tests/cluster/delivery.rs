//! The parts of delivery that need the operator, or a pod's network.

use serde_json::json;
use weir_e2e::{
    api::{route, texts},
    cluster::{App, Cluster, NODE, Namespace},
    scratch,
    stand_in::Registry,
};

use crate::{loopback, managed};

#[tokio::test]
async fn replicas_agree_on_client_ids_and_pass_acknowledgements_on() {
    let cluster = Cluster::shared().await;
    let shop = loopback(&cluster, "").await;
    let limited = |expiry| {
        let consume =
            format!("{{topic: orders, ackTimeout: 1h, clients: {{max: 1, expiry: {expiry}}}}}");
        Namespace::subscription(
            "app",
            &format!("produce: [{{topic: orders}}], consume: [{consume}]"),
        )
    };
    shop.apply(&limited("1h")).await;
    shop.ready("subscriptions/app").await;
    let pods = App::new("app").deploy(&shop, 2).await;
    pods[0].produce_gets("orders", 200).await;

    let polled = pods[0].api.with_header("weir-client-id", "board").receive("orders", 1).await;
    pods[1].api.ack("orders", &polled).await.expect(204);
    pods[1]
        .api
        .with_header("weir-client-id", "other")
        .get(&route("orders", "messages"))
        .await
        .expect(429);
    assert_eq!(shop.get("subscriptions/app").await["status"]["clients"][0]["id"], "board");
    assert_eq!(texts(&pods[1].api.receive("orders", 1).await), texts(&polled));

    shop.apply(&limited("1s")).await;
    shop.until("subscriptions/app", "its client to expire", |app| {
        app["status"]["clients"].is_null()
    })
    .await;
    // Its position went with it, so it starts again from the first message.
    let again = weir_e2e::eventually("the id to be admitted again", async || {
        let polled = pods[0].api.get("/v1/topics/orders/messages?clientId=board").await;
        (polled.status == 200).then(|| polled.expect(200)["messages"].get(0).cloned()).flatten()
    });
    assert_eq!(again.await["id"], polled[0]["id"]);
}

#[tokio::test]
async fn an_incompatible_schema_stalls_its_topic_and_the_old_one_serves_on() {
    let cluster = Cluster::shared().await;
    let (shop, address) = (cluster.namespace().await, scratch::address_on(NODE));
    let _registry = Registry::default().listen(address).await;
    let schema = |fields: &[&str]| {
        let fields: Vec<_> =
            fields.iter().map(|name| json!({"name": name, "type": "int"})).collect();
        let avro = json!({"type": "record", "name": "Order", "fields": fields}).to_string();
        format!("schema: {}", json!({"value": {"avro": avro}}))
    };
    shop.loopback(
        &Registry::added_to(&managed(cluster.kafka().await), address),
        &schema(&["total"]),
    )
    .await;
    let pod = App::new("app").start(&shop).await;
    pod.api.produce("orders", r#"{"total": 1}"#).await.expect(200);

    shop.apply(&shop.topic("orders", &schema(&["total", "must"]))).await;
    let message = shop.reports("topics/orders", "Stalled", "Invalid").await;
    assert!(
        message.contains("spec.schema.value.avro") && message.contains("incompatible"),
        "{message}"
    );
    pod.api.produce("orders", r#"{"total": 2}"#).await.expect(200);
    assert_eq!(pod.api.receive("orders", 2).await[1]["json"], json!({"total": 2}));
}
