//! Lingering close: lets an error response reach a caller that is still sending its body.
//!
//! Closing a connection with unread bytes resets it, and many clients then report a broken pipe
//! instead of the response. So the rest of the body is read and discarded, for a limited time.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{body::Body, extract::Request};
use bytes::Bytes;
use http::header::EXPECT;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::runtime::Handle;

const LINGER: Duration = Duration::from_secs(10);

struct Lingering {
    /// `None` once it has ended.
    rest: Option<Incoming>,
    /// A client that expects `100 Continue` sends nothing until the body is polled.
    is_coming: bool,
}

pub(super) fn wrap(request: http::Request<Incoming>) -> Request {
    let is_coming = !request.headers().contains_key(EXPECT);
    request.map(|body| Body::new(Lingering { rest: Some(body), is_coming }))
}

impl HttpBody for Lingering {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        self.is_coming = true;
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(rest).poll_frame(context));
        if !matches!(frame, Some(Ok(_))) {
            self.rest = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.rest.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.rest.as_ref().map_or_else(|| SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for Lingering {
    fn drop(&mut self) {
        if let Some(mut rest) = self.rest.take().filter(|rest| !rest.is_end_stream())
            && self.is_coming
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move {
                let discard = async { while let Some(Ok(_)) = rest.frame().await {} };
                tokio::time::timeout(LINGER, discard).await
            });
        }
    }
}
