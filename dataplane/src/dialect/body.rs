//! Reading and passing on bodies, within limits.

use std::{
    io::{self, Read},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use axum::body::{Body, HttpBody};
use axum::extract::WebSocketUpgrade;
use bytes::{Bytes, BytesMut};
use http::{HeaderMap, header::CONTENT_ENCODING};
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{Error, ErrorKind, Result};

pub(super) const MAX_BYTES: usize = 8 << 20;
/// Bounds what a body of many tiny messages takes once it is split.
pub(super) const MAX_MESSAGES: usize = 100_000;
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
    read_as_sent(body).await
}

/// As [`read`], for an API whose clients may send `Content-Encoding: gzip`.
pub(super) async fn read_decoded(headers: &HeaderMap, body: Body) -> Result<Whole> {
    let coding = headers.get(CONTENT_ENCODING).map(http::HeaderValue::as_bytes);
    if coding.is_some_and(|coding| coding.eq_ignore_ascii_case(b"gzip")) {
        return gunzip(read_as_sent(body).await?).await;
    }
    read(headers, body).await
}

/// What the gzip stream `zipped` holds, within the limits of a body.
pub(super) async fn gunzip(zipped: Whole) -> Result<Whole> {
    let plain = inflate(zipped.bytes.clone(), MAX_BYTES).await.map_err(|error| {
        ErrorKind::BadInput.because(format!("the body is not gzip ({error}); compress it so"))
    })?;
    if plain.len() > MAX_BYTES {
        return Err(too_large());
    }
    Ok(Whole { _held: hold(plain.len())?, bytes: plain.into() })
}

/// Unpacks a gzip stream off the async threads, and stops one byte past `limit`.
pub(super) async fn inflate(zipped: Bytes, limit: usize) -> io::Result<Vec<u8>> {
    // What is being unpacked is not in the budget yet.
    static TURNS: Semaphore = Semaphore::const_new(2);
    let turn = TURNS.acquire().await;
    let work = tokio::task::spawn_blocking(move || {
        let (_turn, mut plain) = (turn, Vec::new());
        let mut stream = flate2::read::MultiGzDecoder::new(&*zipped).take(limit as u64 + 1);
        stream.read_to_end(&mut plain).map(|_| plain)
    });
    work.await?
}

async fn read_as_sent(body: Body) -> Result<Whole> {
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

/// Gives a WebSocket's messages the limit of bodies.
pub(super) fn limit_frames(upgrade: WebSocketUpgrade) -> WebSocketUpgrade {
    upgrade.max_message_size(MAX_BYTES).max_frame_size(MAX_BYTES).read_buffer_size(8 << 10)
}

/// Counts `bytes` against the budget until the permit is dropped.
pub(super) fn hold(bytes: usize) -> Result<SemaphorePermit<'static>> {
    BUDGET.try_acquire_many(bytes.try_into().unwrap_or(u32::MAX)).map_err(|_| {
        ErrorKind::SlowDown
            .because("too many bytes are on their way through the sidecar; slow down")
    })
}

pub(super) fn too_many_messages() -> Error {
    ErrorKind::TooLarge
        .because(format!("there are over {MAX_MESSAGES} messages; send fewer at a time"))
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
