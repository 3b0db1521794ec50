//! The standard properties of a message, such as its correlation id.
//!
//! Within Weir each is a header with a reserved name, so it passes through retries, dead letters and
//! every broker. A broker that has a field for one uses that in place of the header.

use bytes::Bytes;
use weir_crds::HumanDuration;

/// The longest value, which is that of an AMQP short string.
const MAX_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Property {
    ContentEncoding,
    CorrelationId,
    Expiration,
    Priority,
    ReplyTo,
    Type,
}

impl Property {
    pub(crate) const ALL: [Self; 6] = [
        Self::ContentEncoding,
        Self::CorrelationId,
        Self::Expiration,
        Self::Priority,
        Self::ReplyTo,
        Self::Type,
    ];

    /// The name of its header, in a message and over HTTP. Brokers store it.
    pub(crate) const fn header(self) -> &'static str {
        match self {
            Self::ContentEncoding => "weir-content-encoding",
            Self::CorrelationId => "weir-correlation-id",
            Self::Expiration => "weir-expiration",
            Self::Priority => "weir-priority",
            Self::ReplyTo => "weir-reply-to",
            Self::Type => "weir-type",
        }
    }

    /// Its name in JSON.
    pub(crate) const fn field(self) -> &'static str {
        match self {
            Self::ContentEncoding => "contentEncoding",
            Self::CorrelationId => "correlationId",
            Self::Expiration => "expiration",
            Self::Priority => "priority",
            Self::ReplyTo => "replyTo",
            Self::Type => "type",
        }
    }

    pub(crate) fn of_header(name: &str) -> Option<Self> {
        name.starts_with("weir-").then(|| Self::ALL.into_iter().find(|it| it.header() == name))?
    }

    /// The property that a header is, with its value. A header with an invalid value is none.
    pub(crate) fn in_header<'a>(name: &str, value: Option<&'a Bytes>) -> Option<(Self, &'a str)> {
        let property = Self::of_header(name)?;
        Some((property, property.check(value?).ok()?))
    }

    /// Returns `value` as text if it is valid, and otherwise what a valid one is.
    pub(crate) fn check(self, value: &[u8]) -> Result<&str, &'static str> {
        let text = str::from_utf8(value).ok().filter(|text| text.len() <= MAX_BYTES);
        match self {
            Self::Priority => {
                text.filter(|text| text.parse::<u8>().is_ok()).ok_or("a number from 0 to 255")
            }
            Self::Expiration => text
                .filter(|text| text.parse::<HumanDuration>().is_ok())
                .ok_or("a duration, such as 30s"),
            _ => text.ok_or("text of at most 255 bytes"),
        }
    }
}
