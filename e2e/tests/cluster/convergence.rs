//! Resources are provisioned in any order, and their status says why when they cannot be.

use serde_json::json;
use weir_e2e::{
    api::texts,
    broker::{document, secret},
    cluster::{App, Cluster, NODE, Namespace, audit, condition, kubectl},
    eventually,
    kafka::{ADMIN, Security, Tool},
    scratch,
};

use crate::{access_of, assert_says, describe, loopback, managed, topics_of};

#[tokio::test]
async fn resources_may_arrive_in_any_order_and_say_what_they_wait_for() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    let routes = "routes: [{path: /orders, produce: {topic: orders}}]";
    let endpoint = format!("podSelector: {{}}, subscriptions: [app], {routes}");
    shop.apply(&document("ApiEndpoint", "shop", &endpoint)).await;
    let message = shop.reports("apiendpoints/shop", "Reconciling", "NotFound").await;
    assert_says(&message, &["spec.subscriptions[0]", "/app does not exist"]);

    shop.apply(&Namespace::subscription("app", "produce: [{topic: orders}]")).await;
    let message = shop.reports("subscriptions/app", "Reconciling", "NotFound").await;
    assert_says(&message, &["spec.produce[0].topic", "/orders does not exist; create it"]);
    assert_eq!(shop.event("app", "NotFound").await, message);
    let pod = App::new("app").start(&shop).await;

    shop.apply(&shop.topic("orders", "")).await;
    shop.reports("topics/orders", "Reconciling", "NotFound").await;
    let address = kafka.address(Security::ScramSha512);
    let broker = format!("kafka: {{bootstrapServers: ['{address}']}}, adminSecretName: admin");
    shop.apply(&document("Broker", "main", &broker)).await;
    shop.reports("brokers/main", "Reconciling", "SecretNotFound").await;
    shop.reports("topics/orders", "Reconciling", "DependencyNotReady").await;
    assert_says(&shop.kubectl("get weir").await.ok(), &["False", "/admin does not exist"]);

    shop.apply(&secret("admin", &[("username", ADMIN.0), ("password", ADMIN.1)])).await;
    shop.kubectl("wait weir --all --for=condition=Ready --timeout=100s").await.ok();
    let subscription = shop.get("subscriptions/app").await;
    assert!(condition(&subscription, "Reconciling").is_none());
    assert_eq!(subscription["status"]["user"], format!("{}_app_1", shop.name));
    pod.produce_gets("orders", 200).await;
}

#[tokio::test]
async fn an_existing_topic_and_group_are_adopted_and_only_what_weir_set_is_taken_away() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    let (topic, group) = (shop.on_broker("orders"), shop.on_broker("legacy"));
    let create = format!("--create --topic {topic} --config max.message.bytes=54321");
    kafka.tool(Tool::Topics, &create).await;
    kafka.tool_with(Tool::Producer, &["--topic", &topic], "read\nunread\n").await.ok();
    let position =
        format!("--reset-offsets --to-offset 1 --execute --group {group} --topic {topic}");
    let stranger =
        format!("--add --allow-principal User:stranger --operation Read --topic {topic}");
    tokio::join!(kafka.tool(Tool::Groups, &position), kafka.tool(Tool::Acls, &stranger));

    let app = format!("produce: [{{topic: orders}}], consume: [{{topic: orders, group: {group}}}]");
    let orders = shop.topic("orders", "retention: 1h, kafka: {config: {segment.ms: 777777}}");
    shop.apply(&[managed(kafka), orders, Namespace::subscription("app", &app)].concat()).await;
    shop.ready("subscriptions/app").await;
    let settings = ["retention.ms=3600000", "segment.ms=777777", "max.message.bytes=54321"];
    assert_says(&describe(kafka, &shop, "orders").await, &settings);
    let pod = App::new("app").start(&shop).await;
    assert_eq!(texts(&pod.api.receive("orders", 1).await), ["unread"]);

    shop.apply(&shop.topic("orders", "retention: 2h, kafka: {partitions: 3}")).await;
    shop.patch("subscriptions/app", json!({"spec": {"produce": null}})).await;
    shop.ready("topics/orders").await;
    shop.ready("subscriptions/app").await;
    let description = describe(kafka, &shop, "orders").await;
    assert_says(&description, &["PartitionCount: 3", "retention.ms=7200000", settings[2]]);
    assert!(!description.contains("segment.ms"), "{description}");
    let acls = kafka.tool(Tool::Acls, &format!("--list --topic {topic}")).await;
    assert_says(&acls, &["User:stranger", "_app_1"]);
    assert!(!acls.contains("WRITE"), "{acls}");
    pod.produce_gets("orders", 403).await;
}

#[tokio::test]
async fn an_impossible_change_stalls_and_leaves_the_broker_and_the_sidecars_as_they_were() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "kafka: {partitions: 3}").await);
    let pod = App::new("app").start(&shop).await;

    shop.patch("topics/orders", json!({"spec": {"retention": "1h", "kafka": {"partitions": 2}}}))
        .await;
    let stalled =
        shop.until("topics/orders", "to stall", |t| condition(t, "Stalled").is_some()).await;
    let stall = condition(&stalled, "Stalled").unwrap();
    assert_says(stall["message"].as_str().unwrap(), &["spec.kafka.partitions", "3"]);
    shop.event("orders", stall["reason"].as_str().unwrap()).await;
    let description = describe(kafka, &shop, "orders").await;
    assert!(description.contains("PartitionCount: 3") && !description.contains("retention.ms"));

    // So does a Broker that comes to name a Secret that is not there.
    shop.patch("brokers/main", json!({"spec": {"tls": {"secretName": "missing"}}})).await;
    shop.reports("brokers/main", "Reconciling", "SecretNotFound").await;
    shop.apply(&shop.topic("returns", "")).await;
    let both = json!([{"topic": "orders"}, {"topic": "returns"}]);
    shop.patch("subscriptions/app", json!({"spec": {"produce": both}})).await;
    shop.ready("subscriptions/app").await;
    pod.produce_gets("returns", 200).await;
    pod.api.produce("orders", "still served").await.expect(200);
    assert_eq!(shop.get("topics/orders").await, stalled);

    shop.patch("topics/orders", json!({"spec": {"kafka": {"partitions": 3}}})).await;
    assert!(condition(&shop.ready("topics/orders").await, "Stalled").is_none());
}

