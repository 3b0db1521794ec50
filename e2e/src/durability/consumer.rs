//! A consumer that polls one replica, and settles through any.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use base64::{Engine, prelude::BASE64_STANDARD};
use fastrand::Rng;
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::{
    history::{Action, Delivery},
    shared::{NUMBER, Pace, RETRY, SLOW_POLL, Shared},
    traffic::DEAD,
};
use crate::{Api, api::route};

#[derive(Deserialize)]
struct Polled<'a> {
    #[serde(borrow)]
    messages: Vec<Message<'a>>,
}

#[derive(Deserialize)]
struct Message<'a> {
    key: &'a str,
    headers: BTreeMap<&'a str, String>,
    base64: &'a str,
    receipt: &'a str,
}

impl Message<'_> {
    fn number(&self) -> usize {
        self.headers[NUMBER].parse().unwrap()
    }
}

/// Runs until `home` is no longer among the replicas.
pub(super) async fn consume(shared: Arc<Shared>, replica: Api, topic: &'static str, random: Rng) {
    let mut consumer = Consumer { shared, replica, topic, random };
    while consumer.shared.has_replica(&consumer.replica) {
        let pace = consumer.shared.pace(topic);
        if pace == Pace::Paused || consumer.poll(pace).await.is_none() {
            tokio::time::sleep(RETRY).await;
        }
    }
}

struct Consumer {
    shared: Arc<Shared>,
    replica: Api,
    topic: &'static str,
    random: Rng,
}

impl Consumer {
    /// Polls once and settles what came. It gives nothing if the poll failed.
    async fn poll(&mut self, pace: Pace) -> Option<()> {
        let _open = (pace == Pace::Slow).then(|| self.shared.slow_polls.token());
        let max = if pace == Pace::Slow { SLOW_POLL.0 } else { 250 };
        let path = route(self.topic, &format!("messages?max={max}&wait=1s&body=base64"));
        let asked = Instant::now();
        let answer = self.shared.send(self.replica.request(Method::GET, &path)).await;
        let (_, text) = answer.filter(|(status, _)| *status == 200)?;
        let (received, is_dead_letter) = (Instant::now(), self.topic == DEAD);
        let polled: Polled<'_> = serde_json::from_str(&text).unwrap();
        let (mut handled, mut failed) = (Vec::new(), Vec::new());
        for message in &polled.messages {
            let body = &BASE64_STANDARD.decode(message.base64).unwrap();
            let (number, key) = (message.number(), message.key);
            let delivery = Delivery { number, key, body, is_dead_letter, asked, received };
            match self.shared.history().delivered(&delivery) {
                Action::Ack => handled.push(message),
                Action::Nack => failed.push(message),
                Action::Ignore => {}
            }
        }
        if pace == Pace::Slow {
            self.shared.note_slow_poll(handled.len());
            self.settle("nack", &failed).await;
            for one in handled.chunks(1) {
                tokio::time::sleep(SLOW_POLL.1).await;
                self.take(one).await;
            }
        } else {
            self.take(&handled).await;
            self.settle("nack", &failed).await;
        }
        Some(())
    }

    async fn take(&mut self, messages: &[&Message<'_>]) {
        for message in messages {
            self.shared.history().handled(message.number());
        }
        // A message may be dead-lettered twice, and the history cannot tell the two apart.
        if self.settle("ack", messages).await && self.topic != DEAD {
            for message in messages {
                self.shared.history().acknowledged(message.number(), Instant::now());
            }
        }
    }

    /// Whether there were `messages`, and a replica settled them all.
    async fn settle(&mut self, action: &str, messages: &[&Message<'_>]) -> bool {
        if messages.is_empty() {
            return false;
        }
        let receipts: Vec<_> = messages.iter().map(|message| message.receipt).collect();
        let (path, body) = (route(self.topic, action), json!({"receipts": receipts}));
        // Any replica must take a receipt. Should that one be unreachable, the polled one is asked.
        for api in [&self.shared.any_replica(&mut self.random), &self.replica] {
            let request = api.request(Method::POST, &path).json(&body);
            if let Some((status, _)) = self.shared.send(request).await {
                return status == 204;
            }
        }
        false
    }
}
