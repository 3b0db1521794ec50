//! A producer that sends single messages and batches, one request at a time.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use fastrand::Rng;
use reqwest::{Method, RequestBuilder};
use serde_json::Value;

use super::{
    history::{Outcome, body},
    shared::{NUMBER, RETRY, Shared},
    traffic::{Key, Traffic},
};
use crate::{Api, api::route, eventually};

/// The most messages in one request.
const MAX_BATCH: usize = 250;
/// The pause between requests once the quota is met. It keeps a long fault from meeting silence.
const TRICKLE: Duration = Duration::from_millis(250);

pub(super) struct Producer {
    shared: Arc<Shared>,
    traffic: Traffic,
    id: u8,
    random: Rng,
}

impl Producer {
    pub(super) fn new(shared: Arc<Shared>, traffic: Traffic, id: u8, random: Rng) -> Self {
        Self { shared, traffic, id, random }
    }

    /// Sends at full speed while the load wants more, and otherwise a trickle, until it finishes.
    pub(super) async fn run(mut self) {
        while !self.shared.finishing.is_cancelled() {
            let is_at_full_speed = self.shared.wants_more();
            let count = match self.random.u8(..4) {
                0 if is_at_full_speed => self.random.usize(6..=MAX_BATCH),
                0 | 1 => self.random.usize(2..=5),
                _ => 1,
            };
            let confirmed = self.send(count).await;
            if !is_at_full_speed {
                tokio::time::sleep(TRICKLE).await;
            } else if confirmed == 0 {
                tokio::time::sleep(RETRY).await;
            }
        }
    }

    /// Sends a trickle until the load finishes, except while `max_backlog` messages are outstanding.
    pub(super) async fn trickle(mut self, max_backlog: usize) {
        while !self.shared.finishing.is_cancelled() {
            let backlog = self.shared.history().outstanding_in(self.traffic).len();
            // What has expired stays outstanding.
            if backlog < max_backlog || self.traffic == Traffic::Expiring {
                let count = self.random.usize(1..=5);
                self.send(count).await;
            }
            tokio::time::sleep(2 * TRICKLE).await;
        }
    }

    /// Sends batches until `count` messages are confirmed.
    pub(super) async fn burst(&mut self, mut count: usize) {
        eventually("a burst to be confirmed", async || {
            count -= self.send(count.min(MAX_BATCH)).await;
            if count == 0 { Ok(()) } else { Err(self.shared.errors()) }
        })
        .await;
    }

    /// Sends one request, and gives how many of its messages were confirmed.
    async fn send(&mut self, count: usize) -> usize {
        let Self { shared, traffic, id, random } = self;
        let key = |_| Key { traffic: *traffic, producer: *id, index: random.u8(..traffic.keys()) };
        let record_send = |key| (shared.history().record_send(key, Instant::now()), key);
        let messages: Vec<_> = (0..count).map(key).map(record_send).collect();
        let request = request(&shared.any_replica(random), traffic.topic(), &messages);
        let outcomes = outcomes(shared.send(request).await, count);
        for ((number, _), outcome) in messages.iter().zip(&outcomes) {
            shared.history().answered(*number, *outcome);
        }
        outcomes.iter().filter(|outcome| **outcome == Outcome::Confirmed).count()
    }
}

fn request(api: &Api, topic: &str, messages: &[(usize, Key)]) -> RequestBuilder {
    if let [(number, key)] = messages {
        let request = api.request(Method::POST, &route(topic, "messages")).body(body(*number));
        return request
            .header("weir-key", key.to_string())
            .header(format!("weir-header-{NUMBER}"), *number);
    }
    let lines = messages.iter().map(|(number, key)| {
        let body = BASE64_STANDARD.encode(body(*number));
        format!(r#"{{"key":"{key}","headers":{{"{NUMBER}":"{number}"}},"base64":"{body}"}}"#)
    });
    let request = api.request(Method::POST, &route(topic, "batch"));
    request
        .header("content-type", "application/x-ndjson")
        .body(lines.collect::<Vec<_>>().join("\n"))
}

/// Reads an answer as `docs/delivery.md` says to, for each of `count` messages.
fn outcomes(answer: Option<(u16, String)>, count: usize) -> Vec<Outcome> {
    let problem: Value = match answer {
        None => return vec![Outcome::Unknown; count],
        Some((200, _)) => return vec![Outcome::Confirmed; count],
        Some((_, text)) => serde_json::from_str(&text).unwrap(),
    };
    let Some(results) = problem["results"].as_array() else {
        return vec![failure(&problem); count];
    };
    assert_eq!(results.len(), count, "{problem}");
    results.iter().map(|result| result.get("error").map_or(Outcome::Confirmed, failure)).collect()
}

fn failure(problem: &Value) -> Outcome {
    assert_ne!(problem["status"], 413, "every message fits its topic: {problem}");
    // RabbitMQ's refusals say so where it may have kept the message.
    let is_doubtful = problem["detail"].as_str().unwrap().contains(" may ");
    if problem["status"] == 504 || is_doubtful { Outcome::Unknown } else { Outcome::Refused }
}
