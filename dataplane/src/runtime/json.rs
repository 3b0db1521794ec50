//! Parses untrusted JSON. A parsed tree can need a hundred times the memory of its text, so depth
//! and size are checked first.

use serde::{Deserialize, de::Error as _};

use super::limits;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Like [`serde_json::from_slice`], within the limits on nesting and values.
pub(crate) fn parse<'a, T: Deserialize<'a>>(text: &'a [u8]) -> serde_json::Result<T> {
    let (depth, values) = (limits::get().max_nesting, limits::get().max_json_values);
    if text.starts_with(BYTE_ORDER_MARK) {
        return Err(serde_json::Error::custom("it starts with a byte order mark; leave that out"));
    }
    if !is_within(text, depth, values) {
        return Err(serde_json::Error::custom(format_args!(
            "it is over {depth} levels deep or has over {values} values; send less, or raise \
             --max-nesting or --max-json-values"
        )));
    }
    serde_json::from_slice(text)
}

/// `text` without the byte order mark that some tools on Windows put before it.
pub(crate) fn without_bom(text: &[u8]) -> &[u8] {
    text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text)
}

/// Whether `json` is within both limits. An empty list or object counts as holding one value.
pub(crate) fn is_within(json: &[u8], max_depth: usize, max_values: usize) -> bool {
    // Most texts have too few bytes and brackets to need a closer look.
    if json.len() <= max_values && memchr::memchr2_iter(b'{', b'[', json).nth(max_depth).is_none() {
        return true;
    }
    let (mut depth, mut values, mut is_quoted) = (0_usize, 0_usize, false);
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (byte, is_quoted) {
            (b'\\', true) => drop(bytes.next()),
            (b'"', _) => is_quoted = !is_quoted,
            (b'{' | b'[', false) if depth == max_depth => return false,
            (b'{' | b'[', false) => (depth, values) = (depth + 1, values + 1),
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            (b',', false) => values += 1,
            _ => {}
        }
    }
    values <= max_values
}
