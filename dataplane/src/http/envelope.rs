//! Maps one message to and from an HTTP body with headers, for produce and push.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use super::cloud_events::PREFIX as EVENT_PREFIX;
use crate::runtime::{
    error::{ErrorKind, Result},
    message::{CONTENT_TYPE, Header, Message},
    properties::Property,
};

const KEY: &str = "weir-key";
/// These two have the name in their value, since HTTP does not keep the case of a name.
const HEADER: &str = "weir-header";
const ENCODED_HEADER: &str = "weir-encoded-header";
const HEADER_PREFIX: &str = "weir-header-";
/// Servers reject very long headers, which would make a push fail because of its headers alone.
const MAX_PLAIN_BYTES: usize = 4096;

/// What the HTTP binding of CloudEvents percent-encodes in attributes.
const ATTRIBUTE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

/// Whether [`to_message`] reads the `Weir-` header `name`.
pub(crate) fn reads(name: &str) -> bool {
    matches!(name, KEY | HEADER | ENCODED_HEADER)
        || name.strip_prefix(HEADER_PREFIX).is_some_and(|name| !name.is_empty())
        || Property::of_header(name).is_some()
}

pub(crate) fn to_message(headers: &HeaderMap, body: Bytes) -> Result<Message> {
    let mut message = Message { body: Some(body), ..Message::default() };
    for (name, value) in headers {
        let (name, value) = (name.as_str(), value.as_bytes());
        let own = || Bytes::copy_from_slice(value);
        let invalid = |wanted: &str| {
            ErrorKind::BadInput.because(format!("the header {name} is invalid; give {wanted}"))
        };
        if name == CONTENT_TYPE {
            message.headers.push(Header::new(CONTENT_TYPE, own()));
        } else if name == KEY {
            message.key = Some(own());
        } else if let Some(name) = name.strip_prefix(HEADER_PREFIX).filter(|n| !n.is_empty()) {
            message.headers.push(Header::new(name.to_owned(), own()));
        } else if name.starts_with(EVENT_PREFIX) {
            let value: Vec<u8> = percent_decode(value).collect();
            message.headers.push(Header::new(name.to_owned(), value));
        } else if name == HEADER {
            let header = header_in(value, |part| Some(part.to_vec()));
            message.headers.push(header.ok_or_else(|| invalid("NAME:VALUE"))?);
        } else if name == ENCODED_HEADER {
            // A client may join the values of a repeated header with commas.
            for pair in value.split(|byte| *byte == b',') {
                let header = header_in(pair, |part| STANDARD.decode(part).ok());
                message.headers.push(header.ok_or_else(|| invalid("NAME:VALUE, each in base64"))?);
            }
        } else if let Some(property) = Property::of_header(name) {
            message.set_property(property, value).map_err(invalid)?;
        }
    }
    Ok(message)
}

/// The header that `NAME:VALUE` stands for.
fn header_in(pair: &[u8], decode: fn(&[u8]) -> Option<Vec<u8>>) -> Option<Header> {
    let mut parts = pair.splitn(2, |byte| *byte == b':').map(|part| decode(part.trim_ascii()));
    let name = String::from_utf8(parts.next()??).ok();
    Some(Header::new(name.filter(|name| !name.is_empty() && !name.contains('\0'))?, parts.next()??))
}

/// The HTTP headers that carry `message`. Values that HTTP cannot carry are sent in base64: the key
/// as `Weir-Key-Base64`, and a header as `Weir-Encoded-Header: NAME:VALUE`.
pub(crate) fn to_headers(message: &Message) -> HeaderMap {
    let mut headers = HeaderMap::new();
    let mut add = |name: Option<HeaderName>, value: Option<HeaderValue>| {
        name.zip(value).is_some_and(|(name, value)| headers.try_append(name, value).is_ok())
    };
    let named = |name: &str| HeaderName::try_from(name).ok();
    if let Some(key) = &message.key
        && !add(named(KEY), plain(key))
    {
        add(named("weir-key-base64"), STANDARD.encode(key).try_into().ok());
    }
    if message.body.is_none() {
        add(named("weir-tombstone"), Some(HeaderValue::from_static("true")));
    }
    for Header { name, value } in &message.headers {
        let is_property = Property::in_header(name, value.as_ref()).is_some();
        let value = value.as_deref().unwrap_or_default();
        let added = if is_property {
            add(named(name), plain(value))
        } else if name.eq_ignore_ascii_case(CONTENT_TYPE) {
            add(Some(header::CONTENT_TYPE), plain(value))
        } else if name.starts_with(EVENT_PREFIX) {
            add(named(name), percent_encode(value, ATTRIBUTE).to_string().try_into().ok())
        } else {
            add(named(&format!("{HEADER_PREFIX}{name}")), plain(value))
        };
        if !added {
            let pair = format!("{}:{}", STANDARD.encode(name.as_bytes()), STANDARD.encode(value));
            add(named(ENCODED_HEADER), pair.try_into().ok());
        }
    }
    headers
}

/// `text` as a header value, with each space, quote, `%` and byte outside printable ASCII escaped.
pub(crate) fn percent_encoded(text: &str) -> Option<HeaderValue> {
    percent_encode(text.as_bytes(), ATTRIBUTE).to_string().try_into().ok()
}

/// `bytes` as a header value, if HTTP carries them unchanged.
pub(crate) fn plain(bytes: &[u8]) -> Option<HeaderValue> {
    let is_safe = bytes.len() <= MAX_PLAIN_BYTES
        && bytes.trim_ascii() == bytes
        && str::from_utf8(bytes).is_ok();
    is_safe.then(|| HeaderValue::from_bytes(bytes).ok()).flatten()
}
