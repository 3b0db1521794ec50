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
        message::{Message, Via},
    },
};

const ID: &str = "weir-id";
/// Prefixes the name of a property whose value is in base64 because MQTT does not allow it as text.
const BASE64: &str = "weir-base64-";

const BINDING: Binding =
    Binding { event_prefixes: &[""], is_reserved: |name| name == ID || name.starts_with(BASE64) };

/// Also returns the message's id. Rejects anything that would make a broker disconnect.
pub(super) fn encode(message: &Message, to: &Destination) -> Result<(String, Publish)> {
    let (id, Envelope { content_type, properties, body, .. }) = BINDING.encode(message);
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
        message_expiry_interval: to.settings.retention.map(HumanDuration::whole_seconds),
        content_type,
        user_properties,
        ..PublishProperties::default()
    };
    // The client sets the real packet id, but without one the size would count as two bytes less.
    let publish = Publish::new(&to.name, QoS::AtLeastOnce, body, Some(properties));
    Ok((id, Publish { pkid: 1, ..publish }))
}

/// Whether `text` is free of control characters and of Unicode's non-characters.
fn is_allowed(text: &str) -> bool {
    !text.contains(|c: char| {
        c.is_control() || matches!(c, '\u{fdd0}'..='\u{fdef}') || u32::from(c) & 0xfffe == 0xfffe
    })
}

pub(super) fn decode(publish: Publish) -> Received {
    let given = publish.properties.unwrap_or_default();
    // A slice would keep the whole of the socket's buffer alive, uncounted.
    let body = Bytes::copy_from_slice(&publish.payload);
    let mut envelope = Envelope { content_type: given.content_type, body, ..Envelope::default() };
    let correlation = given.correlation_data.as_deref().map(Bytes::copy_from_slice);
    for (name, value) in
        [("correlation-id", correlation), ("reply-to", given.response_topic.map(Bytes::from))]
    {
        envelope.properties.extend(value.map(|value| (name.to_owned(), Some(value))));
    }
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
    let topic = String::from_utf8_lossy(&publish.topic).into_owned();
    BINDING.decode(envelope, Via::BrokerTopic(topic), None)
}
