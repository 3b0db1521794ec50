//! The message types that all layers share.

use std::fmt;

use bytes::Bytes;
use serde::Serialize;

use super::{
    address::{Address, PublishOption},
    properties::Property,
};

/// The header that holds a body's media type.
pub(crate) const CONTENT_TYPE: &str = "content-type";

/// What a producer sent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) key: Option<Bytes>,
    /// In the order sent. A name may repeat.
    pub(crate) headers: Vec<Header>,
    /// `None` in a tombstone.
    pub(crate) body: Option<Bytes>,
    /// Boxed, since few messages have one.
    pub(crate) address: Option<Box<Address>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) name: std::borrow::Cow<'static, str>,
    /// Kafka distinguishes a null value from an empty one.
    pub(crate) value: Option<Bytes>,
}

impl Header {
    pub(crate) fn new(
        name: impl Into<std::borrow::Cow<'static, str>>,
        value: impl Into<Bytes>,
    ) -> Self {
        Self { name: name.into(), value: Some(value.into()) }
    }
}

impl Message {
    /// The last value of the header `name`, ignoring case.
    pub(crate) fn header(&self, name: &str) -> Option<&Bytes> {
        self.headers.iter().rfind(|header| header.name.eq_ignore_ascii_case(name))?.value.as_ref()
    }

    pub(crate) fn address(&self) -> &Address {
        self.address.as_deref().unwrap_or(Address::NONE)
    }

    pub(crate) fn address_mut(&mut self) -> &mut Address {
        self.address.get_or_insert_default()
    }

    pub(crate) fn asks_for(&self, option: PublishOption) -> bool {
        let has = |property: Property| self.headers.iter().any(|it| it.name == property.header());
        match option {
            PublishOption::Partition => self.address().partition.is_some(),
            PublishOption::CreateTime => self.address().create_time.is_some(),
            PublishOption::RoutingKey => self.address().routing_key.is_some(),
            PublishOption::BrokerTopic => self.address().broker_topic.is_some(),
            PublishOption::Retain => self.address().retain,
            PublishOption::Priority => has(Property::Priority),
            PublishOption::Expiration => has(Property::Expiration),
        }
    }

    /// Replaces any earlier value. The error says what a valid value is.
    pub(crate) fn set_property(
        &mut self,
        property: Property,
        value: &[u8],
    ) -> Result<(), &'static str> {
        let value = property.check(value)?.to_owned();
        self.remove_property(property);
        self.headers.push(Header::new(property.header(), value));
        Ok(())
    }

    pub(crate) fn remove_property(&mut self, property: Property) {
        self.headers.retain(|header| header.name != property.header());
    }

    /// Whether the content type says JSON.
    pub(crate) fn claims_json(&self) -> bool {
        self.header(CONTENT_TYPE).is_some_and(|value| is_json(value))
    }

    /// The bytes that count against limits.
    pub(crate) fn size(&self) -> usize {
        let length = |bytes: &Option<Bytes>| bytes.as_ref().map_or(0, Bytes::len);
        let headers = self.headers.iter().map(|header| header.name.len() + length(&header.value));
        length(&self.key) + length(&self.body) + headers.sum::<usize>()
    }
}

/// Whether `c` is neither a control character nor one of Unicode's non-characters, which MQTT forbids.
pub(crate) fn is_plain_character(c: char) -> bool {
    !(c.is_control() || matches!(c, '\u{fdd0}'..='\u{fdef}') || u32::from(c) & 0xfffe == 0xfffe)
}

/// A content type without its parameters.
pub(crate) fn media_type(content_type: &[u8]) -> &[u8] {
    content_type.split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii()
}

fn is_json(content_type: &[u8]) -> bool {
    let suffix = media_type(content_type).last_chunk::<5>();
    suffix.is_some_and(|s| s.eq_ignore_ascii_case(b"/json") || s.eq_ignore_ascii_case(b"+json"))
}

/// A message's location on its broker. It prints as the message's id, and serializes as its
/// metadata.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub(crate) enum Place {
    /// In a partitioned log.
    Log { partition: i32, offset: i64 },
    /// In queues, where only the id that it carries identifies it.
    Queue {
        #[serde(skip)]
        id: String,
        #[serde(flatten)]
        via: Via,
    },
}

/// How a message was routed to its queues.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Via {
    /// Its routing key on RabbitMQ.
    RoutingKey(String),
    /// Its whole topic on a broker with topic levels. It may be beneath the Topic's name.
    BrokerTopic(String),
}

impl Place {
    /// Its partition and offset, if it is in a log.
    pub(crate) fn in_log(&self) -> Option<(i32, i64)> {
        if let Self::Log { partition, offset } = self { Some((*partition, *offset)) } else { None }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log { partition, offset } => write!(f, "{partition}-{offset}"),
            Self::Queue { id, .. } => f.write_str(id),
        }
    }
}

/// A message as it was read from a broker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) message: Message,
    pub(crate) place: Place,
    /// When it was published, in milliseconds since the Unix epoch.
    pub(crate) timestamp: i64,
    /// The original message, if `message` was decoded or changed.
    stored: Option<Box<Message>>,
}

impl Record {
    pub(crate) fn new(message: Message, place: Place, timestamp: i64) -> Self {
        Self { message, place, timestamp, stored: None }
    }

    /// Makes `message` what clients see.
    pub(crate) fn show_as(&mut self, message: Message) {
        let before = std::mem::replace(&mut self.message, message);
        self.stored.get_or_insert_with(|| before.into());
    }

    /// Undoes [`Record::show_as`].
    pub(crate) fn show_as_stored(&mut self) {
        if let Some(stored) = self.stored.take() {
            self.message = *stored;
        }
    }

    /// The message as the broker holds it.
    pub(crate) fn stored(&self) -> &Message {
        self.stored.as_deref().unwrap_or(&self.message)
    }

    /// Its approximate size in memory.
    pub(crate) fn size(&self) -> usize {
        self.message.size() + self.stored.as_ref().map_or(0, |stored| stored.size())
    }
}

/// The current time in the unit of [`Record::timestamp`].
pub(crate) fn now_millis() -> i64 {
    let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_1970.as_millis().try_into().unwrap_or(i64::MAX)
}

/// A [`Record::timestamp`] as text.
pub(crate) fn rfc3339(millis: i64) -> impl fmt::Display {
    // A producer may claim any time, while RFC 3339 ends with the year 9999.
    const LAST: i64 = 253_402_300_799_999;
    let since_1970 = std::time::Duration::from_millis(millis.clamp(0, LAST).unsigned_abs());
    humantime::format_rfc3339_millis(std::time::UNIX_EPOCH + since_1970)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_is_told_in_any_spelling() {
        for json in ["application/json", "Application/JSON ; charset=utf-8", "application/ld+json"]
        {
            assert!(is_json(json.as_bytes()), "{json}");
        }
        for other in ["", "json", "text/plain; a=/json", "application/x-ndjson"] {
            assert!(!is_json(other.as_bytes()), "{other}");
        }
    }
}
