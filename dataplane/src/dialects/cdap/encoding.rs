//! Chooses between Avro's binary and JSON encodings.

use http::{HeaderMap, header::CONTENT_TYPE};

use super::{avro::Binary, json::Json, wire::Encoding};
use crate::runtime::{
    error::{ErrorKind, Result},
    message::media_type,
};

/// The encoding that a request's `Content-Type` names.
pub(super) fn of(headers: &HeaderMap) -> Result<&'static dyn Encoding> {
    let named = media_type(headers.get(CONTENT_TYPE).map_or(&[], http::HeaderValue::as_bytes));
    let mut known = [&Binary as &dyn Encoding, &Json].into_iter();
    known.find(|one| named.eq_ignore_ascii_case(one.content_type().as_bytes())).ok_or_else(|| {
        ErrorKind::BadInput.because("send Content-Type: avro/binary, or application/json")
    })
}
