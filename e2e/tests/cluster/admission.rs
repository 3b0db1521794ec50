//! `weir check` and the API server accept and refuse the same manifests.

use std::fs;

use serde_json::json;
use weir_e2e::{
    cluster::{Cluster, in_repository, kubectl},
    weir,
};

use crate::assert_says;

async fn agree_on(folder: &str, accepted: bool) {
    let _cluster = Cluster::shared().await;
    let files: Vec<_> = fs::read_dir(in_repository(folder)).unwrap().map(Result::unwrap).collect();
    assert!(!files.is_empty());
    let mut wrong = Vec::new();
    for path in files.iter().map(|file| file.path().display().to_string()) {
        let check = weir(&["check", "-f", &path], "").await;
        let server = kubectl(&format!("create --dry-run=server -f {path}"), "").await;
        for (who, output) in [("weir check", check), ("the API server", server)] {
            if output.code != Some((!accepted).into()) {
                wrong.push(format!("{path}, by {who}: {}{}", output.stdout, output.stderr));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn both_accept_the_accepted_manifests() {
    agree_on("e2e/manifests/accepted", true).await;
}

#[tokio::test]
async fn both_refuse_the_refused_manifests() {
    agree_on("e2e/manifests/refused", false).await;
}

#[tokio::test]
async fn a_change_that_would_strand_messages_is_refused() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    shop.apply(&shop.topic("orders", "")).await;
    for (spec, cause) in [
        (json!({"topicName": "other"}), "topicName cannot change"),
        (json!({"topicName": null}), "topicName cannot change"),
        (json!({"brokerRef": {"name": "other"}}), "brokerRef cannot change"),
        (json!({"retention": "0s"}), "would drop every message"),
    ] {
        let refusal = cluster.kube.patch(&shop.path("topics/orders"), &json!({"spec": spec})).await;
        assert_says(&refusal.unwrap_err(), &[cause]);
    }
}
