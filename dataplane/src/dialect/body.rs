//! Reading a request's body, within limits.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::{Bytes, BytesMut};
use http::{HeaderMap, header::CONTENT_ENCODING};
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{Error, ErrorKind, Result};

pub(super) const MAX_BYTES: usize = 8 << 20;
const DEADLINE: Duration = Duration::from_secs(30);

/// The bytes that all requests together may hold.
static BUDGET: Semaphore = Semaphore::const_new(32 << 20);

/// A whole body. It counts against the budget until it is dropped.
pub(super) struct Whole {
    pub(super) bytes: Bytes,
    _held: SemaphorePermit<'static>,
}

pub(super) async fn read(headers: &HeaderMap, body: Body) -> Result<Whole> {
    if headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
        return Err(
            ErrorKind::BadInput.because("Content-Encoding is not taken; send the body plain")
        );
    }
    if body.size_hint().lower() > MAX_BYTES as u64 {
        return Err(too_large());
    }
    tokio::time::timeout(DEADLINE, collect(body)).await.map_err(|_| {
        ErrorKind::BadInput.because(format!("the body took over {DEADLINE:?}; send it sooner"))
    })?
}

async fn collect(mut body: Body) -> Result<Whole> {
    let mut held = hold(0)?;
    // Most bodies come in one piece, which is kept without a copy.
    let (mut first, mut joined) = (Bytes::new(), BytesMut::new());
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| {
            ErrorKind::BadInput.because(format!("the body broke off ({error}); send it again"))
        })?;
        let Ok(piece) = frame.into_data() else { continue };
        let earlier = held.num_permits();
        if earlier + piece.len() > MAX_BYTES {
            return Err(too_large());
        }
        held.merge(hold(piece.len())?);
        if earlier == 0 {
            first = piece;
        } else {
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&piece);
        }
    }
    Ok(Whole { bytes: if joined.is_empty() { first } else { joined.freeze() }, _held: held })
}

/// Counts `bytes` against the budget until the permit is dropped.
pub(super) fn hold(bytes: usize) -> Result<SemaphorePermit<'static>> {
    BUDGET.try_acquire_many(bytes.try_into().unwrap_or(u32::MAX)).map_err(|_| {
        ErrorKind::SlowDown.because("too many bytes are on their way to the broker; slow down")
    })
}

fn too_large() -> Error {
    let limit = MAX_BYTES >> 20;
    ErrorKind::TooLarge.because(format!("the body is over {limit} MiB; send less at a time"))
}
