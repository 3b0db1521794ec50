//! The bodies of CDAP's publish and poll calls, independent of their encoding.

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::CONTENT_TYPE;

use super::{ids::MessageId, marks::Rollback};
use crate::runtime::error::{Error, ErrorKind, Result};

/// Which layouts and defaults apply under a base path. The binary layouts cannot be detected from
/// the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flavor {
    /// Those in CDAP's documentation, under `/v3`.
    Guide,
    /// Those of the real service, under `/v1`.
    Service,
}

/// The body of `publish` and of `store`.
pub(super) struct Publication {
    pub(super) pointer: Option<i64>,
    pub(super) payloads: Vec<Bytes>,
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

pub(super) fn no_pointer() -> Error {
    ErrorKind::BadInput.because("transactionWritePointer is missing; this call needs one")
}
