//! Compatibility with third-party clients.

use serde_json::{Value, json};
use weir_e2e::{
    Broker, Kafka, Server,
    api::route,
    eventually,
    kafka::Security,
    process, scratch,
    stand_in::{REGISTRY_LOGIN, Registry},
};

use crate::{
    conformance::schemas::{avro_topic, order_schema},
    problem::assert_problem,
};

pub(crate) use weir_e2e::process::python;

#[tokio::test]
async fn confluents_avro_serializer_reads_and_writes_the_same_records() {
    let (mut tenant, address) = (Broker::Kafka.tenant().await, scratch::address());
    tenant.broker = Registry::added_to(&tenant.broker, address);
    let registry = Registry::default();
    let serving = registry.listen(address).await;
    let schema = order_schema(&[
        json!({"name": "note", "type": ["null", "string"]}),
        json!({"name": "parts", "type": {"type": "map", "values": {"type": "array", "items": "double"}}}),
    ]);
    let dev = Server::dev(&avro_topic(&tenant, &schema)).await;
    let topic = tenant.name("orders");
    assert_eq!(registry.subjects(), [format!("{topic}-key"), format!("{topic}-value")]);

    let ours = json!({"total": -9_007_199_254_740_993_i64, "note": "é", "parts": {"a": [0.1]}});
    let theirs = json!({"total": 2, "note": null, "parts": {}});
    dev.api
        .with_header("weir-key", "ours")
        .post(&route("orders", "messages"), &ours)
        .await
        .expect(200);
    let mut script = python("confluent_avro.py");
    script.arg(Kafka::shared().await.address(Security::Plaintext).to_string());
    script
        .args([format!("http://{address}"), format!("{}:{}", REGISTRY_LOGIN.0, REGISTRY_LOGIN.1)]);
    script.args([topic, schema.to_string(), theirs.to_string()]);
    let read: Value = serde_json::from_str(&process::run(script, "").await.ok()).unwrap();
    assert_eq!(read, json!({"key": "ours", "value": ours}));

    // While the registry is unreachable a record waits, and is not taken for undecodable.
    drop(serving);
    assert_problem(
        &dev.api.get("/v1/topics/orders/messages?wait=1m").await,
        503,
        "schema registry",
    );
    let _serving = registry.listen(address).await;
    let polled = dev.api.receive("orders", 2).await;
    assert_eq!((&polled[1]["key"], &polled[1]["json"]), (&json!("theirs"), &theirs));
}

#[tokio::test]
async fn the_cloud_events_sdk_reads_its_events_wherever_they_go() {
    let (tenant, address) = (Broker::Kafka.tenant().await, scratch::address());
    let pushed = |name, mode| {
        let push = format!("push: {{url: 'http://{address}/{name}', cloudEvents: {mode}}}");
        tenant.subscription(name, &format!("consume: [{{topic: orders, {push}}}]"))
    };
    let dev = Server::dev(&tenant.manifests(&[
        tenant.topic("orders", ""),
        tenant.subscription("orders", "produce: [{topic: orders}], consume: [{topic: orders}]"),
        pushed("binary", "Binary"),
        pushed("structured", "Structured"),
    ]))
    .await;
    let mut script = python("cloud_events.py");
    script.arg(format!("{}{}", dev.api.url(), route("orders", "messages")));
    script.arg(Kafka::shared().await.address(Security::Plaintext).to_string());
    script.args([tenant.name("orders"), address.port().to_string()]);
    process::run(script, "").await.ok();
}

#[tokio::test]
async fn a_browser_runs_the_manuals_streams() {
    let dev = crate::manual::delivery_example(scratch::address()).await;
    dev.api.produce("orders", r#"{"total": 1}"#).await.expect(200);
    let scripts = ["Server-sent events", "WebSocket"].map(|heading| {
        let [script] = crate::manual::code_blocks("docs/delivery.md", heading).try_into().unwrap();
        format!("{{ const handle = (message) => fetch(`/page/{heading}/${{message.json.total}}`); {script} }}")
    });
    let page =
        format!("<!doctype html><script>const weir = location.host; {}</script>", scripts.concat());
    let site = weir_e2e::proxy::site(page, dev.address).await;

    let profile = scratch::folder();
    let mut chromium = process::command("chromium");
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--no-proxy-server",
    ]);
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    // It looks no name up, so it can reach nothing but the addresses that it is given.
    chromium.arg(format!("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {}", scratch::host()));
    chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    chromium.arg(format!("{}/page", site.proxy.api.url()));
    let mut browser = process::Process::spawn(chromium);

    let mut expected: Vec<_> = ["Server-sent%20events", "WebSocket"]
        .iter()
        .flat_map(|stream| [1, 60].map(|total| format!("/page/{stream}/{total}")))
        .collect();
    eventually("the page to handle both orders in both streams", async || {
        browser.assert_running();
        expected.retain(|path| !site.requested_pages().contains(path));
        if expected.is_empty() { Ok(()) } else { Err(expected.clone()) }
    })
    .await;
    browser.terminate().await;
}
