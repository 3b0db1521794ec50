//! Reading and passing on bodies, within limits.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use axum::body::{Body, HttpBody};
use bytes::{Bytes, BytesMut};
use http::{HeaderMap, header::CONTENT_ENCODING};
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{Error, ErrorKind, Result};

pub(super) const MAX_BYTES: usize = 8 << 20;
const DEADLINE: Duration = Duration::from_secs(30);

/// The bytes that all requests together may hold.
static BUDGET: Semaphore = Semaphore::const_new(32 << 20);

/// A whole body. It counts against the budget until it is dropped.
pub(crate) struct Whole {
    pub(crate) bytes: Bytes,
    _held: SemaphorePermit<'static>,
}

pub(crate) async fn read(headers: &HeaderMap, body: Body) -> Result<Whole> {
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
        ErrorKind::SlowDown
            .because("too many bytes are on their way through the sidecar; slow down")
    })
}

fn too_large() -> Error {
    let limit = MAX_BYTES >> 20;
    ErrorKind::TooLarge.because(format!("the body is over {limit} MiB; send less at a time"))
}

/// `body`, which breaks off with the error of `end` once that is ready.
pub(crate) fn until<F>(body: Body, end: F) -> Body
where
    F: Future<Output = Error> + Send + Unpin + 'static,
{
    Body::new(Until { body, end: Some(end) })
}

struct Until<F> {
    body: Body,
    end: Option<F>,
}

impl<F: Future<Output = Error> + Unpin> HttpBody for Until<F> {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Some(end) = &mut self.end else { return Poll::Ready(None) };
        if let Poll::Ready(error) = Pin::new(end).poll(context) {
            self.end = None;
            return Poll::Ready(Some(Err(axum::Error::new(error))));
        }
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
