//! Steady traffic through whichever pods are serving, with a count of what went wrong.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use tokio::task::JoinSet;

use super::{Kube, Namespace, Pod};
use crate::{
    Api,
    api::{receipts, route, texts},
    eventually,
};

const TOPIC: &str = "orders";
/// Leaves the cores to the programs under test.
const PACE: Duration = Duration::from_millis(25);

/// Publishes numbered messages to `orders` through the pods of `app`, and consumes them there too.
pub struct Traffic {
    tally: Arc<Mutex<Tally>>,
    _tasks: JoinSet<()>,
}

#[derive(Default)]
struct Tally {
    finishing: bool,
    confirmed: BTreeSet<String>,
    received: BTreeSet<String>,
    failures: Vec<String>,
}

impl Traffic {
    /// Starts it, and waits until messages flow.
    pub async fn start(namespace: &Namespace) -> Self {
        let tally = Arc::<Mutex<Tally>>::default();
        let caller = || Caller {
            kube: namespace.kube.clone(),
            pods_path: namespace.path("pods"),
            pods: Vec::new(),
            turn: 0,
            tally: Arc::clone(&tally),
        };
        let mut tasks = JoinSet::new();
        tasks.spawn(caller().produce());
        tasks.spawn(caller().consume());
        let traffic = Self { tally, _tasks: tasks };
        traffic.flows().await;
        traffic
    }

    /// Waits until messages that are published from now on have come out again.
    pub async fn flows(&self) {
        let earlier = self.tally().confirmed.clone();
        eventually("new messages to flow", async || {
            let tally = self.tally();
            let flowed = tally.received.difference(&earlier).count();
            if flowed >= 10 { Ok(()) } else { Err((flowed, tally.failures.last().cloned())) }
        })
        .await;
    }

    /// Stops publishing, and waits until every confirmed message has been received. Gives the
    /// requests that failed.
    pub async fn finish(self) -> Vec<String> {
        self.flows().await;
        self.tally().finishing = true;
        eventually("every confirmed message", async || {
            let tally = self.tally();
            let missing: Vec<_> = tally.confirmed.difference(&tally.received).cloned().collect();
            if missing.is_empty() { Ok(tally.failures.clone()) } else { Err(missing) }
        })
        .await
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap()
    }
}

struct Caller {
    kube: Kube,
    pods_path: String,
    pods: Vec<Api>,
    turn: usize,
    tally: Arc<Mutex<Tally>>,
}

impl Caller {
    async fn produce(mut self) {
        while !self.tally.lock().unwrap().finishing {
            let api = self.next_pod().await;
            let text = format!("message {}", self.turn);
            let request = api.request(Method::POST, &route(TOPIC, "messages")).body(text.clone());
            if self.send(request).await.is_some() {
                self.tally.lock().unwrap().confirmed.insert(text);
            }
        }
    }

    async fn consume(mut self) {
        loop {
            let api = self.next_pod().await;
            let poll = api.request(Method::GET, &route(TOPIC, "messages?max=50&wait=200ms"));
            let Some(body) = self.send(poll).await else { continue };
            let body: Value = serde_json::from_str(&body).unwrap();
            let messages = body["messages"].as_array().unwrap();
            if !messages.is_empty() {
                let texts = texts(messages).into_iter().map(str::to_owned);
                self.tally.lock().unwrap().received.extend(texts);
                let ack = api.request(Method::POST, &route(TOPIC, "ack"));
                self.send(ack.json(&receipts(messages))).await;
            }
        }
    }

    async fn next_pod(&mut self) -> Api {
        self.turn += 1;
        loop {
            tokio::time::sleep(PACE).await;
            if self.pods.is_empty() || self.turn.is_multiple_of(20) {
                let pods = Pod::serving(&self.kube, &self.pods_path, "app").await;
                self.pods = pods.into_iter().map(|pod| pod.api).collect();
            }
            if !self.pods.is_empty() {
                return self.pods[self.turn % self.pods.len()].clone();
            }
        }
    }

    /// The body of a successful response.
    async fn send(&mut self, request: RequestBuilder) -> Option<String> {
        let exchange = async {
            // The address of a pod that has gone answers nothing at all.
            let response = request.timeout(Duration::from_secs(30)).send().await?;
            reqwest::Result::Ok((response.status(), response.url().clone(), response.text().await?))
        };
        let failure = match exchange.await {
            Ok((status, _, body)) if status.is_success() => return Some(body),
            Ok((status, url, body)) => format!("{url}: {status} {body}"),
            Err(error) => format!("{error:?}"),
        };
        self.tally.lock().unwrap().failures.push(failure);
        self.pods.clear();
        None
    }
}
