//! The operator itself is killed, upgraded, flooded, confined and removed.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use weir_e2e::{
    api::texts,
    broker::document,
    cluster::{App, Cluster, HOME, Namespace, Pod, Traffic, audit, condition, helm, kubectl},
    eventually,
    kafka::{Options, Tool},
};

use crate::{access_of, assert_says, describe, loopback, managed, topics_of};

const DRY_RUN: &str = "?dryRun=All";

fn restarts(pods: &[Value]) -> Vec<&Value> {
    pods.iter().map(|pod| &pod["status"]["containerStatuses"][0]["restartCount"]).collect()
}

#[tokio::test]
async fn losing_the_leader_or_every_replica_disturbs_no_message() {
    let cluster = Cluster::exclusive("").await;
    let shop = loopback(&cluster, "").await;
    let pod = App::new("app").start(&shop).await;
    let traffic = Traffic::start(&shop).await;

    let leader = cluster.leader().await.unwrap();
    let writers: BTreeSet<_> = audit::writes(&shop.name).into_iter().map(|w| w.replica).collect();
    assert_eq!(writers, [leader.clone()].into());
    // Its pod goes too, so the Lease is neither given up nor taken back by a restart.
    let path = format!("/api/v1/namespaces/{HOME}/pods/{leader}");
    Pod::kill(&cluster.kube.get(&path).await.unwrap()["status"]["containerStatuses"][0]).await;
    cluster.kube.delete(&format!("{path}?gracePeriodSeconds=0")).await;
    shop.apply(&shop.topic("after-the-leader", "")).await;
    shop.ready("topics/after-the-leader").await;
    assert_ne!(cluster.leader().await.unwrap(), leader);

    cluster.upgrade("operator.replicas=0").await;
    assert_eq!(cluster.leader().await, None, "a leader that is told to stop resigns");
    assert_eq!(traffic.finish().await, [""; 0]);
    Pod::kill(&pod.sidecar_status().await).await;
    eventually("the sidecar to come back from its last configuration", async || {
        let status = pod.sidecar_status().await;
        status["restartCount"] == 1 && status["started"] == true
    })
    .await;
    pod.produce_gets("orders", 200).await;

    // Only a pod that asks for a sidecar has to wait, and never one of the operator's.
    let mut app = App::new("app");
    assert_says(&app.create_pod(&shop, DRY_RUN).await.unwrap_err(), &["inject.weir.dev"]);
    app.template["metadata"]["labels"]["app.kubernetes.io/name"] = json!("weir-operator");
    app.create_pod(&shop, DRY_RUN).await.unwrap();
    app.template["metadata"]["labels"] = json!({});
    app.create_pod(&shop, DRY_RUN).await.unwrap();

    // With no webhook to refuse them, faulty changes get in. They must not disturb what is running.
    shop.patch("topics/orders", json!({"spec": {"retention": "0s"}})).await;
    let consume = json!([{"topic": "orders", "ackTimeout": "0s"}]);
    shop.patch("subscriptions/app", json!({"spec": {"produce": null, "consume": consume}})).await;
    shop.apply(&shop.topic("meanwhile", "")).await;
    cluster.upgrade("").await;
    assert_says(&shop.reports("topics/orders", "Stalled", "Invalid").await, &["spec.retention"]);
    shop.reports("subscriptions/app", "Stalled", "Invalid").await;
    shop.ready("topics/meanwhile").await;
    pod.produce_gets("meanwhile", 403).await;
    pod.api.produce("orders", "still allowed").await.expect(200);
}

#[tokio::test]
async fn an_upgrade_and_a_rolling_restart_under_traffic_lose_nothing() {
    let cluster = Cluster::exclusive("").await;
    let shop = loopback(&cluster, "kafka: {partitions: 4}").await;
    App::new("app").deploy(&shop, 2).await;
    let traffic = Traffic::start(&shop).await;
    // As if an older chart had installed it.
    let crd = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/topics.weir.dev";
    let mut older = cluster.kube.get(crd).await.unwrap();
    let current = older["spec"].clone();
    older["spec"]["versions"][0]["additionalPrinterColumns"].as_array_mut().unwrap().pop();
    older["metadata"].as_object_mut().unwrap().remove("managedFields");
    kubectl("apply --server-side --field-manager helm -f -", &older.to_string()).await.ok();

    cluster.upgrade("sidecar.resources.limits.memory=200Mi").await;
    assert_eq!(cluster.kube.get(crd).await.unwrap()["spec"], current);
    traffic.flows().await;
    shop.kubectl("rollout restart deployment app").await.ok();
    shop.kubectl("rollout status deployment app --timeout 100s").await.ok();
    for pod in App::new("app").running_in(&shop, 2).await {
        let sidecar = &pod.object["spec"]["initContainers"][0];
        assert_eq!(sidecar["resources"]["limits"]["memory"], "200Mi");
    }
    // Requests to a pod that is ending may fail. What was confirmed must all arrive.
    traffic.finish().await;
}

