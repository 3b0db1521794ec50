//! Traces, metrics and logs, as far as they do not depend on the broker.

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Broker, Project, Response, Server,
    api::route,
    backend::Backend,
    broker::document,
    process::Usage,
    scratch,
    telemetry::{Collector, promtool, reaches, sum},
};

use crate::repository::project_file;

pub(crate) const TRACE: &str = "0123456789abcdef0123456789abcdef";
pub(crate) const CALLER: &str = "00000000cafef00d";

pub(crate) fn traceparent() -> String {
    format!("00-{TRACE}-{CALLER}-01")
}

/// The loopback topic, and the routes `/echo/{name}` and `/dead`, whose backend is not there.
async fn with_routes(backend: &Backend, environment: &[(&str, &str)]) -> Server {
    let tenant = Broker::Embedded.tenant().await;
    let routes = json!([
        {"path": "/echo/{name}", "timeout": "1m", "backends": [backend.at("/")]},
        {"path": "/dead", "timeout": "1m", "backends": [{"hosts": [format!("http://{}", scratch::address())]}]},
    ]);
    let spec = format!("subscriptions: [{}], routes: {routes}", tenant.name("app"));
    let project = Project::new(&(tenant.loopback("") + &document("ApiEndpoint", "shop", &spec)));
    Server::dev_in(&project.with_environment(environment)).await
}

#[tokio::test]
async fn with_no_collector_a_callers_context_is_passed_on_as_it_came() {
    let backend = Backend::start().await;
    let dev = with_routes(&backend, &[]).await;
    let traced = dev.api.with_header("traceparent", &traceparent());
    assert_eq!(traced.get("/echo/a").await.expect(200)["headers"]["traceparent"], traceparent());
    assert_eq!(dev.api.get("/echo/a").await.expect(200)["headers"]["traceparent"], Value::Null);

    let own = format!("00-{}-{CALLER}-00", "f".repeat(32));
    let batch =
        json!({"messages": [{"text": "a"}, {"text": "b", "headers": {"traceparent": own}}]});
    traced.post(&route("orders", "batch"), &batch).await.expect(200);
    dev.api.with_header("traceparent", "00-malformed").produce("orders", "c").await.expect(200);
    let headers: Vec<_> =
        dev.api.receive("orders", 3).await.iter().map(|m| m["headers"].clone()).collect();
    assert_eq!(
        headers,
        [json!({"traceparent": traceparent()}), json!({"traceparent": own}), json!({})]
    );
}

#[tokio::test]
async fn a_backend_is_called_in_a_span_of_its_own_and_the_last_spans_outlive_a_stop() {
    let (backend, collector) =
        (Backend::start().await, Collector::start("http/protobuf", scratch::host()).await);
    let mut environment = collector.environment().to_vec();
    environment.extend([
        ("OTEL_BSP_SCHEDULE_DELAY", "3600000"),
        ("OTEL_SERVICE_NAME", "shop"),
        ("WEIR_LOG", "error"),
    ]);
    let mut dev = with_routes(&backend, &environment).await;
    let echoed =
        dev.api.with_header("traceparent", &traceparent()).get("/echo/a").await.expect(200);
    dev.api.get("/dead").await.expect(502);
    let unsampled = format!("00-{TRACE}-{CALLER}-00");
    dev.api.with_header("traceparent", &unsampled).get("/v1/topics").await.expect(200);
    assert!(dev.process.terminate().await.success());

    let request = collector.span("name", "GET /echo/{name}").await;
    let call = collector.span("parent", request["id"].clone()).await;
    assert_eq!([&call["kind"], &call["resource"]["service.name"]], ["CLIENT", "shop"]);
    assert_eq!(
        echoed["headers"]["traceparent"],
        format!("00-{TRACE}-{}-01", call["id"].as_str().unwrap())
    );
    let failed = collector.span("name", "GET /dead").await;
    assert_eq!((&failed["failed"], &request["failed"]), (&json!(true), &json!(false)));
    assert!(collector.spans().iter().all(|span| span["name"] != "GET /v1/topics"));
}

