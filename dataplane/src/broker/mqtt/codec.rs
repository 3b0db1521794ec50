//! Converts messages to and from MQTT 5 PUBLISH packets.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{Publish, PublishProperties},
};
use weir_crds::{HumanDuration, config::sidecar::Destination};

use crate::{
    broker::queue::envelope::{Binding, Envelope, Received},
    runtime::{
        error::{ErrorKind, Result},
        message::{Message, Via, is_plain_character},
        properties::Property,
    },
};

const ID: &str = "weir-id";
/// Prefixes the name of a property whose value is in base64 because MQTT does not allow it as text.
const BASE64: &str = "weir-base64-";

const BINDING: Binding =
    Binding { event_prefixes: &[""], is_reserved: |name| name == ID || name.starts_with(BASE64) };

/// Also returns the message's id. Rejects anything that would make a broker disconnect.
pub(super) fn encode(message: &Message, to: &Destination) -> Result<(String, Publish)> {
    let (id, mut envelope) = BINDING.encode(message);
    let correlation_data = envelope.take(Property::CorrelationId, |_| true).map(Bytes::from);
    let is_topic = |to: &str| !to.is_empty() && is_allowed(to) && !to.contains(['+', '#']);
    let response_topic = envelope.take(Property::ReplyTo, is_topic);
    // It stays a user property too, since a broker passes on only the time that is left.
    let expiration = envelope.property(Property::Expiration).and_then(|time| time.parse().ok());
    let lifetime = expiration.into_iter().chain(to.settings.retention).min();
    let Envelope { content_type, properties, body, .. } = envelope;
    let mut user_properties = Vec::with_capacity(properties.len() + 1);
    for (name, value) in properties {
        if !is_allowed(&name) {
            let cause =
                format!("on MQTT a header's name must not contain a control character: {name:?}");
            return Err(ErrorKind::BadInput.because(cause));
        }
        let value = value.unwrap_or_default();
        let (name, value) = match str::from_utf8(&value) {
            Ok(text) if is_allowed(text) => (name, text.to_owned()),
            _ => (format!("{BASE64}{name}"), STANDARD.encode(value)),
        };
        if name.len().max(value.len()) > u16::MAX.into() {
            let cause = "on MQTT a key or a header has at most 65,535 bytes; shorten it";
            return Err(ErrorKind::TooLarge.because(cause));
        }
        user_properties.push((name, value));
    }
    user_properties.push((ID.to_owned(), id.clone()));
    let properties = PublishProperties {
        message_expiry_interval: lifetime.map(|time: HumanDuration| time.whole_seconds().max(1)),
        correlation_data,
        response_topic,
        content_type,
        user_properties,
        ..PublishProperties::default()
    };
    // The client sets the real packet id, but without one the size would count as two bytes less.
    let topic = message.address().broker_topic.as_ref().unwrap_or(&to.name);
    let publish = Publish::new(topic, QoS::AtLeastOnce, body, Some(properties));
    Ok((id, Publish { pkid: 1, retain: message.address().retain, ..publish }))
}

fn is_allowed(text: &str) -> bool {
    text.chars().all(is_plain_character)
}

pub(super) fn decode(publish: Publish) -> Received {
    let given = publish.properties.unwrap_or_default();
    // A slice would keep the whole of the socket's buffer alive, uncounted.
    let body = Bytes::copy_from_slice(&publish.payload);
    let mut envelope = Envelope { content_type: given.content_type, body, ..Envelope::default() };
    for (name, value) in given.user_properties {
        if name == ID {
            envelope.id = Some(value);
        } else if let Some(name) = name.strip_prefix(BASE64)
            && let Ok(bytes) = STANDARD.decode(&value)
        {
            envelope.properties.push((name.to_owned(), Some(bytes.into())));
        } else {
            envelope.properties.push((name, Some(value.into())));
        }
    }
    envelope.add_fields([
        (Property::CorrelationId, given.correlation_data.as_deref().map(Bytes::copy_from_slice)),
        (Property::ReplyTo, given.response_topic.map(Bytes::from)),
    ]);
    let topic = String::from_utf8_lossy(&publish.topic).into_owned();
    BINDING.decode(envelope, Via::BrokerTopic(topic), None)
}
