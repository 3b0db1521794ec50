//! Axual's consume service, and its topic and group name patterns.

use serde_json::json;
use weir_e2e::{Broker, Project, Server, api::texts, broker::document, eventually};

use super::{ORDERS, assert_exception, batch, consumer, endpoint, publish, take, values};

on_logs!(
    each_header_of_a_consumer_counts,
    an_idle_consumer_ends_and_its_batch_comes_again,
    patterns_lead_to_existing_topics_and_groups,
);

async fn each_header_of_a_consumer_counts(broker: Broker) {
    let t = broker.tenant().await;
    let app = t.subscription("app", "produce: [{topic: orders}], consume: [{topic: orders}]");
    let topic = t.topic("orders", "kafka: {partitions: 1}");
    let mut dev = Server::dev(&t.manifests(&[topic, app, endpoint(&t, &json!({}))])).await;
    let api = consumer(&dev.api, "billing", "c1").with_header("axual-application-version", "1.2");
    for (name, value) in [
        ("axual-consumer-uuid", ""),
        ("axual-application-id", ""),
        ("axual-key-type", ""),
        ("axual-value-type", "BYTES"),
        ("axual-commit-strategy", ""),
        ("axual-commit-strategy", "NEVER"),
        ("axual-max-messages-returned", "0"),
        ("axual-auto-offset-reset", "NONE"),
        ("axual-polling-timeout-ms", "soon"),
        ("axual-get-offsets", "YES"),
    ] {
        assert_exception(
            &api.with_header(name, value).get(ORDERS).await,
            400,
            &name.to_uppercase(),
        );
    }
    assert_exception(&api.get("/stream/default/nothing").await, 404, "no Topic");
    assert_eq!(api.get(ORDERS).await.expect(200), json!({"cluster": "proxy", "messages": []}));
    for text in ["0", "1", "2"] {
        publish(&dev.api, ORDERS, text).await;
    }

    let answer =
        batch(&api.with_header("axual-get-offsets", "TRUE"), "/topic/default/orders", 1).await;
    assert_eq!(answer["offsets"], json!([{"partition": 0, "offset": 1}]));
    let first = &answer["messages"][0];
    let expected = json!({
        "messageId": first["messageId"], "produceTimestamp": first["produceTimestamp"].as_i64().unwrap(),
        "partition": 0, "offset": 0, "produceCluster": "proxy", "consumeCluster": "proxy",
        "keyMessage": {"type": "STRING", "message": "key"}, "valueMessage": {"type": "STRING", "message": "0"},
    });
    assert_eq!(answer["messages"], json!([expected]));
    // Another instance of the application shares its work, and a later call changes no type.
    assert_eq!(values(&consumer(&dev.api, "billing", "c2"), ORDERS, 1).await, ["1"]);
    assert_eq!(values(&api.with_header("axual-value-type", "NULL"), ORDERS, 1).await, ["2"]);

    let careful =
        consumer(&dev.api, "audit", "c3").with_header("axual-commit-strategy", "NEXT_CONSUME");
    assert_eq!(take(&careful, ORDERS, 1).await[0]["messageId"], first["messageId"]);
    assert_eq!(values(&careful, ORDERS, 1).await, ["1"]);

    let late = consumer(&dev.api, "late", "c4").with_header("axual-auto-offset-reset", "LATEST");
    let news = eventually("a new message", async || {
        let answer = late.get(ORDERS).await.expect(200);
        publish(&dev.api, ORDERS, "new").await;
        answer["messages"].get(0).cloned()
    })
    .await;
    assert_eq!(news["valueMessage"]["message"], "new");

    // Of the two batches, only the one that a next call has committed stays consumed.
    assert!(dev.process.terminate().await.success());
    dev.restart().await;
    assert_eq!(values(&careful, ORDERS, 1).await, ["1"]);
    assert_eq!(values(&api, ORDERS, 1).await, ["new"]);
}

async fn an_idle_consumer_ends_and_its_batch_comes_again(broker: Broker) {
    let t = broker.tenant().await;
    let settings = json!({"axual": {"idleTimeout": "500ms", "maxInstances": 1}});
    let dev = Server::dev(&(t.loopback("ackTimeout: 1h") + &endpoint(&t, &settings))).await;
    publish(&dev.api, ORDERS, "kept").await;
    let first =
        consumer(&dev.api, "billing", "c1").with_header("axual-commit-strategy", "NEXT_CONSUME");
    assert_eq!(values(&first, ORDERS, 1).await, ["kept"]);
    let second = consumer(&dev.api, "billing", "c2");
    let again = eventually("the first consumer to expire", async || {
        let answer = second.get(ORDERS).await;
        (answer.status != 429).then(|| answer.expect(200)["messages"].get(0).cloned()).flatten()
    })
    .await;
    assert_eq!(again["valueMessage"]["message"], "kept");

    // Whichever of the two has the one place keeps it while it waits.
    let [first, second] =
        [first, second].map(|one| one.with_header("axual-polling-timeout-ms", "100000"));
    let refused = tokio::select! {
        answer = first.get(ORDERS) => answer,
        answer = second.get(ORDERS) => answer,
    };
    assert_exception(&refused, 429, "maxInstances");
}

async fn patterns_lead_to_existing_topics_and_groups(broker: Broker) {
    let t = broker.tenant().await;
    let axual = json!({
        "environments": {"dev": "default"},
        "topicPattern": t.name("{environment}-{topic}"),
        "groupPattern": t.name("{environment}-{group}"),
    });
    let topic = format!(
        "brokerRef: {{name: main}}, topicName: {}, kafka: {{partitions: 1}}",
        t.name("dev-Meter_Readings")
    );
    let app = format!(
        "produce: [{{topic: readings}}], consume: [{{topic: readings, group: {}}}]",
        t.name("dev-org.billing")
    );
    let manifests = |axual| {
        let proxy = endpoint(&t, &json!({"axual": axual, "basePath": "/proxy"}));
        t.manifests(&[document("Topic", "readings", &topic), t.subscription("app", &app), proxy])
    };
    let dev = Server::dev(&manifests(axual)).await;
    let path = "/proxy/stream/dev/Meter_Readings";
    for text in ["old", "new"] {
        publish(&dev.api, path, text).await;
    }
    let old = dev.api.receive("readings", 1).await;
    assert_eq!(texts(&old), ["old"]);
    dev.api.ack("readings", &old).await.expect(204);
    assert_eq!(values(&consumer(&dev.api, "org.billing", "c1"), path, 1).await, ["new"]);
    assert_eq!(values(&consumer(&dev.api, "org.audit", "c1"), path, 2).await, ["old", "new"]);
    assert_exception(
        &consumer(&dev.api, "a", "c").get("/proxy/stream/default/readings").await,
        404,
        "environment",
    );

    let fixed = Project::new(&manifests(json!({"groupPattern": "all"})));
    fixed.run("check", &[]).await.exited(1).says("put {group} in the pattern");
}
