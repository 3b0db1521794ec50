//! `weir check` refuses what a broker cannot do, and what would widen a grant.

use weir_e2e::{broker::document, weir};

const KAFKA: &str = "kafka: {bootstrapServers: ['k:9092']}";
const RABBITMQ: &str = "rabbitmq: {url: 'amqp://r', managementUrl: 'http://r'}";
const MQTT: &str = "mqtt: {url: 'mqtt://m'}";
const SOLACE: &str = "solace: {amqpUrl: 'amqp://s', sempUrl: 'http://s'}";
const SOLACE_WITH_MQTT: &str =
    "solace: {amqpUrl: 'amqp://s', mqttUrl: 'mqtt://s', sempUrl: 'http://s'}";

fn manifests(broker: &str, topic: &str, consume: &str) -> String {
    let app = format!("serviceAccountName: app, consume: [{{topic: orders, {consume}}}]");
    document("Broker", "main", broker)
        + &document("Topic", "orders", &format!("brokerRef: {{name: main}}, {topic}"))
        + &document("Subscription", "app", &app)
}

async fn assert_refused(manifests: &str, field: &str) {
    weir(&["check", "-f", "-"], manifests).await.exited(1).says(&format!("{field}: "));
}

#[tokio::test]
async fn each_refusal_names_its_field() {
    for (broker, field) in [
        ("mqtt: {url: 'mqtt://m'}, tls: {}", "spec.mqtt.url"),
        ("mqtt: {url: 'mqtt://m:0'}", "spec.mqtt.url"),
        ("mqtt: {url: 'mqtt://m', sessionExpiry: 0s}", "spec.mqtt.sessionExpiry"),
        ("rabbitmq: {url: 'amqp://r/a/b', managementUrl: 'http://r'}", "spec.rabbitmq.url"),
    ] {
        assert_refused(&manifests(broker, "", ""), field).await;
    }
    for (broker, topic, field) in [
        (KAFKA, "topicName: a/b", "spec.topicName"),
        (RABBITMQ, "topicName: a/b", "spec.topicName"),
        (KAFKA, "topicName: my orders", "spec.topicName"),
        (RABBITMQ, "topicName: 'q:waiting'", "spec.topicName"),
        (RABBITMQ, "topicName: amq.default", "spec.topicName"),
        (RABBITMQ, "topicName: amq.rabbitmq.trace", "spec.topicName"),
        (MQTT, "topicName: +/+", "spec.topicName"),
        (MQTT, "topicName: '+/billing:waiting'", "spec.topicName"),
        (MQTT, "topicName: +/shop_billing_orders", "spec.topicName"),
        (MQTT, "topicName: devices/", "spec.topicName"),
        (MQTT, "topicName: a+/b", "spec.topicName"),
        (MQTT, "topicName: $SYS/broker", "spec.topicName"),
        (MQTT, "topicName: a/%u", "spec.topicName"),
        (MQTT, "subtopics: [a+]", "spec.subtopics[0]"),
        (SOLACE, "topicName: /a", "spec.topicName"),
        (MQTT, "topicName: __weir/a", "spec.topicName"),
        (SOLACE, "topicName: weir/queue-of/a", "spec.topicName"),
        (RABBITMQ, "retention: 9999d", "spec.retention"),
    ] {
        assert_refused(&manifests(broker, topic, ""), field).await;
    }
    let (fanout, direct) = ("rabbitmq: {exchangeType: fanout}", "rabbitmq: {exchangeType: direct}");
    let subscription = "solace.topicSubscriptions[0]";
    for (broker, topic, consume, field) in [
        (RABBITMQ, fanout, "rabbitmq: {routingKeys: [a]}", "rabbitmq.routingKeys"),
        (RABBITMQ, direct, "rabbitmq: {routingKeys: [a.*]}", "rabbitmq.routingKeys"),
        (RABBITMQ, "", "rabbitmq: {headers: {a: b}}", "rabbitmq.headers"),
        (RABBITMQ, "", "qos: None, rabbitmq: {queueType: Quorum}", "rabbitmq.queueType"),
        (MQTT, "", "mqtt: {topicFilters: [orders, orders2/#]}", "mqtt.topicFilters[1]"),
        (SOLACE, "", "solace: {topicSubscriptions: [others/>]}", subscription),
        (MQTT, "topicName: +/heat", "group: heat", "group"),
        (MQTT, "topicName: +/heat", "mqtt: {topicFilters: [a/#]}", "mqtt.topicFilters[0]"),
        (MQTT, "", "group: a/b", "group"),
        (RABBITMQ, "", "group: 'q:waiting'", "group"),
        (SOLACE, "", "qos: None", "qos"),
        (
            SOLACE_WITH_MQTT,
            "",
            "qos: None, solace: {topicSubscriptions: [orders/e*]}",
            subscription,
        ),
    ] {
        assert_refused(&manifests(broker, topic, consume), &format!("spec.consume[0].{field}"))
            .await;
    }
}

#[tokio::test]
async fn a_topic_beneath_another_and_a_queue_of_two_are_conflicts() {
    let other =
        |name| document("Topic", "other", &format!("brokerRef: {{name: main}}, topicName: {name}"));
    for name in ["shop", "shop/orders/eu"] {
        assert_refused(
            &(manifests(MQTT, "topicName: shop/orders", "") + &other(name)),
            "spec.topicName",
        )
        .await;
    }
    let beside = manifests(MQTT, "topicName: shop/orders", "") + &other("shop/orders2");
    weir(&["check", "-f", "-"], beside).await.ok();

    let twin = document(
        "Subscription",
        "twin",
        "serviceAccountName: twin, consume: [{topic: orders, group: q}]",
    );
    assert_refused(&(manifests(RABBITMQ, "", "group: q") + &twin), "spec.consume[0].group").await;
    weir(&["check", "-f", "-"], manifests(KAFKA, "", "group: q") + &twin).await.ok();
}

#[tokio::test]
async fn a_guest_gets_no_name_that_others_share() {
    for (broker, name) in [(MQTT, "+/telemetry"), (RABBITMQ, "amq.topic")] {
        let open = format!("{broker}, allowedNamespaces: {{}}, guestPrefix: ''");
        let spec = format!("brokerRef: {{name: main, namespace: default}}, topicName: '{name}'");
        let (broker, topic) = (document("Broker", "main", &open), document("Topic", "all", &spec));
        weir(&["check", "-f", "-"], broker.clone() + &topic).await.ok();
        let guest = topic.replace("metadata: {", "metadata: {namespace: guest, ");
        assert_refused(&(broker + &guest), "spec.topicName").await;
    }
}
