//! Maps a message to a body, a content type and named properties, which every queue protocol can
//! carry.
//!
//! Headers keep their names, so that any client can read them. A name that would be misread when
//! decoding gets the prefix [`ESCAPED`].

use bytes::Bytes;
use uuid::Uuid;

use crate::{
    broker::MessageIdentity,
    runtime::{
        message::{CONTENT_TYPE, Header, Message, Place, Record, Via, now_millis},
        properties::Property,
    },
};

const KEY: &str = "weir-key";
/// Distinguishes a tombstone from an empty body.
const TOMBSTONE: &str = "weir-tombstone";
const ESCAPED: &str = "weir-header-";
/// The longest content type that every protocol has a field for.
const MAX_CONTENT_TYPE: usize = 255;

/// One protocol's naming rules for properties.
pub(in crate::broker) struct Binding {
    /// What its CloudEvents binding puts before an attribute. The first is the one written.
    pub(in crate::broker) event_prefixes: &'static [&'static str],
    /// Whether the broker, or Weir's use of it, gives this property a meaning of its own.
    pub(in crate::broker) is_reserved: fn(&str) -> bool,
}

/// The prefixes of CloudEvents over AMQP, which are used for version 0-9-1 too.
pub(in crate::broker) const AMQP_EVENT_PREFIXES: &[&str] = &["cloudEvents_", "cloudEvents:"];

/// A message in the form that the protocols share.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::broker) struct Envelope {
    /// `None` in the message of a client that sets none.
    pub(in crate::broker) id: Option<String>,
    pub(in crate::broker) content_type: Option<String>,
    pub(in crate::broker) properties: Vec<(String, Option<Bytes>)>,
    pub(in crate::broker) body: Bytes,
}

impl Envelope {
    /// The value of `property`, if it has a valid one.
    pub(in crate::broker) fn property(&self, property: Property) -> Option<&str> {
        let (_, value) = self.properties.iter().rfind(|(name, _)| name == property.header())?;
        property.check(value.as_deref()?).ok()
    }

    /// Removes `property` for the protocol's own field, if it has a value that `fits` there.
    pub(in crate::broker) fn take(
        &mut self,
        property: Property,
        fits: fn(&str) -> bool,
    ) -> Option<String> {
        let value = self.property(property).filter(|value| fits(value))?.to_owned();
        self.properties.retain(|(name, _)| name != property.header());
        Some(value)
    }

    /// Adds the values of the protocol's own `fields`, once the other properties are there.
    pub(in crate::broker) fn add_fields<const N: usize>(
        &mut self,
        fields: [(Property, Option<Bytes>); N],
    ) {
        for (property, value) in fields {
            // Consumers also find these three as plain headers.
            let plain = match property {
                Property::ContentEncoding => Some("content-encoding"),
                Property::CorrelationId => Some("correlation-id"),
                Property::ReplyTo => Some("reply-to"),
                Property::Expiration | Property::Priority | Property::Type => None,
            };
            let is_valid = value.as_ref().is_some_and(|value| property.check(value).is_ok());
            for name in plain.into_iter().chain(is_valid.then_some(property.header())) {
                if value.is_some() && self.properties.iter().all(|(other, _)| other != name) {
                    self.properties.push((name.to_owned(), value.clone()));
                }
            }
        }
    }

    /// A hash of the whole envelope, since other clients may set no id, or the same one twice.
    fn identity(&self, (Via::RoutingKey(via) | Via::BrokerTopic(via)): &Via) -> MessageIdentity {
        let texts = [self.id.as_ref(), self.content_type.as_ref(), Some(via)];
        let properties = self.properties.iter();
        let properties =
            properties.flat_map(|(name, value)| [Some(name.as_bytes()), value.as_deref()]);
        let mut hasher = blake3::Hasher::new();
        for part in texts.map(|text| text.map(String::as_bytes)).into_iter().chain(properties) {
            hasher.update(&part.map_or(usize::MAX, <[u8]>::len).to_le_bytes());
            hasher.update(part.unwrap_or_default());
        }
        let hash = hasher.update(&self.body).finalize();
        MessageIdentity(u128::from_le_bytes(
            hash.as_bytes().first_chunk().copied().unwrap_or_default(),
        ))
    }
}

/// A decoded incoming message.
pub(in crate::broker) struct Received {
    pub(super) record: Record,
    pub(super) identity: MessageIdentity,
}

/// A version 7 UUID, which also encodes the time of publishing.
fn new_id() -> String {
    let random = fastrand::u128(..).to_be_bytes();
    let random = random.first_chunk().unwrap_or(&[0; 10]);
    let id = uuid::Builder::from_unix_timestamp_millis(now_millis().unsigned_abs(), random);
    id.into_uuid().to_string()
}

fn time_of(id: &str) -> Option<i64> {
    let id = Uuid::try_parse(id).ok().filter(|id| id.get_version_num() == 7)?;
    (id.as_u128() >> 80).try_into().ok()
}

