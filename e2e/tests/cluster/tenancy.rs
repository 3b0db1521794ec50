//! Access to another namespace needs its owner's grant, and ends when that is revoked.

use serde_json::json;
use weir_e2e::{
    broker::document,
    cluster::{App, Cluster, Namespace},
    eventually,
};

use crate::{access_of, assert_says, loopback, topics_of};

#[tokio::test]
async fn a_guest_uses_a_broker_under_its_prefix_for_as_long_as_it_is_admitted() {
    let cluster = Cluster::shared().await;
    let (kafka, host) = (cluster.kafka().await, loopback(&cluster, "").await);
    let guest = cluster.namespace().await;
    let broker = format!("brokerRef: {{name: main, namespace: {}}}", host.name);
    let theirs = host.on_broker("orders");
    let manifests = [
        document("Topic", "events", &format!("{broker}, deletionPolicy: Delete")),
        document("Topic", "grab", &format!("{broker}, topicName: {theirs}")),
        Namespace::subscription("app", "produce: [{topic: events}]"),
        Namespace::subscription(
            "spy",
            &format!("consume: [{{topic: events, group: {}_app_orders}}]", host.name),
        ),
    ];
    guest.apply(&manifests.concat()).await;
    let message = guest.reports("topics/events", "Reconciling", "NotGranted").await;
    assert_says(&message, &["spec.allowedNamespaces"]);

    let selector = json!({"matchLabels": {"guest-of": host.name}});
    host.patch("brokers/main", json!({"spec": {"allowedNamespaces": selector}})).await;
    guest.patch("", json!({"metadata": {"labels": {"guest-of": host.name}}})).await;
    assert_eq!(
        guest.ready("topics/events").await["status"]["topicName"],
        guest.on_broker("events")
    );
    assert_says(&guest.reports("topics/grab", "Stalled", "Invalid").await, &["guestPrefix"]);
    assert_says(&guest.reports("subscriptions/spy", "Stalled", "Invalid").await, &["guestPrefix"]);
    guest.ready("subscriptions/app").await;
    let pod = App::new("app").start(&guest).await;
    pod.api.produce("events", "admitted").await.expect(200);

    guest.patch("", json!({"metadata": {"labels": {"guest-of": null}}})).await;
    pod.produce_is_refused("events").await;
    guest
        .until("subscriptions/app", "to own nothing", |s| s["status"]["inventory"].is_null())
        .await;
    assert_eq!(access_of(kafka, &guest).await, "");
    // Nor may it delete anything there now.
    guest.delete("topics/events").await;
    guest.gone("topics/events").await;
    assert_eq!(topics_of(kafka, &guest).await, ["events"]);
}

#[tokio::test]
async fn a_grant_gives_only_its_access_and_taking_it_back_reaches_running_pods() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    let finance = cluster.namespace().await;
    let topic = format!("{}/orders", shop.name);
    let spec = format!("produce: [{{topic: {topic}}}], consume: [{{topic: {topic}}}]");
    finance.apply(&Namespace::subscription("app", &spec)).await;
    assert_says(
        &finance.reports("subscriptions/app", "Reconciling", "NotGranted").await,
        &["grants"],
    );
    let pod = App::new("app").start(&finance).await;
    let grant = async |access: &[&str]| {
        let grants = json!([{"namespace": finance.name, "access": access}]);
        shop.patch("topics/orders", json!({"spec": {"grants": grants}})).await;
    };

    grant(&["Produce", "Consume"]).await;
    finance.ready("subscriptions/app").await;
    pod.produce_gets(&topic, 200).await;
    assert_says(&access_of(kafka, &finance).await, &["WRITE", "READ"]);

    // Pausing is no way to hold on to it.
    finance.annotate("subscriptions/app", "weir.dev/paused", Some("true")).await;
    finance.reports("subscriptions/app", "Ready", "Paused").await;
    grant(&["Consume"]).await;
    pod.produce_gets(&topic, 403).await;
    pod.api.receive(&topic, 1).await;
    eventually("Kafka to refuse it too", async || {
        let access = access_of(kafka, &finance).await;
        if access.contains("WRITE") || !access.contains("READ") { Err(access) } else { Ok(()) }
    })
    .await;
    assert_eq!(pod.sidecar_status().await["restartCount"], 0);
}
