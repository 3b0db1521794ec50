//! Weir beside RabbitMQ's other clients: their queues, their names and their properties.

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{Server, api::texts, eventually, queues::ADMIN};

use super::{bound_keys, setup, with_app};
use crate::conformance::{
    assert_drained,
    queues::{apply, own_name},
    settle,
};

#[tokio::test]
async fn an_adopted_queue_gains_only_what_the_spec_asks_and_is_given_back() {
    let (rabbit, t, project) = setup().await;
    let (exchange, queue) = (t.name("orders"), t.name("refunds"));
    let theirs = json!({"dead-letter-exchange": "parked", "max-length": 50});
    let pattern = format!("^(?!amq){queue}$");
    for (method, path, body) in [
        (
            Method::PUT,
            format!("exchanges/%2f/{exchange}"),
            json!({"type": "topic", "durable": true}),
        ),
        (Method::PUT, format!("queues/%2f/{queue}"), json!({"durable": true})),
        (
            Method::POST,
            format!("bindings/%2f/e/{exchange}/q/{queue}"),
            json!({"routing_key": "order.refunded"}),
        ),
        (
            Method::PUT,
            format!("policies/%2f/{queue}"),
            json!({"pattern": pattern, "definition": theirs, "priority": 500}),
        ),
    ] {
        rabbit.api(method, &path, body).await.expect(201);
    }
    let effective = async |expected: &Value| {
        eventually("the policy to apply", async || {
            let found = rabbit.get(&format!("queues/%2f/{queue}")).await.unwrap();
            let found = &found["effective_policy_definition"];
            if found == expected { Ok(()) } else { Err(found.clone()) }
        })
        .await;
    };
    apply(&project, &with_app(&t, "", &format!("group: {queue}"))).await;
    assert_eq!(bound_keys(rabbit, &queue).await, ["order.refunded"]);
    assert_eq!(project.run("plan", &[]).await.exited(0).stderr, "");

    let keys = format!("group: {queue}, rabbitmq: {{routingKeys: [order.refunded, order.lost]}}");
    let asking = with_app(&t, "retention: 1h, deletionPolicy: Delete", &keys);
    project.write(&asking);
    let plan = project.run("plan", &[]).await.exited(0);
    plan.says("warning: Subscription").says(r#"with the key "order.lost", so its other consumers"#);
    plan.says("drop messages after 1h").says(&format!("which the queue {queue} of another client"));
    apply(&project, &asking).await;
    assert_eq!(bound_keys(rabbit, &queue).await, ["order.lost", "order.refunded"]);
    let mut both = theirs.clone();
    both["message-ttl"] = json!(3_600_000);
    effective(&both).await;

    apply(&project, &t.manifests(&[t.topic("orders", "")])).await;
    assert_eq!(bound_keys(rabbit, &queue).await, ["order.refunded"]);
    effective(&theirs).await;
    assert_eq!(rabbit.get(&format!("queues/%2f/{queue}:waiting")).await, None);
}

#[tokio::test]
async fn a_queue_behind_an_exchange_of_its_own_is_adopted_and_gets_its_waiting_messages_back() {
    let (rabbit, t, project) = setup().await;
    let (topic, queue) = (t.name("orders"), t.name("billing"));
    let durable = |kind| json!({"type": kind, "durable": true});
    for (method, path, body) in [
        (Method::PUT, format!("exchanges/%2f/{topic}"), durable("topic")),
        (Method::PUT, format!("exchanges/%2f/{queue}"), durable("fanout")),
        (Method::PUT, format!("queues/%2f/{queue}"), json!({"durable": true})),
        (Method::POST, format!("bindings/%2f/e/{topic}/e/{queue}"), json!({"routing_key": "paid"})),
        (Method::POST, format!("bindings/%2f/e/{queue}/q/{queue}"), json!({"routing_key": "own"})),
    ] {
        rabbit.api(method, &path, body).await.expect(201);
    }
    apply(&project, &with_app(&t, "", &format!("group: {queue}"))).await;
    assert_eq!(bound_keys(rabbit, &queue).await, ["own"]);

    let mut sidecar = Server::sidecar(&project, &[]).await;
    let api = sidecar.api.with_header("weir-routing-key", "paid").with_header("weir-type", "t");
    api.produce("orders", "later").await.expect(200);
    let polled = sidecar.api.receive("orders", 1).await;
    settle(&sidecar.api, "nack", &polled, json!({"delay": "1h"})).await.expect(204);
    assert!(sidecar.process.terminate().await.success());
    // For some seconds RabbitMQ may report that the holding queue is still read.
    eventually("the holding queue to go", async || {
        apply(&project, &t.manifests(&[t.topic("orders", "")])).await;
        rabbit.get(&format!("queues/%2f/{queue}:waiting")).await.is_none()
    })
    .await;

    let get = json!({"count": 9, "ackmode": "ack_requeue_false", "encoding": "auto"});
    let read = rabbit.api(Method::POST, &format!("queues/%2f/{queue}/get"), get).await.expect(200);
    let (first, properties) = (&read[0], &read[0]["properties"]);
    assert_eq!(
        json!([
            first["payload"],
            first["routing_key"],
            properties["type"],
            properties["message_id"],
            read[1]
        ]),
        json!(["later", "paid", "t", polled[0]["id"], null])
    );
    assert_eq!(bound_keys(rabbit, &queue).await, ["own"]);
}

#[tokio::test]
async fn existing_names_work_and_widen_no_grant() {
    let (rabbit, t, project) = setup().await;
    let (contract, queue) = (t.name("Shop.Contracts:OrderPlaced"), t.name("billing @ eu/orders"));
    for (exchange, key) in [(&*contract, "a".to_owned()), ("amq.topic", t.name("key"))] {
        let topic = format!("deletionPolicy: Delete, rabbitmq: {{routingKey: {key}}}");
        let manifests = with_app(&t, &topic, &format!("group: '{queue}'"));
        let named = manifests.replace(
            &format!("topicName: {}", t.name("orders")),
            &format!("topicName: '{exchange}'"),
        );
        apply(&project, &named).await;
        let mut sidecar = Server::sidecar(&project, &[]).await;
        assert_drained(&sidecar.api).await;
        let granted =
            rabbit.get(&format!("permissions/%2f/{}", own_name(&t, "app", "1"))).await.unwrap();
        assert!(granted["write"].as_str().unwrap().contains(r"\."), "{granted}");
        assert!(sidecar.process.terminate().await.success());
        apply(&project, &t.manifests(&[])).await;
    }
    assert!(rabbit.get("exchanges/%2f/amq.topic").await.is_some());
}

#[tokio::test]
async fn properties_are_amqps_own_in_both_directions() {
    let (rabbit, t, _) = setup().await;
    let dev = Server::dev(&with_app(&t, "", "rabbitmq: {queueType: Classic}")).await;
    let weirs = json!({
        "priority": 4, "expiration": "10m", "correlationId": "c-1", "replyTo": "replies",
        "type": "order.placed", "contentEncoding": "gzip",
    });
    let amqps = json!({
        "priority": 4, "expiration": "600000", "correlation_id": "c-1", "reply_to": "replies",
        "type": "order.placed", "content_encoding": "gzip",
    });
    let batch = json!({"messages": [{"text": "x", "routingKey": "eu.paid", "properties": weirs}]});
    dev.api.post("/v1/topics/orders/batch", &batch).await.expect(200);
    let get = json!({"count": 1, "ackmode": "ack_requeue_false", "encoding": "auto"});
    let path = format!("queues/%2f/{}/get", own_name(&t, "app", "orders"));
    let read = &rabbit.api(Method::POST, &path, get).await.expect(200)[0];
    assert_eq!(read["routing_key"], "eu.paid");
    for (name, value) in amqps.as_object().unwrap() {
        assert_eq!(&read["properties"][name], value, "{name}");
    }

    let message = json!({"routing_key": "", "payload": "y", "payload_encoding": "string", "properties": amqps});
    let path = format!("exchanges/%2f/{}/publish", t.name("orders"));
    rabbit.api(Method::POST, &path, message).await.expect(200);
    assert_eq!(dev.api.receive("orders", 1).await[0]["properties"], weirs);
    // RabbitMQ would close the channel over this reply address.
    dev.api
        .with_header("weir-reply-to", "amq.rabbitmq.reply-to")
        .produce("orders", "z")
        .await
        .expect(200);
}

#[tokio::test]
async fn an_impossible_change_leaves_consumers_as_they_were() {
    let (rabbit, t, _) = setup().await;
    let mut dev = Server::dev(&with_app(&t, "", "")).await;
    let transient = t.name("transient");
    rabbit.api(Method::PUT, &format!("queues/%2f/{transient}"), json!({})).await.expect(201);
    for (round, (topic, consume, cause)) in [
        ("", "rabbitmq: {queueType: Classic}", "is quorum, not classic"),
        ("", "ordering: Key", "lacks x-single-active-consumer"),
        ("", &*format!("group: {transient}"), "is transient"),
        ("rabbitmq: {exchangeType: fanout}", "", "with the type topic, not fanout"),
    ]
    .into_iter()
    .enumerate()
    {
        // Another setting ends the session, so that the queue is opened again.
        let served = dev.process.log().matches("is not yet provisioned").count();
        dev.project.write(&with_app(&t, topic, &format!("prefetch: {}, {consume}", 9 + round)));
        dev.process.logged(cause, 1).await;
        dev.process.logged("is not yet provisioned", served + 1).await;
        let granted =
            rabbit.get(&format!("permissions/%2f/{}", own_name(&t, "app", "1"))).await.unwrap();
        assert!(granted["read"].as_str().unwrap().contains("orders|"), "{granted}");
        rabbit.client(ADMIN, &["publish", &t.name("orders"), "any.key", cause]).await.ok();
        let polled = dev.api.receive("orders", 1).await;
        assert_eq!(texts(&polled), [cause]);
        dev.api.ack("orders", &polled).await.expect(204);
    }
}
