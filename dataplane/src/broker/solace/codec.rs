//! Converts messages to and from AMQP 1.0: one data section, with headers as application
//! properties.

use bytes::Bytes;
use fe2o3_amqp::types::{
    messaging::{
        self, AmqpValue, ApplicationProperties, Body, Data, Header, MessageId, Properties,
    },
    primitives::{Binary, SimpleValue, Symbol, Timestamp, Value},
};
use uuid::Uuid;

use crate::{
    broker::queue::{
        envelope::{AMQP_EVENT_PREFIXES, Binding, Envelope, Received},
        held_copy::HeldCopy,
    },
    runtime::{
        message::{Message, Via, now_millis},
        properties::Property,
    },
};

const BINDING: Binding = Binding { event_prefixes: AMQP_EVENT_PREFIXES, is_reserved: |_| false };

pub(super) const TOPIC_PREFIX: &str = "topic://";
pub(super) const QUEUE_PREFIX: &str = "queue://";
/// What the body of a marker starts with. That of a copy starts with its version.
const MARKER: &[u8] = b"\0marker";

pub(super) type Incoming = messaging::Message<Body<Value>>;
pub(super) type Outgoing = messaging::Message<Data>;

/// Returns the message's id too.
pub(super) fn encode(message: &Message, topic: &str, durable: bool) -> (String, Outgoing) {
    let (id, mut envelope) = BINDING.encode(message);
    let content_encoding = envelope.take(Property::ContentEncoding, str::is_ascii).map(Symbol::new);
    let correlation_id = envelope.take(Property::CorrelationId, |_| true).map(MessageId::String);
    let reply_to = envelope.take(Property::ReplyTo, |_| true);
    let Envelope { content_type, properties, body, .. } = envelope;
    let properties = properties.into_iter().map(|(name, value)| {
        let value =
            value.map_or(SimpleValue::Null, |bytes| match String::from_utf8(bytes.into()) {
                Ok(text) => SimpleValue::String(text),
                Err(error) => SimpleValue::Binary(error.into_bytes().into()),
            });
        (name, value)
    });
    let message = Outgoing {
        header: Some(Header { durable, ..Header::default() }),
        delivery_annotations: None,
        message_annotations: None,
        properties: Some(Properties {
            message_id: Some(MessageId::String(id.clone())),
            to: Some(format!("{TOPIC_PREFIX}{topic}")),
            content_type: content_type.map(Symbol::new),
            content_encoding,
            correlation_id,
            reply_to,
            creation_time: Some(Timestamp::from_milliseconds(now_millis())),
            ..Properties::default()
        }),
        application_properties: Some(ApplicationProperties(properties.collect())),
        body: Data(Binary::from(Vec::from(body))),
        footer: None,
    };
    (id, message)
}

/// `topic` is the default for a message with no `to` address.
pub(super) fn decode(message: Incoming, topic: &str) -> Received {
    let given = message.properties.unwrap_or_default();
    let properties = message.application_properties.into_iter().flat_map(|all| all.0);
    let mut envelope = Envelope {
        id: given.message_id.map(text_of),
        content_type: given.content_type.map(|symbol| symbol.0),
        properties: properties.map(|(name, value)| (name, bytes_of(value.into()))).collect(),
        body: body_of(message.body),
    };
    envelope.add_fields([
        (Property::ContentEncoding, given.content_encoding.map(|symbol| symbol.0.into())),
        (Property::CorrelationId, given.correlation_id.map(|id| text_of(id).into())),
        (Property::ReplyTo, given.reply_to.map(Bytes::from)),
    ]);
    let topic = given.to.as_deref().map_or(topic, |to| to.strip_prefix(TOPIC_PREFIX).unwrap_or(to));
    let sent = given.creation_time.map(|time| time.milliseconds());
    BINDING.decode(envelope, Via::BrokerTopic(topic.to_owned()), sent)
}

/// A message in a holding queue.
pub(super) enum Entry {
    Copy(HeldCopy),
    /// When its writer receives it, all earlier entries have been received.
    Marker(u64),
}

pub(super) fn encode_entry(entry: &Entry, queue: &str) -> Outgoing {
    let body = match entry {
        Entry::Copy(held) => held.joined(),
        Entry::Marker(number) => [MARKER, &number.to_be_bytes()].concat(),
    };
    let to = Some(format!("{QUEUE_PREFIX}{queue}"));
    Outgoing {
        header: Some(Header { durable: true, ..Header::default() }),
        delivery_annotations: None,
        message_annotations: None,
        properties: Some(Properties { to, ..Properties::default() }),
        application_properties: None,
        body: Data(Binary::from(body)),
        footer: None,
    }
}

pub(super) fn decode_entry(message: Incoming) -> Entry {
    let body = body_of(message.body);
    match body.strip_prefix(MARKER).and_then(|number| number.try_into().ok()) {
        Some(number) => Entry::Marker(u64::from_be_bytes(number)),
        None => Entry::Copy(HeldCopy::from_joined(body)),
    }
}

fn body_of(body: Body<Value>) -> Bytes {
    match body {
        Body::Data(sections) => {
            sections.into_iter().map(|data| data.0.into_vec()).collect::<Vec<_>>().concat().into()
        }
        Body::Value(AmqpValue(value)) => bytes_of(value).unwrap_or_default(),
        Body::Sequence(sections) => {
            let items = sections.into_iter().flat_map(|section| section.0).collect();
            bytes_of(Value::List(items)).unwrap_or_default()
        }
        Body::Empty => Bytes::new(),
    }
}

fn text_of(id: MessageId) -> String {
    match id {
        MessageId::String(text) => text,
        MessageId::Ulong(number) => number.to_string(),
        MessageId::Uuid(id) => Uuid::from_bytes(id.into_inner()).to_string(),
        MessageId::Binary(bytes) => {
            base64::Engine::encode(&base64::engine::general_purpose::STANDARD, bytes)
        }
    }
}

/// Text and bytes as they are, and anything else as JSON where it has such a form.
fn bytes_of(value: Value) -> Option<Bytes> {
    Some(match value {
        Value::Null => return None,
        Value::String(text) => text.into(),
        Value::Symbol(symbol) => symbol.0.into(),
        Value::Binary(bytes) => bytes.into_vec().into(),
        other => serde_json::to_string(&other).unwrap_or_else(|_| format!("{other:?}")).into(),
    })
}