#[tokio::test]
async fn a_collector_that_never_answers_costs_neither_requests_nor_memory() {
    let address = scratch::address();
    let (_silent, backend) =
        (std::net::TcpListener::bind(address).unwrap(), Backend::start().await);
    let dev =
        with_routes(&backend, &[("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{address}"))])
            .await;
    let megabytes_after = async |requests| {
        for _ in 0..requests {
            dev.api.get("/v1/topics").await.expect(200);
        }
        Usage::of(dev.process.id()).own_megabytes
    };
    // The first requests fill the queue. Each later span that was kept would take over a kilobyte.
    let (full, later) = (megabytes_after(3000).await, megabytes_after(3000).await);
    assert!(later - full < 1.5, "it grew from {full} to {later} MB");
}

#[tokio::test]
async fn faulty_variables_are_named_and_stop_nothing() {
    let environment = [("OTEL_TRACES_EXPORTER", "otlp"), ("OTEL_EXPORTER_OTLP_PROTOCOL", "smoke")];
    let mut dev = with_routes(&Backend::start().await, &environment).await;
    dev.process.logged(r#"no traces are sent: the protocol "smoke""#, 1).await;
}

#[tokio::test]
async fn promtool_accepts_the_metrics_and_no_label_holds_what_a_caller_sent() {
    let backend = Backend::start().await;
    let dev = with_routes(&backend, &[]).await;
    let api =
        dev.api.with_header("weir-client-id", "chosen").with_header("weir-request-id", "chosen");
    api.produce("orders", "a").await.expect(200);
    api.receive("orders", 1).await;
    api.produce("chosen", "a").await.expect(404);
    api.get("/chosen").await.expect(404);
    api.get("/echo/chosen").await.expect(200);
    api.get("/dead").await.expect(502);
    Response::of(api.request(Method::from_bytes(b"chosen").unwrap(), "/echo/a")).await.expect(405);
    reaches(&dev.admin, "weir_consumer_lag_messages", &[], 1.0).await;

    let metrics = dev.admin.get("/metrics").await.text;
    promtool("check metrics", &project_file(""), &metrics).await;
    assert!(!metrics.contains("chosen"), "{metrics}");
    let echo = [r#"api_endpoint="default/shop",route="/echo/{name}",method="GET",code="200""#];
    assert_eq!(sum(&metrics, "weir_http_requests_total", &echo), Some(1.0));
    assert_eq!(sum(&metrics, "weir_backend_failures_total", &["/dead"]), Some(1.0));
}

#[tokio::test]
async fn promtool_accepts_the_alerts_and_they_fire_when_they_should() {
    promtool("check rules --lint-fatal alerts.yaml", &project_file("charts/weir/monitoring"), "")
        .await;
    promtool("test rules alerts-test.yaml", &project_file("e2e/testbed/promtool"), "").await;
}

#[tokio::test]
async fn an_absent_broker_is_logged_once_as_json_with_the_ids_and_without_the_payload() {
    let tenant = weir_e2e::Tenant::new(document(
        "Broker",
        "main",
        &format!("mqtt: {{url: 'mqtt://{}'}}", scratch::address()),
    ));
    let project =
        Project::new(&tenant.loopback("")).with_environment(&[("KUBERNETES_SERVICE_HOST", "set")]);
    let mut dev = Server::spawn_dev(&project, &[]);
    dev.process.logged("not yet provisioned", 1).await;
    let api =
        dev.api.with_header("traceparent", &traceparent()).with_header("weir-request-id", "r\"1");
    for _ in 0..50 {
        api.produce("orders", "a secret payload").await.expect(503);
    }
    reaches(&dev.admin, "weir_messages_unconfirmed_total", &[], 50.0).await;
    reaches(&dev.admin, "weir_broker_up", &[], 0.0).await;
    let metrics = dev.admin.get("/metrics").await.text;
    assert!(sum(&metrics, "weir_broker_connection_failures_total", &[]) > Some(0.0), "{metrics}");

    let log = dev.process.log();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.len() < 10 && !log.contains("secret payload"), "{log}");
    let line = lines.iter().find(|line| line["topic"] == "default/orders").unwrap();
    assert_eq!([&line["level"], &line["request_id"], &line["trace_id"]], ["WARN", "r\"1", TRACE]);
}
