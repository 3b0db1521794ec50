//! The dialect Axual, on the brokers that keep a log.

mod avro;
mod consuming;
mod producing;

use serde_json::{Value, json};
use weir_e2e::{Api, Response, Tenant, eventually};

use crate::gateway::{resource, with};

const ORDERS: &str = "/stream/default/orders";

fn endpoint(tenant: &Tenant, more: &Value) -> String {
    let spec = json!({"dialect": "Axual", "subscriptions": [tenant.name("app")]});
    resource("ApiEndpoint", "proxy", &with(spec, more))
}

fn producer(api: &Api, uuid: &str) -> Api {
    api.with_header("axual-producer-uuid", uuid).with_header("axual-application-id", "org.shop")
}

/// A consumer of strings that commits as it reads.
fn consumer(api: &Api, application: &str, uuid: &str) -> Api {
    (api.with_header("axual-consumer-uuid", uuid).with_header("axual-application-id", application))
        .with_header("axual-key-type", "STRING")
        .with_header("axual-value-type", "STRING")
        .with_header("axual-commit-strategy", "AFTER_READ")
        .with_header("axual-polling-timeout-ms", "200")
}

fn strings(key: &str, value: &str) -> Value {
    json!({"keyMessage": {"type": "STRING", "message": key}, "valueMessage": {"type": "STRING", "message": value}})
}

pub(crate) async fn publish(api: &Api, path: &str, text: &str) {
    let api = producer(api, "plain").with_header("axual-linger-delivery-time", "0");
    api.post(path, &strings("key", text)).await.expect(200);
}

/// The first answer that has messages, `max` of them at most.
async fn batch(consumer: &Api, path: &str, max: usize) -> Value {
    let consumer = consumer.with_header("axual-max-messages-returned", &max.to_string());
    eventually(&format!("messages of {path}"), async || {
        Some(consumer.get(path).await.expect(200)).filter(|answer| answer["messages"] != json!([]))
    })
    .await
}

async fn take(consumer: &Api, path: &str, count: usize) -> Vec<Value> {
    let mut all = Vec::new();
    while all.len() < count {
        all.append(
            batch(consumer, path, count - all.len()).await["messages"].as_array_mut().unwrap(),
        );
    }
    all
}

async fn values(consumer: &Api, path: &str, count: usize) -> Vec<String> {
    let text = |message: &Value| message["valueMessage"]["message"].as_str().unwrap().to_owned();
    take(consumer, path, count).await.iter().map(text).collect()
}

pub(crate) async fn read(api: &Api, path: &str, count: usize) -> Vec<String> {
    values(&consumer(api, "reader", "plain"), path, count).await
}

#[track_caller]
fn assert_exception(response: &Response, status: u16, part: &str) {
    let body = response.expect(status);
    assert_eq!(
        (&body["status"], response.header("content-type")),
        (&json!(status), Some("application/json"))
    );
    assert!(["timestamp", "error", "path"].iter().all(|name| body[name].is_string()), "{body}");
    assert!(body["message"].as_str().unwrap().contains(part), "no {part:?} in {body}");
}

#[tokio::test]
async fn the_manuals_example_works_as_printed() {
    let printed = crate::manual::run_moving_page("docs/moving/axual.md").await;
    assert!(printed.contains(r#""offset":0"#) && printed.contains(r#""watts":300"#), "{printed}");
}
