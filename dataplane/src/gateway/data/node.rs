//! A JSON tree that is parsed lazily, one level at a time.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, de::Visitor};
use serde_json::value::RawValue;

use super::{bounds, too_complex};
use crate::runtime::json;

pub(in crate::gateway) type Object = BTreeMap<String, Node>;

#[derive(Clone, Debug)]
pub(in crate::gateway) enum Node {
    /// Valid JSON, unparsed. In an opened node it is a number, a boolean or null.
    Raw(Bytes),
    Text(String),
    List(Vec<Node>),
    Object(Object),
}

impl Node {
    pub(super) fn parse(bytes: &Bytes) -> Result<Self, String> {
        let (text, (max_depth, max_values)) = (json::without_bom(bytes), bounds());
        let raw: &RawValue = serde_json::from_slice(text)
            .map_err(|error| format!("its response is not JSON: {error}"))?;
        json::is_within(text, max_depth, max_values)
            .then(|| Self::Raw(bytes.slice_ref(raw.get().as_bytes())))
            .ok_or_else(too_complex)
    }

    pub(super) fn first_byte(&self) -> Option<u8> {
        if let Self::Raw(json) = self { json.first().copied() } else { None }
    }

    /// Parses the outermost level.
    pub(super) fn opened(self) -> Self {
        let Self::Raw(json) = &self else { return self };
        let part = |raw: &RawValue| Self::Raw(json.slice_ref(raw.get().as_bytes()));
        match json.first() {
            Some(b'{') => {
                let fields: BTreeMap<Lossy, &RawValue> =
                    serde_json::from_slice(json).unwrap_or_default();
                Self::Object(fields.into_iter().map(|(name, raw)| (name.0, part(raw))).collect())
            }
            Some(b'[') => {
                let items: Vec<&RawValue> = serde_json::from_slice(json).unwrap_or_default();
                Self::List(items.into_iter().map(part).collect())
            }
            Some(b'"') => Self::Text(serde_json::from_slice::<Lossy>(json).unwrap_or_default().0),
            _ => self,
        }
    }

    pub(super) fn open(&mut self) -> &mut Self {
        *self = std::mem::replace(self, Self::Raw(Bytes::new())).opened();
        self
    }

    /// Any value that is not an object becomes an empty object.
    pub(in crate::gateway) fn into_object(self) -> Object {
        if let Self::Object(object) = self.opened() { object } else { Object::new() }
    }

    /// A scalar without quotes, or a list's items joined by commas. Null and objects have none.
    pub(super) fn into_text(self) -> Option<String> {
        match self.opened() {
            Self::Text(text) => Some(text),
            Self::Raw(json) => {
                (json != "null").then(|| String::from_utf8_lossy(&json).into_owned())
            }
            Self::List(items) => {
                Some(items.into_iter().map(Self::into_text).collect::<Option<Vec<_>>>()?.join(","))
            }
            Self::Object(_) => None,
        }
    }

    /// `rewrite` is
    /// [`GatewayOptions::rewrites_json`](crate::gateway::GatewayOptions::rewrites_json).
    pub(super) fn write_json(self, rewrite: bool, out: &mut Vec<u8>) {
        let separate = |index, out: &mut Vec<u8>| out.extend((index > 0).then_some(b','));
        match if rewrite { self.opened() } else { self } {
            Self::Raw(json) => out.extend_from_slice(&json),
            Self::Text(text) => write_string(&text, rewrite, out),
            Self::List(items) => {
                out.push(b'[');
                for (index, item) in items.into_iter().enumerate() {
                    separate(index, out);
                    item.write_json(rewrite, out);
                }
                out.push(b']');
            }
            Self::Object(fields) => {
                out.push(b'{');
                for (index, (name, value)) in fields.into_iter().enumerate() {
                    separate(index, out);
                    write_string(&name, rewrite, out);
                    out.push(b':');
                    value.write_json(rewrite, out);
                }
                out.push(b'}');
            }
        }
    }
}

fn write_string(text: &str, for_html: bool, out: &mut Vec<u8>) {
    const UNSAFE: [char; 5] = ['<', '>', '&', '\u{2028}', '\u{2029}'];
    if !for_html || !text.contains(UNSAFE) {
        // Writing to a vector cannot fail.
        let _ = serde_json::to_writer(out, text);
        return;
    }
    let json = serde_json::to_string(text).unwrap_or_default();
    let escape = |json: String, c: &char| json.replace(*c, &format!("\\u{:04x}", u32::from(*c)));
    out.extend(UNSAFE.iter().fold(json, escape).bytes());
}

/// A JSON string in which a lone surrogate is replaced instead of causing an error.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Lossy(String);

impl<'de> Deserialize<'de> for Lossy {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_bytes(Self::default())
    }
}

impl Visitor<'_> for Lossy {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a string")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Self, E> {
        Ok(Self(String::from_utf8_lossy(bytes).into_owned()))
    }
}
