//! Topics that are listed, created and deleted over REST.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{Broker, Kafka, Server, broker::document, kafka::Tool};

use super::{assert_fails, call, manifests, poll, post, publish, read, serve};

on_logs!(
    a_topic_is_created_used_and_deleted,
    nothing_is_created_without_provisioning,
    a_first_publish_may_create_its_topic,
);

const NAME: &str = "unauthenticated.SEC_FAULT_OUTPUT";

async fn a_topic_is_created_used_and_deleted(broker: Broker) {
    let tenant = broker.tenant().await;
    let limits = "provisioning: {brokerRef: {name: main}, maxTopics: 2, maxPartitions: 2}";
    let taken = document("Topic", &tenant.name("mr.taken"), "brokerRef: {name: main}");
    let mut dev = Server::dev(&(manifests(&tenant, "", &[], limits) + &taken)).await;
    let api = dev.api.clone();
    let asked = json!({
        "topicName": NAME, "description": "Faults", "partitionCount": "2", "replicationCount": "3",
        "transactionEnabled": "true",
    });
    let open = json!({"enabled": false, "users": []});
    let described = json!({
        "name": NAME, "description": "Faults", "owner": "", "txenabled": true,
        "readerAcl": open, "writerAcl": open,
    });
    assert_eq!(api.post("/topic/create", &asked).await.expect(200), described);
    assert!(poll(&api, NAME, "g", "timeout=0").await.is_empty());
    let published = post(&api, &format!("/events/{NAME}"), "text/plain", "first").await;
    assert!(published.expect(200)["transactionId"].is_string());

    api.post("/topics/create", &asked).await.expect(204);
    api.post("/topics/create", &json!({"topicName": "orders"})).await.expect(204);
    for (body, status, code) in [
        (json!({"topicName": "a b"}), 400, 6003),
        (json!({"topicName": "wide", "partitionCount": 3}), 400, 6003),
        (json!({"topicName": "wordy", "topicDescription": "x".repeat(5000)}), 400, 6003),
        (json!({"topicName": "vague", "partitionCount": "many"}), 400, 5005),
        (json!({"name": "unnamed"}), 400, 5005),
        (json!({"topicName": "foreign"}), 401, 6003),
        (json!({"topicName": "taken"}), 401, 6003),
    ] {
        assert_fails(&api.post("/topics/create", &body).await, status, code);
    }
    let plain = json!({"topicName": "org.plain", "topicDescription": "Plain", "partitionCount": 1});
    api.post("/topics/create", &plain).await.expect(200);
    let third = api.post("/topics/create", &json!({"topicName": "third"})).await;
    assert!(assert_fails(&third, 401, 6003).contains("maxTopics"));

    // `weir apply` also treats what callers created as its own, and so deletes none of it.
    dev.process.kill();
    dev.project.run("apply", &[]).await.ok();
    dev.restart().await;
    assert_eq!(read(&api, NAME, "g", 1).await, ["first"]);
    let names = json!({"topics": ["orders", "org.plain", "read", NAME, "written"]});
    assert_eq!(api.get("/topics").await.expect(200), names);
    let all = api.get("/topics/listAll").await.expect(200)["topics"].take();
    let listed =
        json!({"topicName": "org.plain", "description": "Plain", "owner": "", "txenabled": false});
    assert_eq!((&all[1], &all[3]["txenabled"]), (&listed, &json!(true)));
    for root in ["/topics", "/topic", "/dmaap/v1/topics"] {
        assert_eq!(api.get(&format!("{root}/{NAME}")).await.expect(200), described);
    }
    publish(&api, "org.plain", "native").await;
    assert_eq!(api.receive(&tenant.name("mr.org.plain"), 1).await[0]["text"], "native");
    let on_kafka = async || {
        Kafka::shared()
            .await
            .tool(Tool::Topics, &format!("--describe --topic {}.*", tenant.name("mr.un")))
            .await
    };
    assert!(broker != Broker::Kafka || on_kafka().await.contains("PartitionCount: 2"));

    publish(&api, NAME, "old").await;
    let deleted = call(&api, Method::DELETE, &format!("/topics/{NAME}")).await;
    assert_eq!(
        (deleted.status, &*deleted.text),
        (200, &*format!("Topic [{NAME}] deleted successfully"))
    );
    assert_fails(&api.get(&format!("/topics/{NAME}")).await, 404, 6002);
    assert_fails(&call(&api, Method::DELETE, &format!("/topic/{NAME}")).await, 404, 6004);
    assert_fails(&post(&api, &format!("/events/{NAME}"), "text/plain", "late").await, 404, 3001);
    if broker == Broker::Kafka {
        let left = Kafka::shared().await.tool(Tool::Topics, "--list").await;
        assert!(
            left.contains(&tenant.name("mr.org.plain")) && !left.contains(&tenant.name("mr.un"))
        );
    }
    api.post("/topics/create", &json!({"topicName": NAME})).await.expect(200);
    assert!(poll(&api, NAME, "g", "timeout=0").await.is_empty());
    publish(&api, NAME, "new").await;
    assert_eq!(read(&api, NAME, "g", 1).await, ["new"]);

    let declared = call(&api, Method::DELETE, "/topics/orders").await;
    assert!(assert_fails(&declared, 401, 6003).contains("declared"));
    assert_fails(&api.get("/topics/foreign").await, 403, 4002);
    let key = api.post("/apiKeys/create", &json!({})).await;
    assert!(assert_fails(&key, 404, 1004).contains("exposure: Cluster"));
}

