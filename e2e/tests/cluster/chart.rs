//! The chart as Helm renders it, and Weir's resources in other people's charts.

use weir_e2e::{
    Project,
    cluster::{Cluster, helm, in_repository, kubectl},
    process::Output,
};

use crate::{assert_says, managed};

pub(crate) async fn render(args: &str) -> Output {
    let chart = in_repository("charts/weir");
    helm(&format!("template weir {} --namespace default {args}", chart.display())).await
}

#[tokio::test]
async fn it_renders_the_same_bytes_every_time_and_no_secret() {
    let first = render("").await.ok();
    assert_eq!(first, render("").await.ok());
    assert!(!first.contains("caBundle:") && !first.contains("kind: Secret"));
    assert_eq!(first.matches("helm.sh/resource-policy: keep").count(), 4);
}

#[tokio::test]
async fn it_has_no_symbolic_link_which_flux_would_drop() {
    let mut folders = vec![in_repository("charts/weir")];
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            assert!(!path.is_symlink(), "{}", path.display());
            folders.extend(path.is_dir().then_some(path));
        }
    }
}

#[tokio::test]
async fn a_misspelt_or_impossible_value_is_refused() {
    render("--set operator.replica=3").await.exited(1).says("replica");
    render("--set operator.driftInterval=soon").await.exited(1).says("driftInterval");
}

#[tokio::test]
async fn the_scheduling_and_image_values_reach_manifests_that_the_api_server_accepts() {
    let digest = format!("sha256:{}", "a".repeat(64));
    let values = [
        ("image.digest", &*digest),
        ("image.pullPolicy", "Never"),
        ("imagePullSecrets[0].name", "pull-secret"),
        ("operator.podLabels.team", "a-label"),
        ("operator.podAnnotations.note", "an-annotation"),
        ("operator.priorityClassName", "a-priority"),
        ("operator.nodeSelector.pool", "a-pool"),
        ("operator.tolerations[0].key", "a-taint"),
        (
            "operator.affinity.podAntiAffinity.requiredDuringSchedulingIgnoredDuringExecution[0].topologyKey",
            "a-rack",
        ),
        ("operator.podDisruptionBudget.maxUnavailable", "37%"),
        ("operator.resources.limits.memory", "333Mi"),
        ("operator.logLevel", "trace"),
        ("operator.identity.brokers[0]", "kafka/hosted"),
        ("operator.identity.tokenAudience", "for-the-operator"),
        ("operator.serviceAccountAnnotations.role", "a-role"),
        ("sidecar.tokenAudience", "for-sidecars"),
        ("sidecar.resources.limits.memory", "444Mi"),
        ("sidecar.logLevel", "warn"),
    ];
    let set = values.map(|(name, value)| format!("--set {name}={value}")).join(" ");
    let manifests = render(&format!("{set} --set crds.install=false")).await.ok();
    assert_says(&manifests, &values.map(|(_, value)| value));
    assert!(!manifests.contains("CustomResourceDefinition"));
    kubectl("create --dry-run=server -f -", &manifests).await.ok();
    let without = render("--set operator.podDisruptionBudget.enabled=false").await.ok();
    assert!(!without.contains("PodDisruptionBudget"));
}

#[tokio::test]
async fn helm_waits_for_weirs_resources() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    let chart = Project::new("");
    chart.write_file("Chart.yaml", "{apiVersion: v2, name: shop, version: 1.0.0}");
    let upgrade = async |manifests: String, timeout| {
        chart.write_file("templates/all.yaml", manifests);
        let release = format!("shop {} --namespace {}", chart.path("").display(), shop.name);
        helm(&format!("upgrade --install {release} --wait --timeout {timeout}")).await
    };

    upgrade(shop.topic("orders", ""), "3s").await.exited(1).says("orders");
    upgrade(managed(kafka) + &shop.topic("orders", ""), "100s").await.ok();
    assert_eq!(shop.get("topics/orders").await["status"]["conditions"][0]["status"], "True");
}
