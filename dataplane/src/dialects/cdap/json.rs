//! CDAP's bodies in Avro's JSON encoding, where bytes are a string with one character per byte. A
//! union's value may also be unwrapped, and a nullable field may be omitted.

use std::fmt;

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeOwned, MapAccess, SeqAccess, Visitor},
};
use serde_json::{Value, json};

use super::{
    ids::MessageId,
    marks::{Rollback, Stamp},
    wire::{Encoding, Flavor, Publication, Query, no_pointer},
};
use crate::{
    http::body::{max_messages, too_many_messages},
    runtime::error::{Error, ErrorKind, Result},
};

pub(super) struct Json;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Published {
    transaction_write_pointer: Option<Union>,
    #[serde(default)]
    messages: Payloads,
    rollback_range: Option<Range>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Range {
    start_timestamp: i64,
    start_sequence_id: i64,
    end_timestamp: i64,
    end_sequence_id: i64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Asked {
    message_id: Option<Union>,
    timestamp: Option<Union>,
    start_from: Option<Union>,
    inclusive: Option<Union>,
    limit: Option<Union>,
    transaction: Option<Union>,
}

impl Encoding for Json {
    fn content_type(&self) -> &'static str {
        "application/json"
    }

    fn read_publication(&self, body: Bytes) -> Result<Publication> {
        let Published { transaction_write_pointer: pointer, messages, .. } = parse(&body)?;
        if messages.0.len() > max_messages() {
            return Err(too_many_messages());
        }
        Ok(Publication { pointer: pointer.map(Union::long).transpose()?, payloads: messages.0 })
    }

    fn read_rollback(&self, body: Bytes, _: Flavor) -> Result<Rollback> {
        let Published { transaction_write_pointer: pointer, rollback_range, .. } = parse(&body)?;
        let stamps = rollback_range.map_or(Stamp::ALL, |range| {
            Stamp::of(range.start_timestamp, range.start_sequence_id)
                ..=Stamp::of(range.end_timestamp, range.end_sequence_id)
        });
        Ok(Rollback { pointer: pointer.ok_or_else(no_pointer)?.long()?, stamps })
    }

    fn read_query(&self, body: Bytes, _: Flavor) -> Result<Query> {
        let mut asked: Asked = parse(&body)?;
        match asked.start_from {
            id @ Some(Union::Text(_)) => asked.message_id = id,
            time @ Some(_) => asked.timestamp = time,
            None => {}
        }
        Ok(Query {
            id: asked.message_id.map(Union::bytes).transpose()?,
            time: asked.timestamp.map(Union::long).transpose()?,
            is_inclusive: asked.inclusive.map_or(Ok(true), Union::boolean)?,
            limit: asked.limit.map(Union::long).transpose()?,
            transaction: asked.transaction.map(Union::bytes).transpose()?,
        })
    }

    fn write_rollback(&self, Rollback { pointer, stamps }: &Rollback) -> Vec<u8> {
        let range = json!({
            "startTimestamp": stamps.start().time(),
            "startSequenceId": stamps.start().sequence(),
            "endTimestamp": stamps.end().time(),
            "endSequenceId": stamps.end().sequence(),
        });
        let whole = json!({"transactionWritePointer": {"long": pointer}, "rollbackRange": range});
        whole.to_string().into()
    }

    fn write_messages(&self, messages: &[(MessageId, Bytes)]) -> Vec<u8> {
        let text =
            |bytes: &[u8]| Value::from(bytes.iter().copied().map(char::from).collect::<String>());
        let items = messages.iter().map(|(id, payload)| {
            format!(r#"{{"id":{},"payload":{}}}"#, text(id.as_bytes()), text(payload))
        });
        format!("[{}]", items.collect::<Vec<_>>().join(",")).into()
    }
}

fn malformed(cause: impl fmt::Display) -> Error {
    ErrorKind::BadInput.because(format!("the body does not fit this call's schema ({cause})"))
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let body = crate::runtime::json::without_bom(body);
    // serde would read a struct from an array too.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(malformed("it is not a JSON object"));
    }
    serde_json::from_slice(body).map_err(malformed)
}

const NOT_BYTES: &str = "bytes are written as characters up to U+00FF";

fn bytes_of(text: &str) -> Option<Bytes> {
    text.chars().map(|character| u8::try_from(character).ok()).collect()
}

/// A union's value that is not null, with or without the name of its branch around it.
enum Union {
    Flag(bool),
    Number(i64),
    Text(String),
}

impl Union {
    /// An older version of CDAP's guide quotes its numbers.
    fn long(self) -> Result<i64> {
        match self {
            Self::Number(number) => Ok(number),
            Self::Text(text) => text.parse().map_err(|_| malformed("a number was expected")),
            Self::Flag(_) => Err(malformed("a number was expected")),
        }
    }

    fn bytes(self) -> Result<Bytes> {
        let Self::Text(text) = self else { return Err(malformed("bytes were expected")) };
        bytes_of(&text).ok_or_else(|| malformed(NOT_BYTES))
    }

    fn boolean(self) -> Result<bool> {
        let Self::Flag(flag) = self else { return Err(malformed("a boolean was expected")) };
        Ok(flag)
    }
}

impl<'de> Deserialize<'de> for Union {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(UnionVisitor)
    }
}

struct UnionVisitor;

impl<'de> Visitor<'de> for UnionVisitor {
    type Value = Union;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a whole number, a string or a boolean, bare or as in {"long": 1}"#)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Union, E> {
        Ok(Union::Flag(flag))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Union, E> {
        Ok(Union::Number(number))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Union, E> {
        number.try_into().map(Union::Number).map_err(E::custom)
    }

    fn visit_str<E>(self, text: &str) -> Result<Union, E> {
        Ok(Union::Text(text.to_owned()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut branch: A) -> Result<Union, A::Error> {
        let entry = branch.next_entry::<de::IgnoredAny, Union>()?;
        entry.map(|(_, value)| value).ok_or_else(|| de::Error::custom("a union has no branch"))
    }
}

/// Keeps at most one payload more than the limit, however many the body has.
#[derive(Default)]
struct Payloads(Vec<Bytes>);

impl<'de> Deserialize<'de> for Payloads {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Payloads {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of strings")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(text) = items.next_element::<String>()? {
            if self.0.len() <= max_messages() {
                self.0.push(bytes_of(&text).ok_or_else(|| de::Error::custom(NOT_BYTES))?);
            }
        }
        Ok(self)
    }
}
