//! A producer can say where in its topic a message goes, and give it standard properties.

use serde_json::{Value, json};
use weir_e2e::{Broker, Server, api::route, scratch, stand_in::App};

use super::{assert_drained, dead_letters::with_dead_letters, loopback, settle};
use crate::problem::assert_problem;

on_every_broker!(
    properties_survive_retries_and_dead_letters,
    what_has_no_effect_is_named,
    a_push_says_where_its_message_was,
);
on_topic_levels!(
    a_message_goes_beneath_the_topic_only_where_the_topic_allows,
    a_topic_may_have_spaces_and_a_wildcard,
);

async fn properties_survive_retries_and_dead_letters(broker: Broker) {
    let dev = Server::dev(&with_dead_letters(&broker.tenant().await, "maxDeliveries: 2")).await;
    let mut properties = json!({
        "priority": 3, "expiration": "1h30m", "correlationId": "c-1", "replyTo": "replies",
        "type": "order.placed", "contentEncoding": "identity",
    });
    let api = [
        ("weir-priority", "3"),
        ("weir-expiration", "1h30m"),
        ("weir-correlation-id", "c-1"),
        ("weir-reply-to", "replies"),
        ("weir-type", "order.placed"),
        ("weir-content-encoding", "identity"),
        ("weir-header", "__TypeId__: shop.Order"),
        ("weir-encoded-header", "QQ==:MQ==, Qg==:Mg=="),
    ]
    .into_iter()
    .fold(dev.api.clone(), |api, (name, value)| api.with_header(name, value));
    api.produce("orders", "single").await.expect(200);
    for _ in 0..2 {
        let polled = dev.api.receive("orders", 1).await;
        let headers = ["__TypeId__", "A", "B"].map(|name| &polled[0]["headers"][name]);
        assert_eq!(
            (&polled[0]["properties"], json!(headers)),
            (&properties, json!(["shop.Order", "1", "2"]))
        );
        settle(&dev.api, "nack", &polled, json!({"delay": "100ms"})).await.expect(204);
    }
    let dead = dev.api.receive("dead", 1).await;
    properties.as_object_mut().unwrap().remove("expiration");
    assert_eq!(dead[0]["properties"], properties);

    dev.api.post(&route("orders", "batch"), &json!({"messages": dead})).await.expect(200);
    assert_eq!(dev.api.receive("orders", 1).await[0]["properties"], properties);
    let high = dev.api.with_header("weir-priority", "256").produce("orders", "x").await;
    assert_problem(&high, 400, "weir-priority is invalid; give a number from 0 to 255");
    let misspelt = json!({"messages": [{"text": "x", "properties": {"replyto": "r"}}]});
    assert_problem(&dev.api.post(&route("orders", "batch"), &misspelt).await, 400, "replyTo");
}

async fn what_has_no_effect_is_named(broker: Broker) {
    let mut dev = loopback(broker, "").await;
    let api = dev.api.with_header("weir-keys", "k");
    let sent = api.post(&route("orders", "messages?key=k"), &json!(1)).await;
    assert_eq!((sent.status, sent.header("weir-ignored")), (200, Some("?key, weir-keys")));
    dev.process.logged("?key, weir-keys", 1).await;
    let polled = dev.api.get(&route("orders", "messages?limit=1&max=5&a%0Ab")).await;
    assert_eq!((polled.status, polled.header("weir-ignored")), (200, Some("?limit, ?a%0Ab")));
    assert_eq!(
        dev.api.get(&route("orders", "messages?wait=0s")).await.header("weir-ignored"),
        None
    );

    let batch =
        json!({"messages": [{"text": "x", "partition": 0, "routingKey": "k", "retain": false}]});
    let sent = dev.api.post(&route("orders", "batch?a"), &batch).await;
    let ignored = match broker {
        Broker::Kafka => "?a, routingKey",
        Broker::RabbitMq => "?a, partition",
        _ => "?a, partition, routingKey",
    };
    assert_eq!((sent.status, sent.header("weir-ignored")), (200, Some(ignored)));
}