#[tokio::test]
async fn of_two_topics_with_one_name_the_older_keeps_it() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    let name = shop.on_broker("orders");
    let spec = format!("brokerRef: {{name: main}}, topicName: {name}, deletionPolicy: Delete");
    shop.apply(&document("Topic", "a-newer-one", &format!("{spec}, retention: 1h"))).await;
    assert_says(&shop.reports("topics/a-newer-one", "Stalled", "Conflict").await, &["/orders"]);

    shop.delete("topics/a-newer-one").await;
    shop.gone("topics/a-newer-one").await;
    shop.ready("topics/orders").await;
    assert!(!describe(kafka, &shop, "orders").await.contains("retention.ms"));
}

#[tokio::test]
async fn an_unreachable_broker_holds_up_no_other() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    // It takes connections and never answers, which is the slowest way to fail.
    let silent = std::net::TcpListener::bind(scratch::address_on(NODE)).unwrap();
    let spec = format!("kafka: {{bootstrapServers: ['{}']}}", silent.local_addr().unwrap());
    let lost = document("Topic", "lost", "brokerRef: {name: down}");
    shop.apply(&(document("Broker", "down", &spec) + &lost)).await;

    shop.loopback(&managed(cluster.kafka().await), "").await;
    shop.reports("brokers/down", "Reconciling", "BrokerUnreachable").await;
    let message = shop.reports("topics/lost", "Reconciling", "DependencyNotReady").await;
    assert_says(&message, &["/down is not ready"]);
    // There is nothing to clean up, so nothing waits for the broker.
    shop.delete("").await;
    shop.gone("").await;
}

#[tokio::test]
async fn a_resource_that_cannot_be_written_backs_off_and_holds_up_no_other() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    let name = &shop.name;
    let policy = format!(
        "apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {{name: {name}}}
spec:
  matchConstraints:
    objectSelector: {{matchLabels: {{jammed: {name}}}}}
    resourceRules:
      - {{apiGroups: [weir.dev], apiVersions: [v1], resources: [topics/status], operations: [UPDATE]}}
  validations: [{{expression: 'false'}}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {{name: {name}}}
spec: {{policyName: {name}, validationActions: [Deny]}}"
    );
    kubectl("apply -f -", &policy).await.ok();
    shop.apply(&shop.topic("jammed", "")).await;
    shop.patch("topics/jammed", json!({"metadata": {"labels": {"jammed": name}}})).await;
    eventually("the policy to be enforced", async || {
        cluster.kube.patch(&shop.path("topics/jammed/status?dryRun=All"), &json!({})).await.err()
    })
    .await;

    shop.loopback(&managed(kafka), "").await;
    eventually("the tries to come seconds apart", async || {
        let tries = audit::requests(&shop.path("topics/jammed/status"));
        let [.., before, last] = &tries[..] else { return Err(0) };
        let gap = last.began.duration_since(before.began).unwrap_or_default();
        assert!(tries.len() < 100, "it is retried without a pause");
        if tries.len() > 8 && gap.as_secs() >= 2 { Ok(()) } else { Err(tries.len()) }
    })
    .await;
    // What cannot be recorded is not created.
    assert_eq!(topics_of(kafka, &shop).await, ["orders"]);
    shop.patch("topics/jammed", json!({"metadata": {"labels": null}})).await;
    shop.ready("topics/jammed").await;
}

#[tokio::test]
async fn a_paused_resource_is_left_alone() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    let pod = App::new("app").start(&shop).await;
    for object in ["topics/orders", "subscriptions/app"] {
        shop.annotate(object, "weir.dev/paused", Some("true")).await;
    }
    shop.patch("topics/orders", json!({"spec": {"retention": "1h"}})).await;
    shop.patch("subscriptions/app", json!({"spec": {"produce": null}})).await;
    assert_says(&shop.reports("topics/orders", "Ready", "Paused").await, &["weir.dev/paused"]);
    shop.reports("subscriptions/app", "Ready", "Paused").await;

    // A later change has reached the broker and the pod, so the earlier ones have had their chance.
    shop.apply(&shop.topic("later", "")).await;
    shop.ready("topics/later").await;
    pod.produce_gets("later", 403).await;
    pod.api.produce("orders", "still allowed").await.expect(200);
    assert!(!describe(kafka, &shop, "orders").await.contains("retention.ms"));

    shop.annotate("brokers/main", "weir.dev/paused", Some("true")).await;
    shop.reports("brokers/main", "Ready", "Paused").await;
    for object in ["topics/orders", "subscriptions/app"] {
        shop.annotate(object, "weir.dev/paused", None).await;
        assert_says(&shop.reports(object, "Ready", "DependencyNotReady").await, &["is paused"]);
    }
    shop.annotate("brokers/main", "weir.dev/paused", None).await;
    shop.ready("topics/orders").await;
    shop.ready("subscriptions/app").await;
    assert_says(&describe(kafka, &shop, "orders").await, &["retention.ms=3600000"]);
    assert!(!access_of(kafka, &shop).await.contains("WRITE"));
}
