//! The native API's produce calls: one message as the request body, or a batch as JSON.

use std::slice;

use axum::{Json, response::IntoResponse};
use bytes::Bytes;
use serde::{Deserialize, Serialize, de::SeqAccess};
use serde_json::value::RawValue;
use weir_crds::Id;

use super::{
    Call, HandlerResult, Problem, addressing,
    ignored::Ignored,
    wire::{Incoming, Stored, topic_name},
};
use crate::{
    delivery::Producer,
    http::{cloud_events, envelope},
    runtime::{
        error::{Error, ErrorKind, Result},
        json, limits,
        message::{CONTENT_TYPE, Message, media_type},
    },
};

/// Publishes the body as one message, at the address that the headers give.
pub(super) async fn addressed(call: Call) -> HandlerResult {
    produce(call, |head, _, message| {
        let read = addressing::read_headers(&head.headers, message);
        read.map_err(|cause| ErrorKind::BadInput.because(cause))
    })
    .await
}

/// Publishes the body as one message. `adjust` may change the message first, and is given the
/// Subscription that the caller acts as.
pub(super) async fn produce(
    call: Call,
    adjust: impl FnOnce(&http::request::Parts, &Id, &mut Message) -> Result<()>,
) -> HandlerResult {
    let producer = call.caller.producer(call.wanted())?;
    let body = call.body().await?;
    let mut message = envelope::to_message(&call.head.headers, body.bytes.clone())?;
    cloud_events::check(&message).map_err(|cause| ErrorKind::BadInput.because(cause))?;
    adjust(&call.head, &producer.subscription, &mut message)?;
    // A route's own routing key is not the caller's to correct.
    let mut ignored = Ignored::unsupported(producer, slice::from_ref(&message), |names| names.1);
    ignored.keep_headers_of(&call.head);
    let place = producer.publish_one(message).await?;
    let topic = topic_name(&producer.topic, &producer.subscription);
    Ok(ignored.report(Json(Stored::new(&topic, &place))))
}

/// Reads the whole batch before it publishes any of it.
pub(super) async fn batch(call: Call) -> HandlerResult {
    let producer = call.caller.producer(call.wanted())?;
    let mut body = call.body().await?;
    let text = body.bytes.slice_ref(json::without_bom(&body.bytes));
    let content_type =
        call.head.headers.get(CONTENT_TYPE).map(|value| media_type(value.as_bytes()));
    let mut messages = match &*content_type.unwrap_or_default().to_ascii_lowercase() {
        b"application/x-ndjson" | b"application/ndjson" | b"application/jsonl" => {
            read_lines(&text)?
        }
        events if events == cloud_events::BATCH.as_bytes() => read_events(&text)?,
        _ => read_document(&text)?,
    };
    body.held.add_messages(weight(&messages))?;
    let ignored = Ignored::unsupported(producer, &messages, |names| names.2);
    Ok(ignored
        .report(publish(producer, &mut messages, |results| Json(results).into_response()).await))
}

/// The memory overhead of these messages, as a number of messages without headers.
pub(super) fn weight(messages: &[Message]) -> usize {
    messages.len() + messages.iter().map(|message| message.headers.len()).sum::<usize>() / 2
}

#[derive(Serialize)]
#[serde(untagged)]
enum Outcome<'a> {
    Confirmed(Stored<'a>),
    Failed { error: Problem },
}

#[derive(Serialize)]
pub(super) struct Outcomes<'a> {
    results: Vec<Outcome<'a>>,
}

