//! A producer that sends single messages and batches, one request at a time.

use std::{sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use fastrand::Rng;
use reqwest::{Method, RequestBuilder};
use serde_json::Value;

use super::{
    book::{Key, Outcome, body},
    load::{NUMBER, ORDERED, RETRY, Shared, UNORDERED},
};
use crate::{Api, api::route};

const KEYS: u8 = 64;
/// The pause between requests once the quota is met. It keeps a long fault from meeting silence.
const TRICKLE: Duration = Duration::from_millis(250);

pub(super) async fn produce(shared: Arc<Shared>, producer: u8, mut random: Rng) {
    let ordered = producer.is_multiple_of(2);
    while !shared.finishing.is_cancelled() {
        let is_rushing = shared.wants_more();
        let count = match random.u8(..4) {
            0 if is_rushing => random.usize(6..=250),
            0 | 1 => random.usize(2..=5),
            _ => 1,
        };
        let keys = (0..count).map(|_| Key { ordered, producer, index: random.u8(..KEYS) });
        let messages: Vec<_> = keys.map(|key| (shared.book().enter(key), key)).collect();
        let api = random.choice(&shared.replicas).unwrap();
        let answer =
            shared.send(request(api, if ordered { ORDERED } else { UNORDERED }, &messages));
        let outcomes = outcomes(answer.await, count);
        for ((number, _), outcome) in messages.iter().zip(&outcomes) {
            shared.book().answered(*number, *outcome);
        }
        if !is_rushing {
            tokio::time::sleep(TRICKLE).await;
        } else if !outcomes.contains(&Outcome::Confirmed) {
            tokio::time::sleep(RETRY).await;
        }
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
    // RabbitMQ's refusals say so where it may have kept the message.
    let is_doubtful = problem["detail"].as_str().unwrap().contains(" may ");
    if problem["status"] == 504 || is_doubtful { Outcome::Unknown } else { Outcome::Refused }
}
