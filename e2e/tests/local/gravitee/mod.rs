//! The dialect Gravitee, on every broker.

mod cursors;
mod entrypoints;
mod names;
mod overrides;
mod plans;
mod webhook;

use futures::StreamExt;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream,
    tungstenite::{self, Message},
};
use weir_e2e::{Api, Response, Tenant, eventually, streams::Events};

use crate::gateway::{resource, with};

const CLIENT: &str = "x-gravitee-client-identifier";

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

/// The endpoint `name` for the Subscription `app`. Its pages wait only briefly.
fn endpoint(tenant: &Tenant, name: &str, gravitee: &Value, more: &Value) -> String {
    let mut spec =
        json!({"dialect": "Gravitee", "subscriptions": [tenant.name("app")], "gravitee": gravitee});
    spec["gravitee"]["httpGet"]["messagesLimitDuration"] = "300ms".into();
    resource("ApiEndpoint", name, &with(spec, more))
}

/// A route that produces `topic` at `path`, and one that consumes it.
pub(crate) fn both_ways(path: &str, topic: &str) -> [Value; 2] {
    ["produce", "consume"].map(|verb| json!({"path": path, verb: {"topic": topic}}))
}

/// The Broker, and a Subscription `app` that produces each topic and consumes it with these fields.
fn topics(tenant: &Tenant, topic_spec: &str, entries: &[(&str, &str)]) -> String {
    let list = |entry: fn(&(&str, &str)) -> String| {
        entries.iter().map(entry).collect::<Vec<_>>().join(", ")
    };
    let produce = list(|(name, _)| format!("{{topic: {name}}}"));
    let consume = list(|(name, more)| format!("{{topic: {name}, {more}}}"));
    let mut all: Vec<_> = entries.iter().map(|(name, _)| tenant.topic(name, topic_spec)).collect();
    all.push(tenant.subscription("app", &format!("produce: [{produce}], consume: [{consume}]")));
    tenant.manifests(&all)
}

async fn post(api: &Api, path: &str, body: &str) -> Response {
    Response::of(api.request(Method::POST, path).body(body.to_owned())).await
}

pub(crate) async fn publish(api: &Api, path: &str, body: &str) {
    assert_eq!(post(api, path, body).await.expect(202), Value::Null);
}

fn items(page: &Value) -> &[Value] {
    assert!(page["error"].is_null(), "{page}");
    page["items"].as_array().unwrap()
}

fn contents(items: &[Value]) -> Vec<&str> {
    items.iter().map(|item| item["content"].as_str().unwrap()).collect()
}

/// Asks for pages, with no cursor, until `count` items have come.
async fn take(api: &Api, path: &str, count: usize) -> Vec<Value> {
    let (mut all, mark) = (Vec::new(), if path.contains('?') { '&' } else { '?' });
    eventually(&format!("{count} items of {path}"), async || {
        let page = api.get(&format!("{path}{mark}limit={}", count - all.len())).await.expect(200);
        all.extend_from_slice(items(&page));
        if all.len() == count { Ok(()) } else { Err(all.clone()) }
    })
    .await;
    all
}

pub(crate) async fn read(api: &Api, path: &str, count: usize) -> Vec<String> {
    contents(&take(api, path, count).await).into_iter().map(str::to_owned).collect()
}

/// A stream of events, after its first block.
async fn events(api: &Api, path: &str) -> Events {
    let request = api.request(Method::GET, path).header("Accept", "text/event-stream");
    let response = request.send().await.unwrap().error_for_status().unwrap();
    assert_eq!(response.headers()["content-type"], "text/event-stream;charset=UTF-8");
    assert_eq!(response.headers()["cache-control"], "no-cache");
    let mut events = Events::of(response);
    let retry = events.next_block().await.unwrap();
    let retry: u32 = retry.strip_prefix("retry: ").unwrap().trim().parse().unwrap();
    assert!((1000..30_000).contains(&retry));
    events
}

/// The next block that is no heartbeat.
async fn next_event(events: &mut Events) -> String {
    loop {
        let block = events.next_block().await.unwrap();
        if block != ":\n\n" {
            return block;
        }
    }
}

/// A WebSocket, or the status that has refused it.
async fn socket(api: &Api, path: &str) -> Result<Socket, u16> {
    match tokio_tungstenite::connect_async(api.url().replacen("http", "ws", 1) + path).await {
        Ok((socket, _)) => Ok(socket),
        Err(tungstenite::Error::Http(refusal)) => Err(refusal.status().as_u16()),
        Err(error) => panic!("{error}"),
    }
}

async fn next_frame(socket: &mut Socket) -> Message {
    let next =
        async || Some(socket.next().await.unwrap().unwrap()).filter(|frame| !frame.is_ping());
    eventually("a frame", next).await
}

#[track_caller]
fn assert_failure(response: &Response, status: u16, part: &str) {
    let body = response.expect(status);
    assert_eq!(body["http_status_code"], status);
    assert!(body["message"].as_str().unwrap().contains(part), "no {part:?} in {body}");
}

#[tokio::test]
async fn the_manuals_example_works_as_printed() {
    let printed = crate::manual::run_moving_page("docs/moving/gravitee.md").await;
    assert!(printed.contains(r#""content":"{\"sku\": \"tea\"}""#), "{printed}");
    assert!(printed.contains(r#""key":"tea""#) && printed.contains("nextCursor"), "{printed}");
}
