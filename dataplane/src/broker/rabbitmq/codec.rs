//! Converts messages to and from AMQP 0-9-1 properties and bodies.

use bytes::Bytes;
use lapin::{
    BasicProperties,
    message::Delivery,
    types::{AMQPValue, FieldTable, ShortString},
};
use serde_json::{Value, json};

use crate::{
    broker::queue::{
        envelope::{AMQP_EVENT_PREFIXES, Binding, Envelope, Received},
        held_copy::HeldCopy,
    },
    runtime::{
        error::{ErrorKind, Result},
        message::{Message, Via, now_millis},
    },
};

/// Counts every return to the queue, so it would contradict `deliveryCount`.
const DELIVERY_COUNT: &str = "x-delivery-count";
/// The head of a copy in a holding queue. One without it has its head in front of its body.
const HEAD: &str = "weir-held";
const PERSISTENT: u8 = 2;
/// Upper bounds on the fixed fields of a header frame, and on each header's overhead.
const FRAME_OVERHEAD: usize = 512;
const HEADER_OVERHEAD: usize = 6;

/// `CC` and `BCC` would add routing keys of the sender's choice.
const BINDING: Binding = Binding {
    event_prefixes: AMQP_EVENT_PREFIXES,
    is_reserved: |name| matches!(name, "CC" | "BCC" | "x-death" | DELIVERY_COUNT),
};

pub(super) struct Encoded {
    pub(super) id: String,
    pub(super) properties: BasicProperties,
    pub(super) body: Bytes,
    pub(super) routing_key: Option<std::sync::Arc<str>>,
}

/// Properties that exceed `frame_max` are refused here, since they would close the connection.
pub(super) fn encode(message: &Message, frame_max: usize) -> Result<Encoded> {
    let (id, Envelope { content_type, properties, body, .. }) = BINDING.encode(message);
    let (mut headers, mut size) = (FieldTable::default(), FRAME_OVERHEAD);
    for (name, value) in properties {
        size += HEADER_OVERHEAD + name.len() + value.as_ref().map_or(0, Bytes::len);
        let name = ShortString::try_new(name).map_err(|_| {
            ErrorKind::BadInput.because("on RabbitMQ a header's name has at most 255 bytes")
        })?;
        let value = value.map_or(AMQPValue::Void, |bytes| match str::from_utf8(&bytes) {
            Ok(text) => AMQPValue::LongString(text.into()),
            Err(_) => AMQPValue::ByteArray(bytes.as_ref().into()),
        });
        headers.insert(name, value);
    }
    if size > frame_max {
        return Err(ErrorKind::TooLarge.because(format!(
            "the key and headers must fit RabbitMQ's frame of {frame_max} bytes; shorten them"
        )));
    }
    let mut properties = BasicProperties::default()
        .with_delivery_mode(PERSISTENT)
        .with_message_id(id.as_str().into())
        .with_timestamp(now_millis().unsigned_abs() / 1000)
        .with_headers(headers);
    if let Some(content_type) = content_type {
        properties = properties.with_content_type(content_type.into());
    }
    Ok(Encoded { id, properties, body, routing_key: message.routing_key.clone() })
}

pub(super) fn decode(Delivery { routing_key, properties, data, .. }: Delivery) -> Received {
    let text = |field: &Option<ShortString>| field.as_ref().map(ToString::to_string);
    let headers = properties.headers().iter().flatten();
    let headers = headers.filter(|(name, _)| name.as_str() != DELIVERY_COUNT);
    let fields = [
        ("content-encoding", properties.content_encoding()),
        ("correlation-id", properties.correlation_id()),
        ("reply-to", properties.reply_to()),
    ];
    let fields = fields.map(|(name, field)| Some((name.to_owned(), Some(text(field)?.into()))));
    let envelope = Envelope {
        id: text(properties.message_id()),
        content_type: text(properties.content_type()),
        properties: (fields.into_iter().flatten())
            .chain(headers.map(|(name, value)| (name.to_string(), bytes_of(value))))
            .collect(),
        body: data.into(),
    };
    let sent = properties.timestamp().and_then(|at| i64::from(u32::try_from(at).ok()?).into());
    BINDING.decode(envelope, Via::RoutingKey(routing_key.into()), sent.map(|at: i64| at * 1000))
}

/// The head is a header where it fits, since `max_message_size` counts only the body.
pub(super) fn encode_copy(held: HeldCopy, frame_max: usize) -> Encoded {
    let (id, mut headers) = (fastrand::u64(..).to_string(), FieldTable::default());
    let body = if held.head.len() + FRAME_OVERHEAD <= frame_max {
        headers.insert(HEAD.into(), AMQPValue::ByteArray(held.head.as_ref().into()));
        held.body
    } else {
        held.joined().into()
    };
    let properties = BasicProperties::default()
        .with_delivery_mode(PERSISTENT)
        .with_message_id(id.as_str().into())
        .with_headers(headers);
    Encoded { id, properties, body, routing_key: None }
}

pub(super) fn decode_copy(Delivery { properties, data, .. }: Delivery) -> HeldCopy {
    let head = properties.headers().as_ref().and_then(|headers| headers.inner().get(HEAD));
    match head.and_then(bytes_of) {
        Some(head) => HeldCopy { head, body: data.into() },
        None => HeldCopy::from_joined(data.into()),
    }
}

fn bytes_of(value: &AMQPValue) -> Option<Bytes> {
    Some(match value {
        AMQPValue::Void => return None,
        AMQPValue::LongString(text) => Bytes::copy_from_slice(text.as_bytes()),
        AMQPValue::ShortString(text) => text.to_string().into(),
        AMQPValue::ByteArray(bytes) => Bytes::copy_from_slice(bytes.as_slice()),
        other => json_of(other).to_string().into(),
    })
}

/// lapin's parser limits how deep values nest.
fn json_of(value: &AMQPValue) -> Value {
    match value {
        AMQPValue::Void => Value::Null,
        AMQPValue::Boolean(value) => json!(value),
        AMQPValue::ShortShortInt(number) => json!(number),
        AMQPValue::ShortShortUInt(number) => json!(number),
        AMQPValue::ShortInt(number) => json!(number),
        AMQPValue::ShortUInt(number) => json!(number),
        AMQPValue::LongInt(number) => json!(number),
        AMQPValue::LongUInt(number) => json!(number),
        AMQPValue::LongLongInt(number) => json!(number),
        AMQPValue::Timestamp(number) => json!(number),
        AMQPValue::Float(number) => json!(number),
        AMQPValue::Double(number) => json!(number),
        AMQPValue::DecimalValue(decimal) => {
            json!(f64::from(decimal.value) / 10_f64.powi(decimal.scale.into()))
        }
        AMQPValue::ShortString(text) => text.as_str().into(),
        AMQPValue::LongString(text) => String::from_utf8_lossy(text.as_bytes()).into(),
        AMQPValue::ByteArray(bytes) => bytes.as_slice().into(),
        AMQPValue::FieldArray(items) => items.into_iter().map(json_of).collect(),
        AMQPValue::FieldTable(table) => {
            table.into_iter().map(|(name, value)| (name.as_str(), json_of(value))).collect()
        }
    }
}
