//! ApiEndpoints, served by `weir dev` in front of real HTTP services.

mod backends;
mod identity;
mod import;
mod import_brokers;
mod krakend;
mod protection;
mod routes;
mod shaping;
mod tls;
mod tokens;

use std::net::SocketAddr;

use reqwest::Method;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use weir_e2e::{Api, Response, Server, broker::document, eventually, scratch, stand_in::App};

/// `base` with the fields of `more`.
pub(crate) fn with(mut base: Value, more: &Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

/// A route whose timeout no busy machine reaches, unless `more` has another.
fn route(path: &str, backends: &[Value], more: &Value) -> Value {
    with(json!({"path": path, "timeout": "1m", "backends": backends}), more)
}

fn plain(path: &str, backends: &[Value]) -> Value {
    route(path, backends, &json!({}))
}

pub(crate) fn resource(kind: &str, name: &str, spec: &Value) -> String {
    let spec = spec.to_string();
    document(kind, name, &spec[1..spec.len() - 1])
}

/// The Topics `orders` and `other` on the embedded log.
fn topics() -> String {
    let topics = ["orders", "other"].map(|name| document("Topic", name, "brokerRef: {name: main}"));
    document("Broker", "main", "embedded: {}") + &topics.concat()
}

/// A Subscription that produces and consumes `orders`.
fn client(name: &str, credentials: &Value) -> String {
    let orders = json!([{"topic": "orders"}]);
    resource(
        "Subscription",
        name,
        &json!({"credentials": credentials, "produce": orders, "consume": orders}),
    )
}

/// The ApiEndpoint `shop` for the Subscription `app`, with all that they need.
fn manifests(spec: &Value) -> String {
    let spec = with(json!({"subscriptions": ["app"]}), spec);
    topics() + &client("app", &json!({})) + &resource("ApiEndpoint", "shop", &spec)
}

async fn serve(dialect: &str, routes: &[Value]) -> Server {
    Server::dev(&manifests(&json!({"dialect": dialect, "routes": routes}))).await
}

/// A backend whose every response the test supplies, and the entry that calls it.
async fn scripted_backend() -> (App, Value) {
    let address = scratch::address();
    (App::listen(address).await, json!({"hosts": [format!("http://{address}")]}))
}

async fn send(
    api: &Api,
    method: Method,
    path: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> Response {
    let request = api.request(method, path).body(body.to_owned());
    Response::of(headers.iter().fold(request, |all, (name, value)| all.header(*name, *value))).await
}

async fn get(api: &Api, path: &str, headers: &[(&str, &str)]) -> Response {
    send(api, Method::GET, path, headers, "").await
}

/// The first 200 of a route whose timeout is so short that a busy machine may miss it.
async fn get_in_time(api: &Api, path: &str) -> Response {
    eventually(&format!("{path} to answer in time"), async || {
        let response = api.get(path).await;
        if response.status == 200 { Ok(response) } else { Err(response) }
    })
    .await
}

/// The whole answer to a request line, which no client has tidied, and whose redirect none follows.
async fn raw(address: SocketAddr, line: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
    let request = format!("{line} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).await.unwrap();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

#[track_caller]
pub(crate) fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
}
