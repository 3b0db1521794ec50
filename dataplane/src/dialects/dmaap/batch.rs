//! Parses DMaaP's batch formats, in which one body carries several messages.

use std::fmt;

use bytes::Bytes;
use serde::{
    Deserialize, Deserializer as _,
    de::{self, SeqAccess},
};
use serde_json::{Value, value::RawValue};

use crate::{
    http::body::max_messages,
    runtime::{
        json,
        message::{CONTENT_TYPE, Header, Message},
    },
};

pub(super) const MAX_MESSAGE_BYTES: usize = 1 << 20;

/// Why a body could not be parsed into messages.
#[derive(Debug, PartialEq)]
pub(super) enum ParseError {
    /// It is not a JSON object or array.
    NotJson,
    Malformed(String),
    TooMany,
    TooLarge,
}

/// The messages of one body.
pub(super) struct Batch {
    /// The default key, for messages without their own.
    key: Option<Bytes>,
    messages: Vec<Message>,
}

impl Batch {
    pub(super) fn keyed(key: Option<Bytes>) -> Self {
        Self { key, messages: Vec::new() }
    }

    /// Each line is a message, whether it ends in LF, CR or both.
    pub(super) fn lines(mut self, mut rest: Bytes) -> Result<Vec<Message>, ParseError> {
        while !rest.is_empty() {
            let end = rest.iter().position(|byte| b"\r\n".contains(byte)).unwrap_or(rest.len());
            let line = rest.split_to(end);
            self.add(None, Some(Bytes::from_static(b"text/plain")), line)?;
            rest = rest.slice(if rest.starts_with(b"\r\n") { 2 } else { rest.len().min(1) }..);
        }
        Ok(self.messages)
    }

    /// The whole body is one message.
    pub(super) fn single(
        mut self,
        body: Bytes,
        kind: Option<Bytes>,
    ) -> Result<Vec<Message>, ParseError> {
        self.add(None, kind, body)?;
        Ok(self.messages)
    }

    /// Frames, each `KEY_LENGTH.BODY_LENGTH.` and then the key and the body.
    pub(super) fn frames(mut rest: Bytes) -> Result<Vec<Message>, ParseError> {
        let mut batch = Self::keyed(None);
        while !rest.trim_ascii_start().is_empty() {
            let (key_length, body_length) = (length(&mut rest)?, length(&mut rest)?);
            if key_length.saturating_add(body_length) > rest.len() {
                let cause = "A frame is shorter than it says; its lengths count bytes";
                return Err(ParseError::Malformed(cause.to_owned()));
            }
            let key = Some(rest.split_to(key_length)).filter(|key| !key.is_empty());
            batch.add(key, None, rest.split_to(body_length))?;
        }
        Ok(batch.messages)
    }

    /// An array of objects, or objects one after another.
    pub(super) fn objects(mut self, body: &[u8]) -> Result<Vec<Message>, ParseError> {
        let body = json::without_bom(body);
        let mut reader = serde_json::Deserializer::from_slice(body);
        let malformed = |error: serde_json::Error| ParseError::Malformed(error.to_string());
        match body.trim_ascii_start().first() {
            Some(b'{') => {
                for object in reader.into_iter() {
                    self.add_object(object.map_err(malformed)?)?;
                }
            }
            Some(b'[') => {
                let mut refusal = None;
                let read = reader.deserialize_seq(Elements(&mut self, &mut refusal));
                read.and_then(|()| reader.end())
                    .map_err(|error| refusal.unwrap_or_else(|| malformed(error)))?;
            }
            _ => return Err(ParseError::NotJson),
        }
        Ok(self.messages)
    }

    fn add_object(&mut self, object: &RawValue) -> Result<(), ParseError> {
        #[derive(Deserialize)]
        struct Keyed {
            #[serde(rename = "cambria.partition")]
            key: Option<Box<RawValue>>,
        }
        let text = object.get();
        if !text.starts_with('{') {
            return Err(ParseError::Malformed("Expected { to start an object.".to_owned()));
        }
        if text.len() > 2 * MAX_MESSAGE_BYTES {
            return Err(ParseError::TooLarge);
        }
        let key = serde_json::from_str(text).ok().and_then(|Keyed { key }| key);
        let key = key.and_then(|key| json::parse::<Value>(key.get().as_bytes()).ok());
        let key = key.map(|key| crate::http::dialect::claim_text(&key).into());
        self.add(key, Some(Bytes::from_static(b"application/json")), compact(text))
    }

    fn add(
        &mut self,
        key: Option<Bytes>,
        kind: Option<Bytes>,
        body: Bytes,
    ) -> Result<(), ParseError> {
        if body.len() > MAX_MESSAGE_BYTES {
            return Err(ParseError::TooLarge);
        }
        if self.messages.len() == max_messages() {
            return Err(ParseError::TooMany);
        }
        let headers = kind.into_iter().map(|kind| Header::new(CONTENT_TYPE, kind)).collect();
        let key = key.or_else(|| self.key.clone());
        self.messages.push(Message { key, headers, body: Some(body), ..Message::default() });
        Ok(())
    }
}

/// Adds an array's elements one by one, so that the limits hold before it is all in memory.
struct Elements<'a>(&'a mut Batch, &'a mut Option<ParseError>);

impl<'de> de::Visitor<'de> for Elements<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of objects")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(object) = elements.next_element()? {
            if let Err(unfit) = self.0.add_object(object) {
                *self.1 = Some(unfit);
                return Err(de::Error::custom("refused"));
            }
        }
        Ok(())
    }
}

/// Takes a number and its dot off the front of `rest`.
fn length(rest: &mut Bytes) -> Result<usize, ParseError> {
    let text = rest.trim_ascii_start();
    let (digits, after) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
    let number = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    let (Some(number), Some(after)) = (number, after.strip_prefix(b".")) else {
        return Err(ParseError::Malformed(
            "Expected a length and a dot to start a frame.".to_owned(),
        ));
    };
    *rest = rest.slice(rest.len() - after.len()..);
    Ok(number)
}

/// Valid JSON without its whitespace. The order of members and the digits of numbers stay.
fn compact(json: &str) -> Bytes {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let kept = json.bytes().filter(|byte| {
        is_quoted ^= *byte == b'"' && !is_escaped;
        is_escaped = *byte == b'\\' && !is_escaped;
        is_quoted || !byte.is_ascii_whitespace()
    });
    kept.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compacting_leaves_strings_and_numbers_alone() {
        let spaced = r#"{ "b" : "x \" y\\" , "a" : [ 1.10, 1e400 ] }"#;
        assert_eq!(compact(spaced), r#"{"b":"x \" y\\","a":[1.10,1e400]}"#);
    }

    #[test]
    fn no_part_of_a_frame_is_a_frame() {
        let frame = Bytes::from("2.6.k1héllo");
        assert_eq!(Batch::frames(frame.clone()).unwrap().len(), 1);
        for end in 1..frame.len() {
            assert!(Batch::frames(frame.slice(..end)).is_err(), "{end}");
        }
    }
}
