//! A sidecar from its pod's start to its end.

use std::time::Duration;

use serde_json::json;
use weir_e2e::{
    api::texts,
    broker::document,
    cluster::{App, Cluster, NODE},
    eventually,
    kafka::Security,
    scratch,
};

use crate::{loopback, managed};

#[tokio::test]
async fn a_terminating_pod_finishes_its_work_and_gives_back_the_rest() {
    let cluster = Cluster::shared().await;
    let shop = loopback(&cluster, "").await;
    shop.patch(
        "subscriptions/app",
        json!({"spec": {"consume": [{"topic": "orders", "ackTimeout": "1h"}]}}),
    )
    .await;
    shop.ready("subscriptions/app").await;
    // It outlives SIGTERM, until the test lets it go.
    let script = format!("trap 'exit 0' USR1; {} & wait", App::relay());
    let pod = App::running("app", &script).start(&shop).await;
    let sent: Vec<_> = (0..200).map(|number| number.to_string()).collect();
    let batch: Vec<_> = sent.iter().map(|text| json!({"text": text})).collect();
    pod.api.post("/v1/topics/orders/batch", &json!({"messages": batch})).await.expect(200);
    let mut handled = pod.api.receive("orders", 2).await;

    shop.delete(&format!("pods/{}", pod.name)).await;
    eventually("the sidecar to stop handing out messages", async || {
        let more = pod.api.poll("orders", 1, Duration::from_millis(500)).await;
        handled.extend(more.clone());
        tokio::time::sleep(Duration::from_millis(250)).await;
        more.is_empty()
    })
    .await;
    assert!(handled.len() < sent.len(), "it handed out all that there was");
    pod.api.ack("orders", &handled).await.expect(204);
    pod.api.produce("orders", "last words").await.expect(200);
    shop.kubectl(&format!("exec {} -- kill -USR1 1", pod.name)).await;
    shop.gone(&format!("pods/{}", pod.name)).await;

    let successor = App::new("app").running_in(&shop, 1).await.remove(0);
    let rest = successor.api.receive("orders", sent.len() - handled.len() + 1).await;
    let expected = sent[handled.len()..].iter().map(String::as_str).chain(["last words"]);
    assert_eq!(texts(&rest), expected.collect::<Vec<_>>());
    assert!(rest.iter().all(|message| message["deliveryCount"] == 1));
}

#[tokio::test]
async fn a_sidecar_starts_and_stays_healthy_while_its_broker_is_unreachable() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    let nowhere = scratch::address_on(NODE).to_string();
    shop.apply(
        &managed(kafka).replace(&kafka.address(Security::ScramSha512).to_string(), &nowhere),
    )
    .await;
    shop.reports("brokers/main", "Reconciling", "BrokerUnreachable").await;

    let pod = App::new("app").start(&shop).await;
    let status = pod.api.produce("orders", "into the void").await.status;
    assert!(matches!(status, 503 | 504), "{status}");
    let probe = &pod.object["spec"]["initContainers"][0]["livenessProbe"]["httpGet"];
    assert_eq!(pod.admin.status(probe["path"].as_str().unwrap()).await, Some(200));
    eventually("the log to name the broker", async || {
        let log = pod.log("weir-sidecar").await;
        if log.contains(&nowhere) { Ok(()) } else { Err(log) }
    })
    .await;

    shop.apply(&managed(kafka)).await;
    pod.produce_gets("orders", 200).await;
    assert_eq!(pod.sidecar_status().await["restartCount"], 0);
}

#[tokio::test]
async fn routes_follow_their_endpoint_and_the_pods_labels_without_a_restart() {
    let cluster = Cluster::shared().await;
    let shop = loopback(&cluster, "").await;
    let pod = App::new("app").start(&shop).await;
    let endpoint = |path| {
        let routes = format!("routes: [{{path: {path}, produce: {{topic: orders}}}}]");
        let spec =
            format!("podSelector: {{matchLabels: {{tier: web}}}}, subscriptions: [app], {routes}");
        document("ApiEndpoint", "shop", &spec)
    };
    let answers = async |path: &str, status| {
        let look = async || pod.api.post(path, &json!({})).await.status == status;
        eventually(&format!("{path} to answer {status}"), look).await;
    };

    shop.apply(&endpoint("/old")).await;
    shop.ready("apiendpoints/shop").await;
    pod.api.post("/old", &json!({})).await.expect(404);
    shop.patch(&format!("pods/{}", pod.name), json!({"metadata": {"labels": {"tier": "web"}}}))
        .await;
    answers("/old", 200).await;
    shop.apply(&endpoint("/new")).await;
    answers("/new", 200).await;
    pod.api.post("/old", &json!({})).await.expect(404);
    assert_eq!(pod.sidecar_status().await["restartCount"], 0);
}
