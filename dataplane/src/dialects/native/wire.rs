//! The JSON form of messages in the native API.

use std::{borrow::Cow, collections::BTreeMap};

use base64::{Engine, display::Base64Display, engine::general_purpose::STANDARD};
use bytes::Bytes;
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{DeserializeOwned, IgnoredAny},
    ser::SerializeMap,
};
use serde_json::{Value, value::RawValue};
use weir_crds::Id;

use super::addressing;
use crate::{
    delivery::{Consumer, Delivery},
    runtime::{
        message::{CONTENT_TYPE, Header, Message, Place, rfc3339},
        properties::Property,
    },
};

/// A message as a client writes it. A misspelt field is refused, since the message would otherwise
/// become a tombstone.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a message, which is an object")]
pub(super) struct Incoming<'a> {
    key: Option<String>,
    key_base64: Option<String>,
    // Parsed one message at a time, so that a batch's headers can be counted as they arrive.
    #[serde(borrow)]
    headers: Option<&'a RawValue>,
    #[serde(borrow)]
    headers_base64: Option<&'a RawValue>,
    #[serde(default, borrow, deserialize_with = "even_null")]
    json: Option<&'a RawValue>,
    text: Option<String>,
    base64: Option<String>,
    #[serde(borrow)]
    properties: Option<&'a RawValue>,
    #[serde(borrow)]
    partition: Option<&'a RawValue>,
    #[serde(borrow)]
    create_time: Option<&'a RawValue>,
    routing_key: Option<String>,
    broker_topic: Option<String>,
    retain: Option<bool>,
    // The extra fields of a consumed message, accepted so that it can be republished unchanged.
    #[serde(rename = "id")]
    _id: Option<IgnoredAny>,
    #[serde(rename = "receipt")]
    _receipt: Option<IgnoredAny>,
    #[serde(rename = "timestamp")]
    _timestamp: Option<IgnoredAny>,
    #[serde(rename = "deliveryCount")]
    _delivery_count: Option<IgnoredAny>,
    #[serde(rename = "metadata")]
    _metadata: Option<IgnoredAny>,
}

fn even_null<'de, D: Deserializer<'de>>(from: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(from).map(Some)
}

fn fields<V: DeserializeOwned>(
    name: &str,
    object: Option<&RawValue>,
) -> Result<BTreeMap<String, V>, String> {
    let Some(object) = object else { return Ok(BTreeMap::new()) };
    crate::runtime::json::parse(object.get().as_bytes())
        .map_err(|error| format!("in {name}: {error}"))
}

impl Incoming<'_> {
    /// `source` is the text that this was read from. A JSON body stays a slice of it.
    pub(super) fn into_message(self, source: &Bytes) -> Result<Message, String> {
        let decode = |field: &str, text: &str| {
            STANDARD
                .decode(text)
                .map(Bytes::from)
                .map_err(|e| format!("{field} is not base64: {e}"))
        };
        let key = match (self.key, self.key_base64) {
            (None, None) => None,
            (Some(key), None) => Some(key.into()),
            (None, Some(key)) => Some(decode("keyBase64", &key)?),
            (Some(_), Some(_)) => return Err("give only one of key and keyBase64".into()),
        };
        let body = match (self.json, self.text, self.base64) {
            (None, None, None) => None,
            (Some(json), None, None) => Some(source.slice_ref(json.get().as_bytes())),
            (None, Some(text), None) => Some(text.into()),
            (None, None, Some(text)) => Some(decode("base64", &text)?),
            _ => return Err("give only one of json, text and base64".into()),
        };
        let headers = fields::<Option<String>>("headers", self.headers)?.into_iter();
        let headers =
            headers.map(|(name, v)| Header { name: name.into(), value: v.map(Bytes::from) });
        let mut message = Message { key, headers: headers.collect(), body, address: None };
        for (name, value) in fields::<String>("headersBase64", self.headers_base64)? {
            let value = decode(&format!("the header {name:?}"), &value)?;
            message.headers.push(Header::new(name, value));
        }
        if message.headers.iter().any(|header| header.name.is_empty() || header.name.contains('\0'))
        {
            return Err("a header's name is empty or holds a NUL; rename it".into());
        }
        addressing::read_properties(fields("properties", self.properties)?, &mut message)?;
        let address = [
            self.partition.map(|number| addressing::integer_text(number.get())),
            self.create_time.map(|time| {
                serde_json::from_str(time.get())
                    .unwrap_or_else(|_| addressing::integer_text(time.get()))
            }),
            self.routing_key,
            self.broker_topic,
            self.retain.map(|flag| flag.to_string()),
        ];
        addressing::read_fields(address, &mut message)?;
        if self.json.is_some() && message.header(CONTENT_TYPE).is_none() {
            message.headers.push(Header::new(CONTENT_TYPE, "application/json"));
        }
        Ok(message)
    }
}

