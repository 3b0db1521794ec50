//! A consumer that polls one replica, and settles through any.

use std::{collections::BTreeMap, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use fastrand::Rng;
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;

use super::{
    book::{Answer, Delivery},
    load::{DEAD, NUMBER, RETRY, Shared},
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

pub(super) async fn consume(shared: Arc<Shared>, home: Api, topic: &str, mut random: Rng) {
    let poll = route(topic, "messages?max=250&wait=1s&body=base64");
    loop {
        let Some((200, text)) = shared.send(home.request(Method::GET, &poll)).await else {
            tokio::time::sleep(RETRY).await;
            continue;
        };
        let polled: Polled<'_> = serde_json::from_str(&text).unwrap();
        let (mut taken, mut failed) = (Vec::new(), Vec::new());
        for message in &polled.messages {
            let body = &BASE64_STANDARD.decode(message.base64).unwrap();
            let (number, key, is_dead_letter) = (message.number(), message.key, topic == DEAD);
            match shared.book().delivered(&Delivery { number, key, body, is_dead_letter }) {
                Answer::Ack => taken.push(message),
                Answer::Nack => failed.push(message),
                Answer::Ignore => {}
            }
        }
        // Any replica must take a receipt. Should that one be away, the polled one is asked.
        let replicas = [random.choice(&shared.replicas).unwrap(), &home];
        if settle(&shared, replicas, &route(topic, "ack"), &taken).await {
            for message in taken {
                shared.book().acknowledged(message.number());
            }
        }
        settle(&shared, replicas, &route(topic, "nack"), &failed).await;
    }
}

/// Whether there were `messages`, and one of `replicas` settled them all.
async fn settle(
    shared: &Shared,
    replicas: [&Api; 2],
    path: &str,
    messages: &[&Message<'_>],
) -> bool {
    if messages.is_empty() {
        return false;
    }
    let receipts: Vec<_> = messages.iter().map(|message| message.receipt).collect();
    let body = json!({"receipts": receipts});
    for api in replicas {
        if let Some((status, _)) = shared.send(api.request(Method::POST, path).json(&body)).await {
            return status == 204;
        }
    }
    false
}
