//! The dialect `DMaaP`, served by `weir dev` on the embedded log and on Kafka.

mod clients;
mod consuming;
mod keys;
mod publishing;
mod topics;

use reqwest::{Body, Method};
use serde_json::Value;
use weir_e2e::{Api, Broker, Response, Server, Tenant, broker::document, eventually};

/// Publishes one message.
pub(crate) async fn publish(api: &Api, topic: &str, text: &str) {
    let frame = format!("0.{}.{text}", text.len());
    let path = format!("/events/{topic}");
    assert_eq!(post(api, &path, "application/cambria", frame).await.expect(200)["count"], 1);
}

/// Polls as `group` until `count` messages have come.
pub(crate) async fn read(api: &Api, topic: &str, group: &str, count: usize) -> Vec<String> {
    let mut texts = Vec::new();
    eventually(&format!("{count} messages of {topic}"), async || {
        let query = format!("timeout=3000&limit={}", count - texts.len());
        texts.extend(poll(api, topic, group, &query).await);
        if texts.len() >= count { Ok(()) } else { Err(texts.clone()) }
    })
    .await;
    texts
}

async fn poll(api: &Api, topic: &str, group: &str, query: &str) -> Vec<String> {
    let answer = api.get(&format!("/events/{topic}/{group}/1?{query}")).await;
    serde_json::from_value(answer.expect(200)).unwrap()
}

async fn post(api: &Api, path: &str, content_type: &str, body: impl Into<Body>) -> Response {
    Response::of(api.request(Method::POST, path).header("content-type", content_type).body(body))
        .await
}

async fn call(api: &Api, method: Method, path: &str) -> Response {
    Response::of(api.request(method, path).body("{}")).await
}

/// Asserts an error's whole shape, and gives its message.
#[track_caller]
fn assert_fails(response: &Response, status: u16, code: u16) -> String {
    let body = response.expect(status);
    let start = format!(r#"{{"mrstatus":{code},"helpURL":"#);
    assert!(response.text.starts_with(&start) && body["status"] == status, "{body}");
    assert_eq!(response.header("content-type"), Some("application/json"));
    body["message"].as_str().unwrap().to_owned()
}

/// The Topic `orders`, which the Subscription `app` writes and reads with the further fields
/// `consume`; `written` and `read`, which it can use one way; and `foreign`, which it cannot.
/// `endpoint` has further fields of the ApiEndpoint, which `app` and the Subscriptions `others` call.
fn manifests(tenant: &Tenant, consume: &str, others: &[&str], endpoint: &str) -> String {
    let grants = format!(
        "produce: [{{topic: orders}}, {{topic: written}}], \
         consume: [{{topic: orders, {consume}}}, {{topic: read}}]"
    );
    let callers: Vec<_> = ["app"].iter().chain(others).map(|name| tenant.name(name)).collect();
    let spec = format!("dialect: DMaaP, subscriptions: {}, {endpoint}", Value::from(callers));
    tenant.manifests(&[
        ["orders", "written", "read", "foreign"].map(|name| tenant.topic(name, "")).concat(),
        tenant.subscription("app", &grants),
        document("ApiEndpoint", &tenant.name("mr"), &spec),
    ])
}

async fn serve(broker: Broker, consume: &str, endpoint: &str) -> Server {
    Server::dev(&manifests(&broker.tenant().await, consume, &[], endpoint)).await
}
