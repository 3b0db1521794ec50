//! RabbitMQ, MQTT and the stand-ins for Solace, from `kubectl apply` to another pod.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Broker,
    api::texts,
    cluster::{App, Cluster, NODE, Namespace, Traffic, condition},
    queues::{QueueBroker, RabbitMq},
};

use crate::{has_user, is_rotated};

#[tokio::test]
async fn rabbitmq() {
    a_message_goes_from_pod_to_pod_through_a_fault_and_a_rotation(Broker::RabbitMq).await;
}

#[tokio::test]
async fn mqtt() {
    a_message_goes_from_pod_to_pod_through_a_fault_and_a_rotation(Broker::Mqtt).await;
}

#[tokio::test]
async fn solace() {
    a_message_goes_from_pod_to_pod_through_a_fault_and_a_rotation(Broker::Solace).await;
}

async fn a_message_goes_from_pod_to_pod_through_a_fault_and_a_rotation(broker: Broker) {
    let cluster = Cluster::shared().await;
    let (server, shop) = (QueueBroker::start(broker, NODE).await, cluster.namespace().await);
    shop.loopback(&server.manifests(None), "deletionPolicy: Delete").await;
    let billing =
        |more| Namespace::subscription("billing", &format!("consume: [{{topic: orders, {more}}}]"));
    shop.apply(&billing("")).await;
    shop.ready("subscriptions/billing").await;
    assert_eq!(shop.get("brokers/main").await["status"]["type"], broker.declared().name());

    // The reader has no pod yet, and for a while no valid entry either.
    let app = App::new("app").start(&shop).await;
    app.api.produce("orders", "first").await.expect(200);
    shop.apply(&billing("deadLetterTopic: missing")).await;
    shop.until("subscriptions/billing", "to lose its user", |found| !has_user(found, 1)).await;
    app.api.produce("orders", "second").await.expect(200);
    shop.apply(&billing("")).await;
    shop.ready("subscriptions/billing").await;

    let traffic = Traffic::start(&shop).await;
    if let QueueBroker::RabbitMq(rabbit) = &server {
        an_impossible_queue_stalls_and_an_adopted_one_warns(&shop, rabbit).await;
    }
    for name in ["subscriptions/app", "subscriptions/billing"] {
        shop.annotate(name, "weir.dev/rotate", Some("now")).await;
    }
    for name in ["subscriptions/app", "subscriptions/billing"] {
        shop.until(name, "to be rotated", is_rotated).await;
    }
    app.api.produce("orders", "last").await.expect(200);
    let failures = traffic.finish().await;
    // A queue on Solace has one owner, so its readers are rejected while the owner changes.
    assert!(failures.is_empty() || broker == Broker::Solace, "{failures:?}");

    let reader = App::new("billing").start(&shop).await;
    let mut polled = reader.api.receive("orders", 2).await;
    assert_eq!(texts(&polled), ["first", "second"]);
    while !texts(&polled).contains(&"last") {
        reader.api.ack("orders", &polled).await.expect(204);
        polled = reader.api.receive("orders", 1).await;
    }

    for object in ["topics/orders", "subscriptions/app", "subscriptions/billing"] {
        shop.delete(object).await;
        shop.gone(object).await;
    }
}

/// The traffic of `app` goes on meanwhile.
async fn an_impossible_queue_stalls_and_an_adopted_one_warns(shop: &Namespace, rabbit: &RabbitMq) {
    for (queue, durable) in [("transient", false), ("legacy", true)] {
        let path = format!("queues/%2f/{queue}");
        rabbit.api(Method::PUT, &path, json!({"durable": durable})).await.expect(201);
    }
    let original = shop.get("subscriptions/app").await["spec"].take();
    for change in [json!({"rabbitmq": {"queueType": "Classic"}}), json!({"group": "transient"})] {
        let mut spec = original.clone();
        spec["consume"][0].as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        shop.patch("subscriptions/app", json!({"spec": spec})).await;
        shop.reports("subscriptions/app", "Stalled", "Unsupported").await;
    }
    shop.patch("subscriptions/app", json!({"spec": original})).await;
    shop.ready("subscriptions/app").await;

    shop.apply(&Namespace::subscription("heir", "consume: [{topic: orders, group: legacy}]")).await;
    let heir = shop.ready("subscriptions/heir").await;
    assert_eq!(condition(&heir, "Warning").unwrap()["reason"], "AffectsOtherClients");
    assert!(shop.event("heir", "AffectsOtherClients").await.contains("the existing queue legacy"));
    shop.delete("subscriptions/heir").await;
    shop.gone("subscriptions/heir").await;
}
