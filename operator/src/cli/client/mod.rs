//! The commands that call a sidecar, as an application would.

pub(super) mod consume;
pub(super) mod produce;
pub(super) mod redrive;

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use base64::{Engine, prelude::BASE64_STANDARD};
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};

/// Longer than any call takes beyond its own wait.
const TIMEOUT: Duration = Duration::from_secs(45);
/// How many times a temporarily rejected call is tried, one second apart.
const ATTEMPTS: usize = 10;

/// The flags that find a sidecar.
#[derive(clap::Args)]
struct Target {
    /// The sidecar, or `weir dev`
    #[arg(long, env = "WEIR_URL", default_value = "http://127.0.0.1:7420")]
    url: reqwest::Url,
    /// The Subscription to act as, if several match
    #[arg(long, value_name = "NAME")]
    subscription: Option<String>,
}

struct Sidecar {
    client: reqwest::Client,
    target: Target,
}

/// An error response.
#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{detail}")]
struct Problem {
    status: u16,
    detail: String,
    #[serde(default)]
    results: Vec<Value>,
}

#[derive(Deserialize)]
struct Page {
    messages: Vec<Box<RawValue>>,
    cursor: Option<String>,
}

impl Target {
    fn connect(self) -> anyhow::Result<Sidecar> {
        let mut client = reqwest::Client::builder().no_proxy();
        if self.url.scheme() == "http" {
            client = client.tls_certs_only([]);
        }
        Ok(Sidecar { client: client.build()?, target: self })
    }
}

impl Sidecar {
    fn request(&self, method: Method, topic: &str, action: &str) -> anyhow::Result<RequestBuilder> {
        let mut url = self.target.url.clone();
        let mut path =
            url.path_segments_mut().map_err(|()| anyhow!("--url must start with http://"))?;
        path.pop_if_empty().extend(["v1", "topics", topic, action]);
        drop(path);
        let mut request = self.client.request(method, url).timeout(TIMEOUT);
        if let Some(subscription) = &self.target.subscription {
            request = request.header("Weir-Subscription", subscription);
        }
        Ok(request)
    }

    /// Returns the body of a successful response. It retries only calls that are known to have had
    /// no effect.
    async fn send(&self, request: RequestBuilder) -> anyhow::Result<String> {
        let url = &self.target.url;
        let mut attempts = 1..;
        loop {
            let sending = request.try_clone().context("the request cannot be repeated")?.send();
            let response = sending.await.with_context(|| {
                format!("no sidecar answers at {url}; start `weir dev`, or name another with --url")
            })?;
            let status = response.status();
            let body = response.text().await?;
            if status.is_success() {
                return Ok(body);
            }
            let Ok(problem) = serde_json::from_str::<Problem>(&body) else {
                bail!("{url} answered {status}, and is not a sidecar; name one with --url");
            };
            let did_nothing = problem.results.iter().all(|result| result.get("id").is_none());
            if !matches!(problem.status, 429 | 503)
                || !did_nothing
                || attempts.next() >= Some(ATTEMPTS)
            {
                bail!(problem);
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn poll(
        &self,
        topic: &str,
        wait: Duration,
        query: &[(&str, String)],
    ) -> anyhow::Result<Page> {
        let request = self.request(Method::GET, topic, "messages")?.timeout(TIMEOUT + wait);
        let request = request.query(query).query(&[("wait", format!("{}ms", wait.as_millis()))]);
        Ok(serde_json::from_str(&self.send(request).await?)?)
    }

    /// Publishes messages, one a line.
    async fn publish(&self, topic: &str, lines: String) -> anyhow::Result<()> {
        let request = self.request(Method::POST, topic, "batch")?;
        self.send(request.header("Content-Type", "application/x-ndjson").body(lines))
            .await
            .map(drop)
    }

    /// Calls `action` on those of `messages` that have a receipt.
    async fn settle(&self, topic: &str, action: &str, messages: &[Value]) -> anyhow::Result<()> {
        let receipts: Vec<_> =
            messages.iter().filter_map(|message| message.get("receipt")).collect();
        if !receipts.is_empty() {
            self.send(
                self.request(Method::POST, topic, action)?.json(&json!({"receipts": receipts})),
            )
            .await?;
        }
        Ok(())
    }
}

/// The body of a message that was polled with `body=base64`.
fn body_of(message: &Value) -> anyhow::Result<Vec<u8>> {
    Ok(BASE64_STANDARD.decode(message["base64"].as_str().unwrap_or_default())?)
}
