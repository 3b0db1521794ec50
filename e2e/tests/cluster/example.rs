//! `examples/cluster`, applied as its reader would.

use serde_json::json;
use weir_e2e::{
    cluster::{Cluster, in_repository},
    eventually,
    kafka::{ADMIN, Security},
};

use crate::assert_says;

#[tokio::test]
async fn an_order_goes_from_a_job_to_a_deployment() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    shop.patch("", json!({"metadata": {"labels": {"pod-security.kubernetes.io/enforce": null}}}))
        .await;
    let files = std::fs::read_dir(in_repository("examples/cluster")).unwrap();
    let files: Vec<_> =
        files.map(|f| std::fs::read_to_string(f.unwrap().path()).unwrap()).collect();
    let example = (files.join("---\n"))
        .replace("kafka:9092", &kafka.address(Security::ScramSha512).to_string())
        .replace("change-me", ADMIN.1)
        .replace("busybox:1.37", "localhost/busybox:test");

    shop.apply(&example).await;
    shop.kubectl("wait weir --all --for=condition=Ready --timeout=100s").await.ok();
    // The sidecar must not keep the Job alive.
    shop.kubectl("wait job/checkout --for=condition=Complete --timeout=100s").await.ok();

    let pod = cluster.kube.list(&shop.path("pods?labelSelector=app=billing")).await.remove(0);
    let log = format!("pods/{}/log?container=app", pod["metadata"]["name"].as_str().unwrap());
    let log = eventually("billing to acknowledge the order", async || {
        let log = cluster.kube.text(&shop.path(&log)).await;
        if log.contains("acknowledged") { Ok(log) } else { Err(log) }
    })
    .await;
    assert_says(&log, &[r#"{"total": 120}"#, r#""key":"eu""#]);
    let table = shop.kubectl("get weir").await.ok();
    assert_eq!(table.matches(" True ").count(), 5, "{table}");
}
