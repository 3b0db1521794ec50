//! The dialect `CDAP`, served by `weir dev` on the embedded log and on Kafka.

mod polling;
mod topics;
mod transactions;

use std::time::SystemTime;

use reqwest::{Body, Method};
use serde_json::{Value, json};
use weir_e2e::{Api, Broker, Response, Server, Tenant, broker::document, eventually, process};

pub(crate) use self::transactions::Snapshot;
use crate::manual::run_moving_page;

on_logs!(another_avro_library_encodes_and_decodes_the_bodies);

/// Publishes one message of ASCII to a topic of the namespace `default`.
pub(crate) async fn publish(api: &Api, topic: &str, text: &str) {
    let answer = api.post(&path("v3", topic, "publish"), &json!({"messages": [text]})).await;
    assert_eq!(answer.expect(200), Value::Null);
}

/// The first `count` messages of a topic of the namespace `default`, once it has so many.
pub(crate) async fn read(api: &Api, topic: &str, count: usize) -> Vec<String> {
    eventually(&format!("{count} messages of {topic}"), async || {
        let texts = payloads(&page(api, "v3", topic, &json!({"limit": count})).await);
        if texts.len() == count { Ok(texts) } else { Err(texts) }
    })
    .await
}

fn path(version: &str, topic: &str, action: &str) -> String {
    format!("/{version}/namespaces/default/topics/{topic}/{action}")
}

async fn page(api: &Api, version: &str, topic: &str, query: &Value) -> Vec<Value> {
    serde_json::from_value(api.post(&path(version, topic, "poll"), query).await.expect(200))
        .unwrap()
}

fn payloads(page: &[Value]) -> Vec<String> {
    page.iter().map(|message| message["payload"].as_str().unwrap().to_owned()).collect()
}

/// Bytes as Avro's JSON has them.
fn as_text(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn id_of(message: &Value) -> Vec<u8> {
    message["id"].as_str().unwrap().chars().map(|c| u8::try_from(c).unwrap()).collect()
}

pub(crate) fn now_millis() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis().try_into().unwrap()
}

/// Posts `body` in Avro's binary encoding to `orders`.
async fn binary(api: &Api, version: &str, action: &str, body: impl Into<Body>) -> Response {
    let request = api.request(Method::POST, &path(version, "orders", action));
    Response::of(request.header("content-type", "avro/binary").body(body)).await
}

#[track_caller]
fn assert_fails(response: &Response, status: u16, cause: &str) {
    assert!(response.status == status && response.text.contains(cause), "{response:?}");
    assert!(response.header("content-type").unwrap().starts_with("text/plain"));
}

/// The Topic `orders`, which the Subscription `app` writes and reads; `written` and `read`, which it
/// can use one way; `wide`, which has two partitions on Kafka; and `foreign`, which it cannot use.
/// `endpoint` has further fields of the ApiEndpoint.
fn manifests(tenant: &Tenant, endpoint: &str) -> String {
    let grants = "produce: [{topic: orders}, {topic: written}], \
                  consume: [{topic: orders}, {topic: read}, {topic: wide}]";
    let spec = format!("dialect: CDAP, subscriptions: [{}], {endpoint}", tenant.name("app"));
    tenant.manifests(&[
        ["orders", "written", "read", "foreign"].map(|name| tenant.topic(name, "")).concat(),
        tenant.topic("wide", "retention: 1h, kafka: {partitions: 2}"),
        tenant.subscription("app", grants),
        document("ApiEndpoint", &tenant.name("tms"), &spec),
    ])
}

async fn serve(broker: Broker, endpoint: &str) -> Server {
    Server::dev(&manifests(&broker.tenant().await, endpoint)).await
}

async fn another_avro_library_encodes_and_decodes_the_bodies(broker: Broker) {
    let (dev, mut script) = (serve(broker, "").await, process::python("cdap_avro.py"));
    script.args([dev.api.url(), "orders"]);
    process::run(script, "").await.ok();
}

#[tokio::test]
async fn the_manuals_example_works_as_printed() {
    let printed = run_moving_page("docs/moving/cdap.md").await;
    for part in [r#""payload":"hello"}]"#, r#"{"generation":"1","ttl":"3600"}"#, r#"["audit"]"#] {
        assert!(printed.contains(part), "{printed}");
    }
}
