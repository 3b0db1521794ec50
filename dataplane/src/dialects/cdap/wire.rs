//! The bodies of publishing and polling, whichever way they are encoded.

use std::ops::RangeInclusive;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{HeaderMap, header::CONTENT_TYPE};

use super::{avro::Binary, ids::MessageId, json::Json, marks::Stamp};
use crate::runtime::{
    error::{Error, ErrorKind, Result},
    message::media_type,
};

/// Whose layouts and defaults a base path has. The binary ones cannot be told apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flavor {
    /// The published guide's, under `/v3`.
    Guide,
    /// The real service's, under `/v1`.
    Service,
}

/// The body of `publish` and of `store`.
pub(super) struct Publication {
    pub(super) pointer: Option<i64>,
    pub(super) payloads: Vec<Bytes>,
}

/// What a transactional publish answers, and what a rollback sends.
pub(super) struct Rollback {
    pub(super) pointer: i64,
    pub(super) stamps: RangeInclusive<Stamp>,
}

/// The body of `poll`.
pub(super) struct Query {
    pub(super) id: Option<Bytes>,
    pub(super) time: Option<i64>,
    pub(super) is_inclusive: bool,
    pub(super) limit: Option<i64>,
    pub(super) transaction: Option<Bytes>,
}

/// One of Avro's two encodings.
pub(super) trait Encoding: Sync {
    fn content_type(&self) -> &'static str;
    fn read_publication(&self, body: Bytes) -> Result<Publication>;
    fn read_rollback(&self, body: Bytes, flavor: Flavor) -> Result<Rollback>;
    fn read_query(&self, body: Bytes, flavor: Flavor) -> Result<Query>;
    fn write_rollback(&self, rollback: &Rollback) -> Vec<u8>;
    fn write_messages(&self, messages: &[(MessageId, Bytes)]) -> Vec<u8>;

    fn respond(&self, body: Vec<u8>) -> Response {
        ([(CONTENT_TYPE, self.content_type())], body).into_response()
    }
}

/// The encoding that a request's `Content-Type` names.
pub(super) fn encoding(headers: &HeaderMap) -> Result<&'static dyn Encoding> {
    let named = media_type(headers.get(CONTENT_TYPE).map_or(&[], http::HeaderValue::as_bytes));
    let mut known = [&Binary as &dyn Encoding, &Json].into_iter();
    known.find(|one| named.eq_ignore_ascii_case(one.content_type().as_bytes())).ok_or_else(|| {
        ErrorKind::BadInput.because("send Content-Type: avro/binary, or application/json")
    })
}

pub(super) fn no_pointer() -> Error {
    ErrorKind::BadInput.because("transactionWritePointer is missing; this call needs one")
}
