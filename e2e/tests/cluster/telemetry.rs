//! The chart's values for tracing and monitoring.

use std::collections::BTreeSet;

use serde_json::json;
use weir_e2e::{
    Api,
    broker::document,
    cluster::{App, Cluster, HOME, NODE, in_repository},
    eventually,
    telemetry::{Collector, promtool, reaches},
};

use crate::{assert_says, chart::render, managed};

/// The metrics that a file names.
fn named_in(file: &str) -> BTreeSet<String> {
    let text = std::fs::read_to_string(in_repository(file)).unwrap();
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("weir_")).map(str::to_owned).collect()
}

#[tokio::test]
async fn pods_send_spans_and_have_every_metric_that_the_chart_or_the_manual_names() {
    let collector = Collector::start("grpc", NODE).await;
    let values = format!("tracing.endpoint={},tracing.protocol=grpc", collector.url);
    let more = "sidecar.env[0].name=OTEL_SERVICE_NAME,sidecar.env[0].value=beside-the-shop";
    let cluster = Cluster::exclusive(&format!("{values},{more}")).await;
    let shop = cluster.namespace().await;
    let route = json!({"path": "/crm", "backends": [{"hosts": ["http://127.0.0.1:9"]}]});
    let spec = format!("podSelector: {{}}, subscriptions: [app], routes: [{route}]");
    shop.loopback(&(managed(cluster.kafka().await) + &document("ApiEndpoint", "shop", &spec)), "")
        .await;
    let pod = App::new("app").start(&shop).await;
    pod.produce_gets("orders", 200).await;

    let sent = collector.span("kind", "PRODUCER").await;
    assert_eq!(
        [&sent["resource"]["service.name"], &sent["resource"]["k8s.namespace.name"]],
        ["beside-the-shop", &shop.name]
    );
    let reconcile = collector.span("name", "reconcile").await;
    assert_eq!(
        [&reconcile["resource"]["service.name"], &reconcile["resource"]["k8s.namespace.name"]],
        ["weir-operator", HOME]
    );

    let leader = eventually("a leader", async || {
        let name = cluster.leader().await?;
        let pod =
            cluster.operators().await.into_iter().find(|pod| pod["metadata"]["name"] == *name)?;
        Some(Api::new(
            (pod["status"]["podIP"].as_str()?.parse::<std::net::IpAddr>().ok()?, 7422).into(),
        ))
    })
    .await;
    let own = format!("subscription=\"{}/app\"", shop.name);
    reaches(&leader, "weir_operator_leader", &[], 1.0).await;
    reaches(&leader, "weir_consumer_lag_messages", &[&own], 1.0).await;
    let mut all = String::new();
    for admin in [&leader, &pod.admin] {
        let metrics = admin.get("/metrics").await.text;
        promtool("check metrics", &in_repository(""), &metrics).await;
        all += &metrics;
    }
    let shown: BTreeSet<_> =
        all.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    for file in ["alerts.yaml", "dashboard.json"] {
        let names = named_in(&format!("charts/weir/monitoring/{file}"));
        assert!(names.len() > 5, "{names:?}");
        for name in names {
            assert!(shown.contains(name.trim_end_matches("_bucket")), "{file} names {name}");
        }
    }
    let mut documented = named_in("docs/observing.md");
    documented.remove("weir_embedded");
    assert_eq!(shown, documented.iter().map(String::as_str).collect());
}

#[tokio::test]
async fn monitoring_objects_are_rendered_only_when_asked_for() {
    assert!(!render("").await.ok().contains("monitoring.coreos.com"));
    let on =
        ["podMonitor", "alerts", "dashboard"].map(|name| format!("monitoring.{name}.enabled=true"));
    let values = "monitoring.podMonitor.interval=7s,monitoring.alerts.labels.release=prom,watchNamespaces={shop}";
    let rendered =
        render(&format!("--set {},{values} --show-only templates/monitoring.yaml", on.join(",")))
            .await
            .ok();
    assert_eq!(rendered.matches("kind: PodMonitor").count(), 3);
    assert_says(
        &rendered,
        &[
            "interval: 7s",
            r#""release":"prom""#,
            r#"{"matchNames":["shop"]}"#,
            "WeirBrokerDown",
            "grafana_dashboard",
        ],
    );
}
