//! A client of a sidecar's native API.

use std::{net::SocketAddr, time::Duration};

use reqwest::{Body, Method, RequestBuilder, header::HeaderMap};
use serde_json::{Value, json};

use crate::{eventually, wait::PATIENCE};

/// Calls one address. A topic of another namespace is written `shop/orders`.
#[derive(Clone)]
pub struct Api {
    client: reqwest::Client,
    base: String,
    headers: HeaderMap,
}

/// An HTTP response, read to its end.
#[derive(Debug)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The headers.
    pub headers: HeaderMap,
    /// The body.
    pub text: String,
}

impl Api {
    /// A client of `address`.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            client: client_trusting(Vec::new()).build().unwrap(),
            base: format!("http://{address}"),
            headers: HeaderMap::new(),
        }
    }

    /// A client that adds a header to every request.
    #[must_use]
    pub fn with_header(&self, name: &'static str, value: &str) -> Self {
        let mut api = self.clone();
        api.headers.insert(name, value.parse().unwrap());
        api
    }

    /// A client that speaks TLS to a server of `ca`, and has its certificate for `name`.
    #[must_use]
    pub fn over_tls(
        &self,
        ca: &crate::certificates::CertificateAuthority,
        name: Option<&str>,
    ) -> Self {
        let trusted = reqwest::Certificate::from_pem(ca.certificate().as_bytes()).unwrap();
        let mut client = client_trusting(vec![trusted]);
        if let Some(own) = name.map(|name| ca.issue(name)) {
            let pem = own.certificate + &own.key;
            client = client.identity(reqwest::Identity::from_pem(pem.as_bytes()).unwrap());
        }
        let base = self.base.replace("http:", "https:");
        Self { client: client.build().unwrap(), base, headers: self.headers.clone() }
    }

    /// A client that puts `path` before every other.
    #[must_use]
    pub fn beneath(&self, path: &str) -> Self {
        Self { base: format!("{}{path}", self.base), ..self.clone() }
    }

    /// Such as `http://127.0.0.1:7420`.
    pub fn url(&self) -> &str {
        &self.base
    }

    /// A request to build on, and to give to [`Response::of`].
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.base)).headers(self.headers.clone())
    }

    /// `GET path`.
    pub async fn get(&self, path: &str) -> Response {
        Response::of(self.request(Method::GET, path)).await
    }

    /// `POST path` with a JSON body.
    pub async fn post(&self, path: &str, body: &Value) -> Response {
        Response::of(self.request(Method::POST, path).json(body)).await
    }

    /// The status of `GET path`, or nothing while no server listens.
    pub async fn status(&self, path: &str) -> Option<u16> {
        Some(self.request(Method::GET, path).send().await.ok()?.status().as_u16())
    }

    /// Publishes one message.
    pub async fn produce(&self, topic: &str, body: impl Into<Body>) -> Response {
        Response::of(self.request(Method::POST, &route(topic, "messages")).body(body)).await
    }

    /// One poll, which must succeed.
    pub async fn poll(&self, topic: &str, max: usize, wait: Duration) -> Vec<Value> {
        let path = format!("{}?max={max}&wait={}ms", route(topic, "messages"), wait.as_millis());
        serde_json::from_value(self.get(&path).await.expect(200)["messages"].take()).unwrap()
    }

    /// Polls until `count` messages have come. It acknowledges none.
    pub async fn receive(&self, topic: &str, count: usize) -> Vec<Value> {
        let mut messages = Vec::new();
        eventually(&format!("{count} messages of {topic}"), async || {
            messages.extend(self.poll(topic, count - messages.len(), Duration::from_secs(2)).await);
            if messages.len() >= count { Ok(()) } else { Err(messages.len()) }
        })
        .await;
        messages
    }

    /// Acknowledges messages that a poll gave.
    pub async fn ack(&self, topic: &str, messages: impl IntoIterator<Item = &Value>) -> Response {
        self.post(&route(topic, "ack"), &receipts(messages)).await
    }
}

/// An HTTP client that trusts only `ca_certificates`. Loading the system's would be slow.
pub fn client_trusting(ca_certificates: Vec<reqwest::Certificate>) -> reqwest::ClientBuilder {
    #[expect(deprecated, reason = "ring is the one provider that Weir is built with")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy().tls_certs_only(ca_certificates).timeout(PATIENCE)
}

/// The path of `action`, such as `nack`, on a topic.
pub fn route(topic: &str, action: &str) -> String {
    format!("/v1/topics/{}/{action}", topic.replace('/', "%2F"))
}

/// The body that settles `messages`.
pub fn receipts<'a>(messages: impl IntoIterator<Item = &'a Value>) -> Value {
    json!({"receipts": messages.into_iter().map(|message| &message["receipt"]).collect::<Vec<_>>()})
}

/// The `text` of each message.
pub fn texts(messages: &[Value]) -> Vec<&str> {
    messages
        .iter()
        .map(|m| m["text"].as_str().unwrap_or_else(|| panic!("no text in {m}")))
        .collect()
}

impl Response {
    /// Sends `request`, and fails the test if no response comes.
    pub async fn of(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Self { status, headers, text: response.text().await.unwrap() }
    }

    /// Asserts the status, and gives the body as JSON: null if there is none.
    #[track_caller]
    pub fn expect(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "status, with the body {}", self.text);
        if self.text.is_empty() {
            return Value::Null;
        }
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error} in {}", self.text))
    }

    /// The value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}