#[tokio::test]
async fn drift_is_repaired_up_to_a_broker_rebuilt_empty_and_a_quiet_cluster_gets_no_write() {
    // This Kafka makes any topic that a client asks for, with its own defaults.
    let options =
        Options { properties: "auto.create.topics.enable=true".into(), ..Options::default() };
    let cluster = Cluster::exclusive("operator.driftInterval=2s").await;
    let (mut kafka, shop) = (Cluster::own_kafka(options).await, cluster.namespace().await);
    shop.loopback(&managed(&kafka), "retention: 1h, kafka: {partitions: 3}").await;
    let waiting = Namespace::subscription("waiting", "produce: [{topic: absent}]");
    shop.apply(&(waiting + &shop.topic("stalled", "kafka: {replicas: 9}"))).await;
    shop.event("waiting", "NotFound").await;
    shop.until("topics/stalled", "to fail", |topic| condition(topic, "Ready").is_some()).await;
    let pod = App::new("app").start(&shop).await;
    let name = shop.on_broker("orders");

    // Each repair shows that the operator has been over everything once more.
    let writes = audit::writes(&shop.name).len();
    for _ in 0..2 {
        kafka
            .tool(
                Tool::Configs,
                &format!("--alter --topic {name} --add-config retention.ms=999999"),
            )
            .await;
        eventually("the retention to be repaired", async || {
            describe(&kafka, &shop, "orders").await.contains("retention.ms=3600000")
        })
        .await;
    }
    let later = audit::writes(&shop.name).split_off(writes);
    assert!(later.is_empty(), "{later:#?}");

    shop.annotate("topics/orders", "weir.dev/paused", Some("true")).await;
    shop.reports("topics/orders", "Ready", "Paused").await;
    kafka.process.kill();
    shop.reports("subscriptions/app", "Reconciling", "DependencyNotReady").await;
    kafka.rebuild().await;
    shop.ready("brokers/main").await;
    // The sidecar's user is back, with rights to a topic that is not, and it does not make one.
    eventually("the user", async || access_of(&kafka, &shop).await.contains("WRITE")).await;
    assert_ne!(pod.api.produce("orders", "too early").await.status, 200);
    assert_eq!(topics_of(&kafka, &shop).await, [""; 0]);

    shop.annotate("topics/orders", "weir.dev/paused", None).await;
    shop.ready("topics/orders").await;
    assert_says(&describe(&kafka, &shop, "orders").await, &["PartitionCount: 3", "retention.ms"]);
    pod.produce_gets("orders", 200).await;
}

#[tokio::test]
async fn a_flood_of_resources_is_worked_off_a_few_writes_at_a_time() {
    let cluster = Cluster::exclusive("").await;
    let (kafka, shop) = (Cluster::own_kafka(Options::default()).await, cluster.namespace().await);
    let earlier = cluster.operators().await;
    // They wait for their Broker, so they all fall due at once.
    let topics = (0..1000).map(|n| document("Topic", &format!("t{n}"), "brokerRef: {name: main}"));
    let create = format!("create --namespace {} -f -", shop.name);
    kubectl(&create, &topics.collect::<String>()).await.ok();
    shop.apply(&managed(&kafka)).await;

    shop.ready("topics/t999").await;
    eventually("all to be ready", async || shop.unready("topics").await == 0).await;
    assert_eq!(kafka.tool(Tool::Topics, "--list").await.lines().count(), 1000);
    assert_eq!(restarts(&cluster.operators().await), restarts(&earlier));
    let writes = audit::writes(&shop.name);
    let open_at = |at| writes.iter().filter(|w| w.began <= at && at < w.ended).count();
    let most = writes.iter().map(|write| open_at(write.began)).max().unwrap();
    // The server notes the end of a request only after it has answered, so some overlap in its log.
    assert!(most <= 64, "{most} writes at once");
}