impl Binding {
    /// Encodes `message` under a new id, which is also returned.
    pub(in crate::broker) fn encode(&self, message: &Message) -> (String, Envelope) {
        let id = new_id();
        let body = message.body.clone().unwrap_or_default();
        let mut envelope = Envelope { id: Some(id.clone()), body, ..Envelope::default() };
        let is_event = message.headers.iter().any(|header| header.name == "ce-specversion");
        let prefix = self.event_prefixes.first().unwrap_or(&"");
        for Header { name, value } in &message.headers {
            let attribute = name.strip_prefix("ce-").filter(|name| is_event && is_attribute(name));
            let name = if let Some(attribute) = attribute {
                format!("{prefix}{attribute}")
            } else if name.eq_ignore_ascii_case(CONTENT_TYPE)
                && let Some(content_type) = value.as_deref().and_then(as_content_type)
            {
                envelope.content_type = Some(content_type);
                continue;
            } else if self.would_be_misread(name, is_event) {
                format!("{ESCAPED}{name}")
            } else {
                name.to_string()
            };
            envelope.properties.push((name, value.clone()));
        }
        if let Some(key) = &message.key {
            envelope.properties.push((KEY.to_owned(), Some(key.clone())));
        }
        if message.body.is_none() {
            envelope.properties.push((TOMBSTONE.to_owned(), Some("true".into())));
        }
        (id, envelope)
    }

    /// Decodes a message from any client. `sent` is the protocol's own timestamp, if it has one.
    pub(in crate::broker) fn decode(
        &self,
        envelope: Envelope,
        via: Via,
        sent: Option<i64>,
    ) -> Received {
        let identity = envelope.identity(&via);
        let Envelope { id, content_type, properties, body } = envelope;
        let id = id.filter(|id| !id.is_empty());
        let is_event =
            properties.iter().any(|(name, _)| self.attribute(name) == Some("specversion"));
        let headers = content_type.map(|value| Header::new(CONTENT_TYPE, value)).into_iter();
        let mut message =
            Message { key: None, headers: headers.collect(), body: Some(body), address: None };
        for (name, value) in properties {
            if name == KEY {
                message.key = value;
            } else if name == TOMBSTONE {
                message.body.take_if(|body| body.is_empty());
            } else if let Some(attribute) = self.attribute(&name).filter(|_| is_event) {
                message.headers.push(Header { name: format!("ce-{attribute}").into(), value });
            } else {
                let name = name.strip_prefix(ESCAPED).unwrap_or(&name).to_owned();
                message.headers.push(Header { name: name.into(), value });
            }
        }
        let timestamp = id.as_deref().and_then(time_of).or(sent).unwrap_or_else(now_millis);
        // A new id rather than a hash, so that two equal messages do not look like a redelivery.
        let place = Place::Queue { id: id.unwrap_or_else(new_id), via };
        Received { record: Record::new(message, place, timestamp), identity }
    }

    fn attribute<'a>(&self, property: &'a str) -> Option<&'a str> {
        let mut unprefixed = self.event_prefixes.iter().filter_map(|p| property.strip_prefix(p));
        unprefixed.find(|name| is_attribute(name))
    }

    fn would_be_misread(&self, name: &str, is_event: bool) -> bool {
        matches!(name, KEY | TOMBSTONE)
            || name.starts_with(ESCAPED)
            || (self.is_reserved)(name)
            || self.attribute(name).is_some_and(|name| is_event || name == "specversion")
    }
}

fn is_attribute(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit())
}

fn as_content_type(value: &[u8]) -> Option<String> {
    let is_plain = value.iter().all(|c| c.is_ascii_graphic() || *c == b' ');
    (is_plain && (1..=MAX_CONTENT_TYPE).contains(&value.len()))
        .then(|| String::from_utf8_lossy(value).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    const BARE: Binding = Binding { event_prefixes: &[""], is_reserved: |name| name == "CC" };
    const AMQP: Binding = Binding { event_prefixes: AMQP_EVENT_PREFIXES, ..BARE };

    fn with_headers(names: &[&'static str]) -> Message {
        let headers = names.iter().map(|name| Header::new(*name, "v")).collect();
        Message { key: Some("k".into()), headers, ..Message::default() }
    }

    fn names(binding: &Binding, message: &Message) -> Vec<String> {
        binding.encode(message).1.properties.into_iter().map(|(name, _)| name).collect()
    }

    #[test]
    fn every_header_survives_the_round_trip() {
        let hostile =
            ["weir-key", "weir-tombstone", "weir-header-a", "CC", "specversion", "trace", "ce-X"];
        for binding in [BARE, AMQP] {
            for first in ["ce-specversion", "ce-id", "cloudEvents_specversion"] {
                let message = with_headers(&[&[first], &hostile[..]].concat());
                let (id, envelope) = binding.encode(&message);
                let record = binding.decode(envelope, Via::RoutingKey(String::new()), None).record;
                assert_eq!((record.place.to_string(), record.message), (id, message));
            }
        }
    }

    #[test]
    fn an_event_follows_the_binding() {
        let event = with_headers(&["ce-specversion", "ce-type", "trace"]);
        assert_eq!(names(&BARE, &event)[..3], ["specversion", "type", "weir-header-trace"]);
        assert_eq!(names(&AMQP, &event)[1..3], ["cloudEvents_type", "trace"]);
    }

    #[test]
    fn an_id_contains_its_timestamp() {
        let (before, id, after) = (now_millis(), new_id(), now_millis());
        assert!((before..=after).contains(&time_of(&id).unwrap()));
        assert_eq!(time_of("order-7"), None);
    }
}
