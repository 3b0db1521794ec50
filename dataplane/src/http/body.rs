//! Reads request bodies within the size, time and memory limits.

use std::{
    io::{self, Read},
    pin::Pin,
    task::{Context, Poll},
};

use axum::body::{Body, HttpBody};
use bytes::{Bytes, BytesMut};
use http::{
    HeaderMap,
    header::{CONTENT_ENCODING, CONTENT_LENGTH},
};
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use tokio::sync::Semaphore;

use super::budget::Reservation;
use crate::runtime::{
    error::{Error, ErrorKind, Result},
    limits,
};

/// Parsing more than this takes long enough for other callers to notice.
const LARGE: usize = 128 << 10;

/// A whole body. It counts against the budget until it is dropped.
pub(crate) struct BufferedBody {
    pub(crate) bytes: Bytes,
    pub(crate) held: Reservation,
}

pub(crate) fn max_bytes() -> usize {
    limits::get().max_body_size.0
}

/// The most messages in one body for APIs whose responses do not list each message.
pub(crate) fn max_messages() -> usize {
    10 * limits::get().max_batch_messages
}

/// Reads a request's body, and decompresses it if it has `Content-Encoding: gzip`.
pub(crate) async fn read(headers: &HeaderMap, body: Body) -> Result<BufferedBody> {
    let coding = headers.get(CONTENT_ENCODING).map(|name| name.as_bytes().to_ascii_lowercase());
    let whole = match coding.as_deref() {
        None | Some(b"" | b"identity") => read_as_sent(body).await?,
        // Boxed, so that the future of a plain body stays small.
        Some(b"gzip" | b"x-gzip") => Box::pin(gunzip(read_as_sent(body).await?)).await?,
        Some(_) => {
            let cause =
                "this Content-Encoding is not supported; send the body uncompressed, or as gzip";
            return Err(ErrorKind::BadInput.because(cause));
        }
    };
    if whole.bytes.len() > LARGE {
        Box::pin(yield_to_other_requests()).await;
    }
    Ok(whole)
}

/// Parsing a large body blocks the thread. Many in a row would starve ordinary requests and the
/// liveness probe, so each one yields to those first.
async fn yield_to_other_requests() {
    /// Each yield lets the runtime poll its sockets. A new connection needs a few such polls.
    const YIELDS: usize = 4;
    static TURN: Semaphore = Semaphore::const_new(1);
    let _turn = TURN.acquire().await;
    for _ in 0..YIELDS {
        tokio::task::yield_now().await;
    }
}

/// Updates a request's headers to describe the decompressed body that [`read`] returned.
pub(crate) fn forget_coding(headers: &mut HeaderMap) {
    if headers.remove(CONTENT_ENCODING).is_some() {
        headers.remove(CONTENT_LENGTH);
    }
}

/// Decompresses `zipped`, within the limits of a body.
pub(crate) async fn gunzip(zipped: BufferedBody) -> Result<BufferedBody> {
    let plain = inflate(zipped.bytes.clone(), max_bytes()).await.map_err(|error| {
        ErrorKind::BadInput
            .because(format!("the body is not gzip ({error}); compress it with gzip"))
    })?;
    drop(zipped);
    if plain.len() > max_bytes() {
        return Err(too_large());
    }
    Ok(BufferedBody { held: Reservation::new(plain.len())?, bytes: plain.into() })
}

/// Decompresses a gzip stream on a blocking thread, and stops one byte past `limit`.
pub(crate) async fn inflate(zipped: Bytes, limit: usize) -> io::Result<Vec<u8>> {
    // Bytes that are being decompressed are not in the budget yet, so few may run at once.
    static TURNS: Semaphore = Semaphore::const_new(2);
    let turn = TURNS.acquire().await;
    let work = tokio::task::spawn_blocking(move || {
        let (_turn, mut plain) = (turn, Vec::new());
        let mut stream = flate2::read::MultiGzDecoder::new(&*zipped).take(limit as u64 + 1);
        stream.read_to_end(&mut plain).map(|_| plain)
    });
    work.await?
}

/// Reads a body without decompressing it.
pub(crate) async fn read_as_sent(body: Body) -> Result<BufferedBody> {
    let declared = body.size_hint().lower().try_into().ok().filter(|length| *length <= max_bytes());
    let time = limits::get().send_timeout;
    tokio::time::timeout(time.get(), collect(body, declared.ok_or_else(too_large)?)).await.map_err(
        |_| {
            let cause =
                format!("the body took over {time}; send it sooner, or raise --send-timeout");
            ErrorKind::BadInput.because(cause)
        },
    )?
}

async fn collect(mut body: Body, declared: usize) -> Result<BufferedBody> {
    // Only received bytes are counted, so declaring a large length reserves nothing.
    let mut held = Reservation::default();
    held.check_capacity(declared)?;
    // Most bodies come in one piece, which is kept without a copy.
    let (mut first, mut joined) = (Bytes::new(), BytesMut::new());
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| {
            ErrorKind::BadInput.because(format!("the body was cut off ({error}); send it again"))
        })?;
        let Ok(piece) = frame.into_data() else { continue };
        let earlier = held.bytes();
        if earlier + piece.len() > max_bytes() {
            return Err(too_large());
        }
        held.grow(piece.len())?;
        if earlier == 0 {
            first = piece;
        } else {
            joined.reserve(declared.saturating_sub(joined.len()));
            joined.extend_from_slice(&std::mem::take(&mut first));
            joined.extend_from_slice(&piece);
        }
    }
    Ok(BufferedBody { bytes: if joined.is_empty() { first } else { joined.freeze() }, held })
}

pub(crate) fn too_many_messages() -> Error {
    ErrorKind::TooLarge.because(format!(
        "there are over {} messages; send fewer at a time, or raise --max-batch-messages",
        max_messages()
    ))
}

fn too_large() -> Error {
    let limit = limits::get().max_body_size;
    ErrorKind::TooLarge
        .because(format!("the body is over {limit}; send less at a time, or raise --max-body-size"))
}

/// Wraps `body` so that it fails with the error from `end` once that future completes.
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
