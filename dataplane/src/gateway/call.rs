//! The input of one call to a backend.

use bytes::Bytes;
use tokio::time::Instant;

use super::template::Scope;

/// What a backend is called with.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub(super) scope: Scope<'a>,
    pub(super) body: &'a Bytes,
    pub(super) deadline: Instant,
}
