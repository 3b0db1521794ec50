//! Converts messages to and from AMQP 0-9-1 properties and bodies.

use std::time::Duration;

use bytes::Bytes;
use lapin::{
    BasicProperties,
    message::Delivery,
    types::{AMQPValue, FieldTable, ShortString},
};
use serde_json::{Value, json};
use weir_crds::HumanDuration;

use crate::{
    broker::queue::{
        envelope::{AMQP_EVENT_PREFIXES, Binding, Envelope, Received},
        held_copy::HeldCopy,
    },
    runtime::{
        error::{ErrorKind, Result},
        message::{Message, Via, now_millis},
        properties::Property,
    },
};

/// These count returns to the queue, so they would contradict `deliveryCount`, and make a message
/// look like another when it comes again. RabbitMQ 4.3 adds the second.
const RETURN_COUNTS: [&str; 2] = ["x-delivery-count", "x-acquired-count"];
/// RabbitMQ closes a channel that names this reply address and does not consume from it.
const DIRECT_REPLY_TO: &str = "amq.rabbitmq.reply-to";
/// The head of a copy in a holding queue. One without it has its head in front of its body.
const HEAD: &str = "weir-held";
/// RabbitMQ closes the channel over a longer one.
const MAX_EXPIRATION: Duration = Duration::from_hours(3650 * 24);
const PERSISTENT: u8 = 2;
/// Upper bounds on the fixed fields of a header frame, and on each header's overhead.
const FRAME_OVERHEAD: usize = 512;
const HEADER_OVERHEAD: usize = 6;

/// `CC` and `BCC` would add routing keys of the sender's choice.
const BINDING: Binding = Binding {
    event_prefixes: AMQP_EVENT_PREFIXES,
    is_reserved: |name| matches!(name, "CC" | "BCC" | "x-death") || RETURN_COUNTS.contains(&name),
};

pub(super) struct Encoded {
    pub(super) id: String,
    pub(super) properties: BasicProperties,
    pub(super) body: Bytes,
    pub(super) routing_key: Option<String>,
}

/// Properties that exceed `frame_max` are refused here, since they would close the connection.
pub(super) fn encode(message: &Message, frame_max: usize) -> Result<Encoded> {
    let (id, mut envelope) = BINDING.encode(message);
    let (fields, field_bytes) = take_fields(&mut envelope);
    let Envelope { content_type, properties, body, .. } = envelope;
    let (mut headers, mut size) = (FieldTable::default(), FRAME_OVERHEAD + field_bytes);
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
    let mut properties = fields
        .with_delivery_mode(PERSISTENT)
        .with_message_id(id.as_str().into())
        .with_timestamp(now_millis().unsigned_abs() / 1000)
        .with_headers(headers);
    if let Some(content_type) = content_type {
        properties = properties.with_content_type(content_type.into());
    }
    Ok(Encoded { id, properties, body, routing_key: message.address().routing_key.clone() })
}

/// Moves the standard properties to AMQP's own fields. Also returns at most how many bytes they take.
fn take_fields(envelope: &mut Envelope) -> (BasicProperties, usize) {
    let (mut fields, mut bytes) = (BasicProperties::default(), 0);
    for property in Property::ALL {
        let fits: fn(&str) -> bool =
            if property == Property::ReplyTo { |to| to != DIRECT_REPLY_TO } else { |_| true };
        let Some(value) = envelope.take(property, fits) else { continue };
        bytes += value.len() + 2 * HEADER_OVERHEAD;
        fields = match property {
            Property::ContentEncoding => fields.with_content_encoding(value.into()),
            Property::CorrelationId => fields.with_correlation_id(value.into()),
            Property::ReplyTo => fields.with_reply_to(value.into()),
            Property::Type => fields.with_type(value.into()),
            Property::Priority => fields.with_priority(value.parse().unwrap_or_default()),
            Property::Expiration => {
                let time = value.parse().map(HumanDuration::get).unwrap_or_default();
                fields.with_expiration(time.min(MAX_EXPIRATION).as_millis().to_string().into())
            }
        };
    }
    (fields, bytes)
}

pub(super) fn decode(Delivery { routing_key, properties, data, .. }: Delivery) -> Received {
    let text = |field: &Option<ShortString>| field.as_ref().map(ToString::to_string);
    let headers = properties.headers().iter().flatten();
    let headers = headers.filter(|(name, _)| !RETURN_COUNTS.contains(&name.as_str()));
    let mut envelope = Envelope {
        id: text(properties.message_id()),
        content_type: text(properties.content_type()),
        properties: headers.map(|(name, value)| (name.to_string(), bytes_of(value))).collect(),
        body: data.into(),
    };
    let expiration = text(properties.expiration()).and_then(|millis| millis.parse().ok());
    let expiration = expiration.map(|millis| HumanDuration::from(Duration::from_millis(millis)));
    let fields = [
        (Property::ContentEncoding, text(properties.content_encoding())),
        (Property::CorrelationId, text(properties.correlation_id())),
        (Property::Expiration, expiration.map(String::from)),
        (Property::Priority, properties.priority().map(|number| number.to_string())),
        (Property::ReplyTo, text(properties.reply_to())),
        (Property::Type, text(properties.kind())),
    ];
    envelope.add_fields(fields.map(|(property, value)| (property, value.map(Bytes::from))));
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
