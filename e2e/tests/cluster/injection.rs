//! What the webhook does to a pod.

use serde_json::json;
use weir_e2e::{
    cluster::{App, Cluster},
    eventually,
};

use crate::{assert_says, loopback};

const DRY_RUN: &str = "?dryRun=All";

#[tokio::test]
async fn a_pod_passes_the_restricted_profile_and_a_quota_and_is_served_from_its_first_line() {
    let cluster = Cluster::shared().await;
    let shop = loopback(&cluster, "").await;
    let hard = json!({"requests.cpu": "1", "requests.memory": "1Gi", "limits.memory": "1Gi"});
    let quota = json!({"metadata": {"name": "all"}, "spec": {"hard": hard}});
    cluster.kube.create(&shop.path("resourcequotas"), &quota).await.unwrap();
    shop.until("resourcequotas/all", "to count", |quota| !quota["status"]["used"].is_null()).await;

    // Neither container tries twice.
    let mut app =
        App::running("app", "wget -qO- --post-data first $WEIR_URL/v1/topics/orders/messages");
    let spec = &mut app.template["spec"];
    let mut setup = spec["containers"][0].clone();
    setup["name"] = json!("setup");
    (spec["initContainers"], spec["restartPolicy"]) = (json!([setup]), json!("Never"));
    let pod = app.create_pod(&shop, "").await.unwrap();
    let sidecar = &pod["spec"]["initContainers"][0];
    assert_eq!(sidecar["securityContext"]["readOnlyRootFilesystem"], true);

    let has_ended = |pod: &serde_json::Value| {
        matches!(pod["status"]["phase"].as_str(), Some("Succeeded" | "Failed"))
            && !pod["status"]["initContainerStatuses"][0]["state"]["terminated"].is_null()
    };
    let status = shop.until("pods/app", "to end", has_ended).await["status"].take();
    assert_eq!(status["phase"], "Succeeded", "{status}");
    assert_eq!(status["initContainerStatuses"][0]["state"]["terminated"]["exitCode"], 0);
}

#[tokio::test]
async fn injecting_twice_changes_nothing() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    let mut app = App::new("app");
    app.template["spec"]["automountServiceAccountToken"] = json!(false);
    let once = app.create_pod(&shop, DRY_RUN).await.unwrap()["spec"].take();
    assert_eq!(once["initContainers"][0]["name"], "weir-sidecar");
    app.template["spec"] = once.clone();
    assert_eq!(app.create_pod(&shop, DRY_RUN).await.unwrap()["spec"], once);
}

#[tokio::test]
async fn the_sidecar_does_not_keep_a_meshs_proxy_from_starting() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    let mut app = App::new("app");
    let mut proxy = app.template["spec"]["containers"][0].clone();
    proxy["name"] = json!("istio-proxy");
    proxy.as_object_mut().unwrap().retain(|field, _| !field.ends_with("Probe") && field != "ports");

    let mut ordinary = App::new("app");
    ordinary.template["spec"]["containers"].as_array_mut().unwrap().push(proxy.clone());
    let pod = ordinary.create_pod(&shop, DRY_RUN).await.unwrap();
    let sidecar = &pod["spec"]["initContainers"][0];
    assert_eq!((&sidecar["name"], sidecar.get("startupProbe")), (&json!("weir-sidecar"), None));

    proxy["restartPolicy"] = json!("Always");
    app.template["spec"]["initContainers"] = json!([proxy]);
    let pod = app.create_pod(&shop, DRY_RUN).await.unwrap();
    assert_eq!(pod["spec"]["initContainers"][1]["name"], "weir-sidecar");
    app.template["metadata"]["annotations"] = json!({"weir.dev/sidecar-start-after": ""});
    let pod = app.create_pod(&shop, DRY_RUN).await.unwrap();
    assert_eq!(pod["spec"]["initContainers"][0]["name"], "weir-sidecar");
}

#[tokio::test]
async fn annotations_tune_the_sidecar_and_a_wrong_one_is_named() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    let mut app = App::new("app");
    app.template["metadata"]["annotations"] = json!({
        "weir.dev/sidecar-cpu-request": "20m",
        "weir.dev/sidecar-cpu-limit": "2",
        "weir.dev/sidecar-memory-request": "40Mi",
        "weir.dev/sidecar-memory-limit": "300Mi",
        "weir.dev/sidecar-log-level": "error",
    });
    let pod = app.start(&shop).await;
    let resources = json!({
        "requests": {"cpu": "20m", "memory": "40Mi"},
        "limits": {"cpu": "2", "memory": "300Mi"},
    });
    assert_eq!(pod.object["spec"]["initContainers"][0]["resources"], resources);
    assert_eq!(pod.log("weir-sidecar").await, "");

    for (name, value, hint) in [
        ("weir.dev/sidecar-memory-limit", "lots", "64Mi"),
        ("weir.dev/sidecar-max-body-size", "lots", "8Mi"),
        ("weir.dev/sidecar-log-level", "loud", "debug"),
        ("weir.dev/sidecar-cpu-limits", "1", "Did you mean \"cpu-limit\""),
    ] {
        app.template["metadata"]["annotations"] = json!({name: value});
        assert_says(&app.create_pod(&shop, DRY_RUN).await.unwrap_err(), &[name, hint]);
    }
    let mut app = App::new("app");
    app.template["spec"]["hostNetwork"] = json!(true);
    assert_says(&app.create_pod(&shop, DRY_RUN).await.unwrap_err(), &["every process on the node"]);
}

#[tokio::test]
async fn a_labelled_pod_without_a_sidecar_is_reported() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    let mut app = App::new("app");
    app.template["metadata"]["labels"] = json!({});
    let pod = eventually("a pod", async || app.create_pod(&shop, "").await).await;
    assert!(pod["spec"]["initContainers"].is_null());

    shop.patch("pods/app", json!({"metadata": {"labels": {"weir.dev/inject": "true"}}})).await;
    assert_says(&shop.event("app", "SidecarMissing").await, &["replace the pod"]);
}