async fn a_push_says_where_its_message_was(broker: Broker) {
    let (tenant, address) = (broker.tenant().await, scratch::address());
    let (topic, mut app) = (tenant.name("orders"), App::listen(address).await);
    let filters = format!(
        "mqtt: {{topicFilters: ['{topic}/#']}}, solace: {{topicSubscriptions: ['{topic}/>']}}"
    );
    let consume =
        format!("consume: [{{topic: orders, push: {{url: 'http://{address}/'}}, {filters}}}]");
    let dev = Server::dev(&tenant.manifests(&[
        tenant.topic("orders", "subtopics: ['#']"),
        tenant.subscription("app", &format!("produce: [{{topic: orders}}], {consume}")),
    ]))
    .await;
    let message = json!({
        "text": "x", "routingKey": "eu.paid", "brokerTopic": format!("{topic}/hall 1"),
        "partition": 0, "properties": {"correlationId": "c-1"},
    });
    dev.api.post(&route("orders", "batch"), &json!({"messages": [message]})).await.expect(200);
    let (name, value) = match broker {
        Broker::Embedded | Broker::Kafka => ("weir-received-partition", "0".to_owned()),
        Broker::RabbitMq => ("weir-received-routing-key", "eu.paid".to_owned()),
        _ => ("weir-received-topic", format!("{topic}/hall%201")),
    };
    let call = app.next().await;
    assert_eq!((call.header(name), call.header("weir-correlation-id")), (&*value, "c-1"));
}

async fn a_message_goes_beneath_the_topic_only_where_the_topic_allows(broker: Broker) {
    let tenant = broker.tenant().await;
    let topic = tenant.name("orders");
    let app = "produce: [{topic: orders}], consume: [{topic: orders}]";
    let resources = [tenant.topic("orders", "subtopics: [+/cmd]"), tenant.subscription("app", app)];
    let dev = Server::dev(&tenant.manifests(&resources)).await;
    let topics = [42, 43].map(|device| format!("{topic}/{device}/cmd"));
    let messages = topics.each_ref().map(|to| json!({"text": "on", "brokerTopic": to}));
    dev.api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
    let polled = dev.api.receive("orders", 2).await;
    let received: Vec<&Value> = polled.iter().map(|it| &it["metadata"]["brokerTopic"]).collect();
    assert_eq!(json!(received), json!(topics));
    assert_drained(&dev.api).await;

    let to =
        async |to: &str| dev.api.with_header("weir-broker-topic", to).produce("orders", "x").await;
    for outside in
        [format!("{topic}/42/state"), format!("{topic}2/42/cmd"), format!("{topic}/42/cmd/x")]
    {
        assert_problem(&to(&outside).await, 403, "spec.subtopics");
    }
    for malformed in [format!("{topic}/+/cmd"), format!("{topic}/*/cmd"), "$SYS/x".to_owned()] {
        assert_problem(&to(&malformed).await, 400, "nothing can be published to");
    }
}

async fn a_topic_may_have_spaces_and_a_wildcard(broker: Broker) {
    let tenant = broker.tenant().await;
    let (last, root) =
        (tenant.name("heat @ hall 1"), if broker == Broker::Solace { "" } else { "/" });
    for (name, to) in [
        (format!("+/{last}"), format!("7/{last}")),
        (format!("{root}devices/+/{last}"), format!("{root}devices/ä/{last}")),
    ] {
        let manifests = tenant.loopback("").replace(
            &format!("topicName: {}", tenant.name("orders")),
            &format!("topicName: '{name}'"),
        );
        let dev =
            Server::dev(&manifests.replace(&tenant.name("app"), &scratch::unique_name())).await;
        assert_problem(&dev.api.produce("orders", "x").await, 400, "has a wildcard");
        let batch = |to: &str| json!({"messages": [{"text": "21", "brokerTopic": to}]});
        dev.api.post(&route("orders", "batch"), &batch("7/other")).await.expect(403);
        dev.api.post(&route("orders", "batch"), &batch(&to)).await.expect(200);
        assert_eq!(dev.api.receive("orders", 1).await[0]["metadata"]["brokerTopic"], to);
    }
}