#[tokio::test]
async fn an_operator_limited_to_some_namespaces_does_not_touch_the_others() {
    let cluster = Cluster::exclusive("").await;
    let (inside, outside) = (cluster.namespace().await, cluster.namespace().await);
    let (deleted, recreated) = (cluster.namespace().await, cluster.namespace().await);
    let listed = [&inside, &deleted, &recreated].map(|namespace| &*namespace.name).join(",");
    cluster.upgrade(&format!("watchNamespaces={{{listed},default}}")).await;
    // The operator's rights go with a namespace, and it must still be able to start.
    tokio::join!(deleted.delete(""), recreated.delete(""));
    tokio::join!(deleted.gone(""), recreated.gone(""));
    kubectl(&format!("create namespace {}", recreated.name), "").await.ok();
    kubectl(&format!("delete pods --all --namespace {HOME}"), "").await.ok();
    kubectl(&format!("rollout status deployment --namespace {HOME} --timeout 100s"), "").await.ok();
    let broker = managed(cluster.kafka().await);
    outside.apply(&broker).await;
    inside.loopback(&broker, "").await;
    App::new("app").start(&inside).await.api.produce("orders", "served").await.expect(200);

    assert_eq!(outside.get("brokers/main").await["status"], json!({"observedGeneration": -1}));
    let pod = App::new("app").create_pod(&outside, DRY_RUN).await.unwrap();
    assert!(pod["spec"]["initContainers"].is_null());
    let can = format!("auth can-i list secrets --as system:serviceaccount:{HOME}:weir-operator");
    inside.kubectl(&can).await.ok();
    outside.kubectl(&can).await.says("no");
}

#[tokio::test]
async fn uninstalling_deletes_nothing_and_neither_does_an_operator_that_finds_no_resources() {
    let cluster = Cluster::exclusive("").await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "deletionPolicy: Delete").await);
    let pod = App::new("app").start(&shop).await;
    pod.api.produce("orders", "before").await.expect(200);
    let lost = loopback(&cluster, "deletionPolicy: Delete").await;

    helm(&format!("uninstall weir --namespace {HOME} --wait")).await.ok();
    eventually("the operator to end", async || cluster.operators().await.is_empty()).await;
    assert_eq!(shop.kubectl("get weir --output name").await.ok().lines().count(), 3);
    pod.api.produce("orders", "meanwhile").await.expect(200);
    // As in a cluster rebuilt from nothing, only the Broker is there at first.
    for object in ["subscriptions/app", "topics/orders"] {
        lost.patch(object, json!({"metadata": {"finalizers": null}})).await;
        lost.delete(object).await;
    }

    cluster.upgrade("").await;
    for namespace in [&shop, &lost] {
        namespace.apply(&namespace.topic("later", "")).await;
        namespace.ready("topics/later").await;
    }
    assert_eq!(topics_of(kafka, &lost).await, ["later", "orders"]);
    assert_says(&access_of(kafka, &lost).await, &["WRITE", "_app_1'"]);
    // The pod that has run all along trusts the new operator, and its password still holds.
    pod.produce_gets("later", 403).await;
    assert_eq!(texts(&pod.api.receive("orders", 2).await), ["before", "meanwhile"]);
}

#[tokio::test]
async fn the_operator_puts_back_its_ca_if_a_pipeline_removes_it() {
    let cluster = Cluster::exclusive("").await;
    let keys = format!("/api/v1/namespaces/{HOME}/secrets/weir-keys");
    let before = cluster.kube.get(&keys).await.unwrap();
    cluster.kube.delete(&keys).await;
    let after = eventually("the keys", async || cluster.kube.get(&keys).await).await;
    assert_eq!(after["data"], before["data"]);

    let group = "/apis/admissionregistration.k8s.io/v1";
    let path = format!("{group}/mutatingwebhookconfigurations/weir-operator.{HOME}");
    let mut webhooks = cluster.kube.get(&path).await.unwrap()["webhooks"].take();
    webhooks[0]["clientConfig"].as_object_mut().unwrap().remove("caBundle").unwrap();
    cluster.kube.patch(&path, &json!({"webhooks": webhooks})).await.unwrap();
    eventually("the caBundle", async || {
        let webhook = &cluster.kube.get(&path).await.unwrap()["webhooks"][0];
        webhook["clientConfig"]["caBundle"] == before["data"]["ca.crt"]
    })
    .await;
}