/// Serializes through `Display`, without allocating a `String`.
struct Text<T>(T);

impl<T: std::fmt::Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&self.0)
    }
}

fn base64(bytes: &[u8]) -> impl Serialize {
    Text(Base64Display::new(bytes, &STANDARD))
}

/// The location of a published message.
#[derive(Serialize)]
pub(super) struct Stored<'a> {
    id: Text<&'a Place>,
    metadata: Metadata<'a>,
}

#[derive(Serialize)]
struct Metadata<'a> {
    topic: &'a str,
    #[serde(flatten)]
    place: &'a Place,
}

impl<'a> Stored<'a> {
    pub(super) fn new(topic: &'a str, place: &'a Place) -> Self {
        Self { id: Text(place), metadata: Metadata { topic, place } }
    }
}

/// A topic as a Subscription names it.
pub(super) fn topic_name<'a>(topic: &'a Id, subscription: &Id) -> Cow<'a, str> {
    if topic.namespace == subscription.namespace {
        topic.name.as_str().into()
    } else {
        topic.to_string().into()
    }
}

/// The form that bodies are shown in.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Bodies {
    /// The most readable form that fits each body.
    #[default]
    Auto,
    /// Byte for byte.
    Base64,
}

/// How one client sees the messages of one topic.
pub(super) struct View {
    pub(super) topic: String,
    bodies: Bodies,
}

impl View {
    pub(super) fn new(consumer: &Consumer, bodies: Bodies) -> Self {
        Self { topic: topic_name(&consumer.topic, &consumer.subscription).into_owned(), bodies }
    }

    pub(super) fn show<'a>(&'a self, delivery: &'a Delivery) -> Outgoing<'a> {
        Outgoing { view: self, delivery }
    }
}

/// A message as a client reads it. Any record can be written so.
pub(super) struct Outgoing<'a> {
    view: &'a View,
    delivery: &'a Delivery,
}

impl Serialize for Outgoing<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Delivery { record, count, receipt, .. } = self.delivery;
        let message = &record.message;
        let mut map = to.serialize_map(None)?;
        map.serialize_entry("id", &Text(&record.place))?;
        if let Some(key) = &message.key {
            match str::from_utf8(key) {
                Ok(key) => map.serialize_entry("key", key)?,
                Err(_) => map.serialize_entry("keyBase64", &base64(key))?,
            }
        }
        write_headers(&mut map, &message.headers)?;
        if let Some(body) = &message.body {
            let text = str::from_utf8(body).ok().filter(|_| self.view.bodies == Bodies::Auto);
            let json = text.filter(|_| message.claims_json());
            match (json.and_then(|json| serde_json::from_str::<&RawValue>(json).ok()), text) {
                (Some(json), _) => map.serialize_entry("json", json)?,
                (None, Some(text)) => map.serialize_entry("text", text)?,
                (None, None) => map.serialize_entry("base64", &base64(body))?,
            }
        }
        if let Some(receipt) = receipt {
            map.serialize_entry("receipt", receipt)?;
        }
        map.serialize_entry("timestamp", &Text(rfc3339(record.timestamp)))?;
        map.serialize_entry("deliveryCount", count)?;
        map.serialize_entry(
            "metadata",
            &Metadata { topic: &self.view.topic, place: &record.place },
        )?;
        map.end()
    }
}

/// An object has each name once, so of a repeated header the last value is shown.
fn write_headers<M: SerializeMap>(map: &mut M, headers: &[Header]) -> Result<(), M::Error> {
    let (mut texts, mut binaries) = (BTreeMap::new(), BTreeMap::new());
    let mut properties = BTreeMap::new();
    for Header { name, value } in headers {
        if let Some((property, text)) = Property::in_header(name, value.as_ref()) {
            let number = text.parse::<u8>().ok().filter(|_| property == Property::Priority);
            properties.insert(property.field(), number.map_or_else(|| text.into(), Value::from));
        } else if let Ok(text) = value.as_deref().map(str::from_utf8).transpose() {
            binaries.remove(name);
            texts.insert(name, text);
        } else {
            texts.remove(name);
            binaries.insert(name, base64(value.as_deref().unwrap_or_default()));
        }
    }
    map.serialize_entry("headers", &texts)?;
    if !properties.is_empty() {
        map.serialize_entry("properties", &properties)?;
    }
    if binaries.is_empty() { Ok(()) } else { map.serialize_entry("headersBase64", &binaries) }
}