/// Calls `write` with the results if all were confirmed. Otherwise returns a problem that lists
/// them.
pub(super) async fn publish<T>(
    producer: &Producer,
    messages: &mut [Message],
    write: impl FnOnce(Outcomes<'_>) -> T,
) -> Result<T, Problem> {
    let published = producer.publish(messages).await?;
    let topic = topic_name(&producer.topic, &producer.subscription);
    let outcomes = published.iter().map(|result| match result {
        Ok(place) => Outcome::Confirmed(Stored::new(&topic, place)),
        Err(error) => Outcome::Failed { error: error.clone().into() },
    });
    let results = outcomes.collect();
    let errors: Vec<_> = published.iter().filter_map(|result| result.as_ref().err()).collect();
    // An unknown outcome takes precedence over a rejection, because a retry may then duplicate
    // messages.
    let unknown = errors.iter().find(|error| error.kind == ErrorKind::OutcomeUnknown);
    let Some(Error { kind, detail }) = unknown.or(errors.first()) else {
        return Ok(write(Outcomes { results }));
    };
    let (failed, all) = (errors.len(), messages.len());
    let error = kind.because(format!("{failed} of {all} messages were not confirmed: {detail}"));
    Err(Problem::from(error).with("results", results))
}

fn read_document(text: &Bytes) -> Result<Vec<Message>> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields, expecting = "an object with a list of messages")]
    struct Batch<'a> {
        #[serde(borrow)]
        messages: Bounded<Incoming<'a>>,
    }
    let batch: Batch<'_> = serde_json::from_slice(text).map_err(|error| {
        let remedy = r#"send {"messages": [...]}, or one message a line as application/x-ndjson"#;
        malformed(format_args!("{error}; {remedy}"))
    })?;
    batch.messages.convert(|message| message.into_message(text))
}

/// Reads a JSON list of messages, which is a part of `source`.
pub(super) fn read_list(list: &[u8], source: &Bytes) -> Result<Vec<Message>> {
    let list: Bounded<Incoming<'_>> = serde_json::from_slice(list).map_err(malformed)?;
    list.convert(|message| message.into_message(source))
}

fn read_events(text: &Bytes) -> Result<Vec<Message>> {
    let events: Bounded<&RawValue> = serde_json::from_slice(text).map_err(malformed)?;
    events.convert(|event| {
        let message = cloud_events::structured(text.slice_ref(event.get().as_bytes()));
        cloud_events::check(&message).map(|()| message)
    })
}

fn read_lines(text: &Bytes) -> Result<Vec<Message>> {
    let mut messages = Gathered::default();
    let ends = memchr::memchr_iter(b'\n', text).chain([text.len()]);
    let lines = ends.scan(0, |start, end| text.get(std::mem::replace(start, end + 1)..end));
    for (number, line) in (1_u64..).zip(lines) {
        if line.trim_ascii().is_empty() {
            continue;
        }
        let message = serde_json::from_slice::<Incoming<'_>>(line)
            .map_err(|error| error.to_string().replace(" at line 1 column", " at column"))
            .and_then(|message| message.into_message(text));
        messages
            .push(message.map_err(|cause| malformed(format_args!("line {number}: {cause}")))?)?;
    }
    Ok(messages.all)
}

/// The messages of a batch that are parsed so far, within the batch limits.
#[derive(Default)]
struct Gathered {
    all: Vec<Message>,
    headers: usize,
}

impl Gathered {
    fn push(&mut self, message: Message) -> Result<()> {
        let (most, most_headers) = (max_batch(), limits::get().max_json_values);
        self.headers += message.headers.len();
        if self.all.len() == most || self.headers > most_headers {
            return Err(ErrorKind::TooLarge.because(format!(
                "a batch has at most {most} messages and {most_headers} headers; split it, or \
                 raise --max-batch-messages or --max-json-values"
            )));
        }
        self.all.push(message);
        Ok(())
    }
}

fn max_batch() -> usize {
    limits::get().max_batch_messages
}

/// A list that keeps at most one item more than the batch limit, however many the input has.
struct Bounded<T>(Vec<T>);

impl<T> Bounded<T> {
    fn convert(self, convert: impl Fn(T) -> Result<Message, String>) -> Result<Vec<Message>> {
        let mut messages = Gathered { all: Vec::with_capacity(self.0.len()), headers: 0 };
        for (index, item) in self.0.into_iter().enumerate() {
            let faulty = |cause| malformed(format_args!("messages[{index}]: {cause}"));
            messages.push(convert(item).map_err(faulty)?)?;
        }
        Ok(messages.all)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Bounded<T> {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> serde::de::Visitor<'de> for Bounded<T> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a list of messages")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(item) = list.next_element()? {
            if self.0.len() <= max_batch() {
                self.0.push(item);
            }
        }
        Ok(self)
    }
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    ErrorKind::BadInput
        .because(format!("the batch is malformed, so nothing was published: {cause}"))
}
