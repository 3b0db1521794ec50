//! CloudEvents. An event is kept in the mode that it came in, and converted only on request.
//!
//! In binary mode the attributes are the message's `ce-*` headers, which each broker renames as its
//! protocol binding requires. In structured mode the event is a JSON body of type [`STRUCTURED`].

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use serde_json::value::{RawValue, to_raw_value};

use crate::runtime::message::{CONTENT_TYPE, Header, Message, Record, media_type, rfc3339};

pub(super) const STRUCTURED: &str = "application/cloudevents+json";
pub(crate) const BATCH: &str = "application/cloudevents-batch+json";
pub(super) const PREFIX: &str = "ce-";

const REQUIRED: [&str; 4] = ["specversion", "id", "source", "type"];

/// An event in structured mode. Its data stays as it was written.
pub(crate) struct Event(BTreeMap<String, Box<RawValue>>);

fn is_structured(message: &Message) -> bool {
    let content_type = message.header(CONTENT_TYPE).map(|value| media_type(value));
    content_type.is_some_and(|given| given.eq_ignore_ascii_case(STRUCTURED.as_bytes()))
}

fn attributes(message: &Message) -> impl Iterator<Item = (&str, &Bytes)> {
    let headers = message.headers.iter();
    headers.filter_map(|header| Some((header.name.strip_prefix(PREFIX)?, header.value.as_ref()?)))
}

/// Rejects a message that claims to be an event but lacks a required attribute.
pub(crate) fn check(message: &Message) -> Result<(), String> {
    let missing = if is_structured(message) {
        let event = Event::parse(message)
            .map_err(|error| format!("the CloudEvent is malformed: {error}"))?;
        REQUIRED.into_iter().find(|name| event.text(name).is_none_or(|text| text.is_empty()))
    } else if attributes(message).any(|(name, _)| name == REQUIRED[0]) {
        REQUIRED.into_iter().find(|wanted| attributes(message).all(|(name, _)| name != *wanted))
    } else {
        None
    };
    missing.map_or(Ok(()), |name| Err(format!("the CloudEvent has no {name:?}; add it")))
}

/// The message of an event in structured mode.
pub(crate) fn structured(event: Bytes) -> Message {
    let mut message = Message {
        address: None,
        key: None,
        headers: vec![Header::new(CONTENT_TYPE, STRUCTURED)],
        body: Some(event),
    };
    message.key =
        Event::parse(&message).ok().and_then(|event| event.text("partitionkey")).map(Bytes::from);
    message
}

impl Event {
    fn parse(message: &Message) -> serde_json::Result<Self> {
        crate::runtime::json::parse(message.body.as_deref().unwrap_or_default()).map(Self)
    }

    fn text(&self, name: &str) -> Option<String> {
        serde_json::from_str(self.0.get(name)?.get()).ok()
    }

    pub(crate) fn set(&mut self, name: &str, value: impl serde::Serialize) {
        self.0.extend(to_raw_value(&value).ok().map(|value| (name.to_owned(), value)));
    }

    /// Reads `record` as an event. A message that is not an event becomes the data of a new one.
    pub(crate) fn of(record: &Record, topic: &str) -> Self {
        let message = &record.message;
        if is_structured(message)
            && let Ok(event) = Self::parse(message)
        {
            return event;
        }
        let mut event = Self(BTreeMap::new());
        for (name, value) in attributes(&with_attributes(record, topic)) {
            event.set(name, String::from_utf8_lossy(value));
        }
        if let Some(content_type) = message.header(CONTENT_TYPE) {
            event.set("datacontenttype", String::from_utf8_lossy(content_type));
        }
        let Some(body) = &message.body else { return event };
        let json = serde_json::from_slice::<&RawValue>(body).ok().filter(|_| message.claims_json());
        // With no content type, or one of JSON, a string as `data` would be read as JSON.
        let is_text = message.header(CONTENT_TYPE).is_some() && !message.claims_json();
        match (json, str::from_utf8(body)) {
            (Some(json), _) => event.set("data", json),
            (None, Ok(text)) if is_text => event.set("data", text),
            _ => event.set("data_base64", STANDARD.encode(body)),
        }
        event
    }

    fn into_binary(mut self, message: &mut Message) {
        let content_type =
            self.text("datacontenttype").unwrap_or_else(|| "application/json".into());
        message.headers.retain(|header| !header.name.eq_ignore_ascii_case(CONTENT_TYPE));
        message.headers.push(Header::new(CONTENT_TYPE, content_type));
        let binary = self.text("data_base64").and_then(|text| STANDARD.decode(text).ok());
        let text = self.text("data").filter(|_| !message.claims_json());
        let json = self.0.get("data").map(|json| json.get().to_owned());
        message.body =
            Some(binary.or(text.or(json).map(String::into_bytes)).unwrap_or_default().into());
        self.0.retain(|name, value| {
            !name.starts_with("data") && value.get() != "null" || name == "dataschema"
        });
        for (name, value) in &self.0 {
            let value = self.text(name).unwrap_or_else(|| value.get().to_owned());
            message.headers.push(Header::new(format!("{PREFIX}{name}"), value));
        }
    }
}

impl serde::Serialize for Event {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(to)
    }
}

/// The message of `record`. If it is not an event, the required attributes are generated.
fn with_attributes(record: &Record, topic: &str) -> Message {
    let mut message = record.message.clone();
    if attributes(&message).any(|(name, _)| name == REQUIRED[0]) {
        return message;
    }
    let generated = [
        ("specversion", "1.0".to_owned()),
        ("id", record.place.to_string()),
        ("source", format!("/topics/{topic}")),
        ("type", "dev.weir.message".to_owned()),
        ("time", rfc3339(record.timestamp).to_string()),
    ];
    let key =
        message.key.iter().map(|key| ("partitionkey", String::from_utf8_lossy(key).into_owned()));
    let headers =
        generated.into_iter().chain(key).map(|(name, v)| Header::new(format!("{PREFIX}{name}"), v));
    message.headers.extend(headers);
    message
}

/// `record` as an event in binary mode.
pub(crate) fn to_binary(record: &Record, topic: &str) -> Message {
    let event =
        is_structured(&record.message).then(|| Event::parse(&record.message).ok()).flatten();
    let Some(event) = event else { return with_attributes(record, topic) };
    let mut message = record.message.clone();
    event.into_binary(&mut message);
    message
}

/// `record` as an event in structured mode.
pub(crate) fn to_structured(record: &Record, topic: &str) -> Message {
    let mut message = record.message.clone();
    message.body = serde_json::to_vec(&Event::of(record, topic)).ok().map(Bytes::from);
    let is_inside =
        |name: &str| name.starts_with(PREFIX) || name.eq_ignore_ascii_case(CONTENT_TYPE);
    message.headers.retain(|header| !is_inside(&header.name));
    message.headers.push(Header::new(CONTENT_TYPE, STRUCTURED));
    message
}