async fn nothing_is_created_without_provisioning(broker: Broker) {
    let tenant = broker.tenant().await;
    let moved = format!("brokerRef: {{name: main}}, topicName: {}", tenant.name("OLD_NAME"));
    let manifests = manifests(&tenant, "", &[], "");
    let dev = Server::dev(
        &manifests.replace(&tenant.topic("orders", ""), &document("Topic", "orders", &moved)),
    )
    .await;
    let created = dev.api.post("/topics/create", &json!({"topicName": "new"})).await;
    assert!(assert_fails(&created, 401, 6003).contains("spec.provisioning"));
    let key = dev.api.post("/apiKeys/create", &json!({})).await;
    assert!(assert_fails(&key, 404, 1004).contains("spec.provisioning"));
    assert_fails(&call(&dev.api, Method::DELETE, "/topics/read").await, 401, 6003);
    assert_fails(&call(&dev.api, Method::PUT, "/topics/read/producers/x").await, 401, 6003);

    // A declared Topic goes by its `topicName` too.
    let old = tenant.name("OLD_NAME");
    assert_eq!(
        dev.api.get("/topics").await.expect(200),
        json!({"topics": ["read", old, "written"]})
    );
    publish(&dev.api, &old, "one").await;
    assert_eq!(read(&dev.api, "orders", "g", 1).await, ["one"]);
    let acl = dev.api.get("/topics/orders/producers").await.expect(200);
    assert_eq!(acl, json!({"enabled": true, "users": []}));
}

async fn a_first_publish_may_create_its_topic(broker: Broker) {
    let endpoint = "provisioning: {brokerRef: {name: main}}, dmaap: {createOnPublish: true}";
    let dev = serve(broker, "", endpoint).await;
    assert_fails(&dev.api.get("/events/new/g/1").await, 404, 3001);
    assert_fails(&post(&dev.api, "/events/new", "application/json", "[").await, 400, 5007);
    assert_fails(&post(&dev.api, "/events/foreign", "text/plain", "x").await, 401, 5009);
    assert_fails(&dev.api.get("/topics/new").await, 404, 6002);

    futures::future::join_all(["a", "b", "c"].map(|text| publish(&dev.api, "new", text))).await;
    assert!(poll(&dev.api, "new", "g", "timeout=0").await.is_empty());
    publish(&dev.api, "new", "d").await;
    assert_eq!(read(&dev.api, "new", "g", 1).await, ["d"]);
}

#[tokio::test]
async fn a_broker_of_queues_serves_too() {
    let dev = serve(Broker::RabbitMq, "", "provisioning: {brokerRef: {name: main}}").await;
    dev.api.post("/topics/create", &json!({"topicName": NAME})).await.expect(200);
    assert!(poll(&dev.api, NAME, "g", "timeout=0").await.is_empty());
    publish(&dev.api, NAME, "one").await;
    assert_eq!(read(&dev.api, NAME, "g", 1).await, ["one"]);
    assert_eq!(call(&dev.api, Method::DELETE, &format!("/topics/{NAME}")).await.status, 200);
}
