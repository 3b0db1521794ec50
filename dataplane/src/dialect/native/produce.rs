//! Producing: one message as a request's body, or a batch as JSON.

use axum::{Json, response::IntoResponse};
use bytes::Bytes;
use http::HeaderMap;
use percent_encoding::percent_decode;
use serde::{Deserialize, Serialize};

use super::{
    Answer, Call, Problem,
    wire::{Incoming, Stored, topic_name},
};
use crate::{
    error::{Error, ErrorKind, Result},
    message::{CONTENT_TYPE, Header, Message, media_type},
};

const MAX_BATCH: usize = 10_000;

/// Publishes the body. `key` takes the place of the caller's `Weir-Key`.
pub(in crate::dialect) async fn produce_keyed(call: Call, key: Option<Bytes>) -> Answer {
    let producer = call.caller.producer(call.wanted())?;
    let body = call.body().await?;
    let mut message = from_http(&call.head.headers, body.bytes.clone());
    message.key = key.or(message.key);
    let place = producer.publish_one(&message).await?;
    let topic = topic_name(&producer.topic, &producer.subscription);
    Ok(Json(Stored::new(&topic, &place)).into_response())
}

fn from_http(headers: &HeaderMap, body: Bytes) -> Message {
    let mut message = Message { key: None, headers: Vec::new(), body: Some(body) };
    for (name, value) in headers {
        let (name, value) = (name.as_str(), value.as_bytes());
        let own = || Bytes::copy_from_slice(value);
        if name == CONTENT_TYPE {
            message.headers.push(Header::new(CONTENT_TYPE, own()));
        } else if name == "weir-key" {
            message.key = Some(own());
        } else if let Some(name) = name.strip_prefix("weir-header-").filter(|n| !n.is_empty()) {
            message.headers.push(Header::new(name.to_owned(), own()));
        } else if name.starts_with("ce-") {
            // The HTTP binding of CloudEvents percent-encodes attributes.
            let value: Vec<u8> = percent_decode(value).collect();
            message.headers.push(Header::new(name.to_owned(), value));
        }
    }
    message
}

#[derive(Serialize)]
#[serde(untagged)]
enum Outcome<'a> {
    Confirmed(Stored<'a>),
    Failed { error: Problem },
}

#[derive(Serialize)]
struct Outcomes<'a> {
    results: Vec<Outcome<'a>>,
}

/// Reads the whole batch before it publishes any of it.
pub(super) async fn batch(call: Call) -> Answer {
    let producer = call.caller.producer(call.wanted())?;
    let body = call.body().await?;
    let content_type =
        call.head.headers.get(CONTENT_TYPE).map(|value| media_type(value.as_bytes()));
    let is_lines =
        ["application/x-ndjson", "application/ndjson", "application/jsonl"].iter().any(|lines| {
            content_type.is_some_and(|given| given.eq_ignore_ascii_case(lines.as_bytes()))
        });
    let text =
        body.bytes.slice(if body.bytes.starts_with("\u{feff}".as_bytes()) { 3.. } else { 0.. });
    let messages = if is_lines { read_lines(&text)? } else { read_document(&text)? };

    let published = producer.publish(&messages).await;
    let topic = topic_name(&producer.topic, &producer.subscription);
    let outcomes = published.iter().map(|result| match result {
        Ok(place) => Outcome::Confirmed(Stored::new(&topic, place)),
        Err(error) => Outcome::Failed { error: error.clone().into() },
    });
    let results = outcomes.collect();
    let errors: Vec<_> = published.iter().filter_map(|result| result.as_ref().err()).collect();
    // A doubt outranks a refusal, since it changes what a retry means.
    let unknown = errors.iter().find(|error| error.kind == ErrorKind::OutcomeUnknown);
    let Some(Error { kind, detail }) = unknown.or(errors.first()) else {
        return Ok(Json(Outcomes { results }).into_response());
    };
    let (failed, all) = (errors.len(), messages.len());
    let error = kind.because(format!("{failed} of {all} messages were not confirmed: {detail}"));
    Err(Problem::from(error).with("results", results))
}

fn read_document(text: &Bytes) -> Result<Vec<Message>> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields, expecting = "an object with a list of messages")]
    struct Batch<'a> {
        #[serde(borrow, deserialize_with = "bounded")]
        messages: Vec<Incoming<'a>>,
    }
    let batch: Batch<'_> = serde_json::from_slice(text).map_err(|error| {
        malformed(format_args!(
            r#"{error}; send {{"messages": [...]}}, or one message a line as application/x-ndjson"#
        ))
    })?;
    if batch.messages.len() > MAX_BATCH {
        return Err(too_many());
    }
    let messages = batch.messages.into_iter().enumerate().map(|(index, message)| {
        message
            .into_message(text)
            .map_err(|cause| malformed(format_args!("messages[{index}]: {cause}")))
    });
    messages.collect()
}

/// Keeps one message more than a batch may have, however many there are.
fn bounded<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<Incoming<'de>>, D::Error> {
    struct List;
    impl<'de> serde::de::Visitor<'de> for List {
        type Value = Vec<Incoming<'de>>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a list of messages")
        }

        fn visit_seq<A: serde::de::SeqAccess<'de>>(
            self,
            mut list: A,
        ) -> Result<Self::Value, A::Error> {
            let mut messages = Vec::new();
            while let Some(message) = list.next_element()? {
                if messages.len() <= MAX_BATCH {
                    messages.push(message);
                }
            }
            Ok(messages)
        }
    }
    from.deserialize_seq(List)
}

fn read_lines(text: &Bytes) -> Result<Vec<Message>> {
    let mut messages = Vec::new();
    for (number, line) in (1_u64..).zip(text.split(|byte| *byte == b'\n')) {
        if line.trim_ascii().is_empty() {
            continue;
        }
        if messages.len() == MAX_BATCH {
            return Err(too_many());
        }
        let message = serde_json::from_slice::<Incoming<'_>>(line)
            .map_err(|error| error.to_string().replace(" at line 1 column", " at column"))
            .and_then(|message| message.into_message(text));
        messages.push(message.map_err(|cause| malformed(format_args!("line {number}: {cause}")))?);
    }
    Ok(messages)
}

fn malformed(cause: std::fmt::Arguments<'_>) -> Error {
    ErrorKind::BadInput
        .because(format!("the batch is malformed, so nothing was published: {cause}"))
}

fn too_many() -> Error {
    ErrorKind::TooLarge.because(format!("a batch has at most {MAX_BATCH} messages; split it"))
}
