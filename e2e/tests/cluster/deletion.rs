//! Deleting resources removes what was asked for, nothing else, and always ends.

use serde_json::{Value, json};
use weir_e2e::{
    api::texts,
    cluster::{App, Cluster, NODE, Namespace},
    kafka::Tool,
    scratch,
};

use crate::{access_of, assert_says, loopback, topics_of};

fn has_finalizer(object: &Value) -> bool {
    object["metadata"]["finalizers"] == json!(["weir.dev/cleanup"])
}

#[tokio::test]
async fn a_pruned_topic_keeps_its_data_unless_it_says_delete() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    shop.apply(&shop.topic("scratch", "deletionPolicy: Delete")).await;
    // Adding the finalizer changes no generation, and yet the work goes on after it.
    assert!(has_finalizer(&shop.ready("topics/scratch").await));
    assert!(!has_finalizer(&shop.get("topics/orders").await));
    let pod = App::new("app").start(&shop).await;
    pod.api.produce("orders", "kept").await.expect(200);

    shop.kubectl("delete topics --all").await.ok();
    assert_eq!(topics_of(kafka, &shop).await, ["orders"]);
    shop.reports("subscriptions/app", "Reconciling", "NotFound").await;
    pod.produce_gets("orders", 404).await;

    shop.apply(&shop.topic("orders", "")).await;
    shop.ready("subscriptions/app").await;
    pod.produce_gets("orders", 200).await;
    assert_eq!(texts(&pod.api.receive("orders", 1).await), ["kept"]);
}

#[tokio::test]
async fn a_pruned_topic_that_was_adopted_gets_its_settings_back() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    let name = shop.on_broker("theirs");
    kafka.create(&name, 1, &[("segment.ms", "999999")]).await;
    shop.apply(&shop.topic("theirs", "kafka: {config: {segment.ms: 888888}}")).await;
    assert!(has_finalizer(&shop.ready("topics/theirs").await));

    shop.delete("topics/theirs").await;
    shop.gone("topics/theirs").await;
    assert_eq!(kafka.settings(&name).await, ["segment.ms=999999"]);
}

#[tokio::test]
async fn deleting_a_subscription_revokes_its_access_and_nobody_elses() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    let (stranger, topic) = (format!("{}_stranger", shop.name), shop.on_broker("orders"));
    let acl = format!("--add --allow-principal User:{stranger} --operation Read --topic {topic}");
    let user = format!("--alter --user {stranger} --add-config SCRAM-SHA-512=[password=theirs]");
    let app = App::new("app");
    let (pod, ..) = tokio::join!(
        app.start(&shop),
        kafka.tool(Tool::Acls, &acl),
        kafka.tool(Tool::Configs, &user)
    );
    pod.api.produce("orders", "allowed").await.expect(200);

    shop.annotate("subscriptions/app", "weir.dev/paused", Some("true")).await;
    shop.delete("subscriptions/app").await;
    shop.gone("subscriptions/app").await;
    let access = access_of(kafka, &shop).await;
    assert_says(&access, &[&format!("User:{stranger}"), &format!("'{stranger}'")]);
    assert!(!access.contains("_app_"), "{access}");
    pod.produce_is_refused("orders").await;
}

#[tokio::test]
async fn deleting_a_namespace_ends_cleanly() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    shop.apply(&shop.topic("scratch", "deletionPolicy: Delete")).await;
    shop.ready("topics/scratch").await;
    shop.until("brokers/main", "to be guarded", has_finalizer).await;

    // Whatever the clean-up needs goes first.
    shop.delete("secrets/kafka-admin").await;
    shop.reports("brokers/main", "Reconciling", "SecretNotFound").await;
    shop.delete("brokers/main").await;
    shop.delete("").await;
    shop.gone("").await;
    assert_eq!(topics_of(kafka, &shop).await, ["orders"]);
    assert_eq!(access_of(kafka, &shop).await, "");
}

#[tokio::test]
async fn a_finalizer_says_why_it_waits_and_has_a_way_out() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "deletionPolicy: Delete").await);
    shop.apply(&Namespace::subscription("other", "produce: [{topic: orders}]")).await;
    shop.ready("subscriptions/other").await;
    shop.delete("brokers/main").await;
    let message = shop.reports("brokers/main", "Reconciling", "InUse").await;
    assert_says(&message, &["/orders", "/app", "remove the finalizer weir.dev/cleanup"]);

    let nowhere = [scratch::address_on(NODE).to_string()];
    shop.patch("brokers/main", json!({"spec": {"kafka": {"bootstrapServers": nowhere}}})).await;
    shop.reports("brokers/main", "Reconciling", "BrokerUnreachable").await;
    for object in ["subscriptions/app", "topics/orders"] {
        shop.delete(object).await;
        let message = shop.reports(object, "Reconciling", "DependencyNotReady").await;
        assert_says(&message, &["deletion waits", "BrokerUnreachable", "weir.dev/cleanup"]);
    }

    shop.patch("subscriptions/app", json!({"metadata": {"finalizers": null}})).await;
    shop.gone("subscriptions/app").await;
    // Once the Broker is gone, nothing waits for it.
    shop.patch("brokers/main", json!({"metadata": {"finalizers": null}})).await;
    shop.gone("topics/orders").await;
    assert_says(&shop.event("orders", "CleanupSkipped").await, &["stays on the broker"]);
    shop.until("subscriptions/other", "to be free", |found| !has_finalizer(found)).await;
    assert_eq!(topics_of(kafka, &shop).await, ["orders"]);
}
