//! Why a backend returned no data.

use axum::{body::Body, response::Response};
use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use tokio::time::{Instant, timeout_at};

use crate::runtime::error::{Error, ErrorKind};

/// Why a backend returned no data.
pub(crate) enum Failure {
    Status(Box<ErrorResponse>),
    /// It timed out.
    Late,
    Other(Error),
}

/// A backend's response with an error status.
pub(crate) struct ErrorResponse {
    pub(crate) status: StatusCode,
    pub(super) content_type: Option<HeaderValue>,
    pub(super) body: Bytes,
    /// The method, the route's pattern and the URL, for error messages.
    pub(crate) call: String,
    /// Whether this status is passed to the route's caller.
    pub(crate) is_passed: bool,
}

impl ErrorResponse {
    /// Its status, content type and body.
    pub(crate) fn response(&self) -> Response {
        let mut response = Response::new(Body::from(self.body.clone()));
        *response.status_mut() = self.status;
        response
            .headers_mut()
            .extend(self.content_type.clone().map(|kind| (header::CONTENT_TYPE, kind)));
        response
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl Failure {
    pub(super) fn of_backend(cause: impl std::fmt::Display) -> Self {
        ErrorKind::BadGateway.because(format!("a backend failed: {cause}")).into()
    }
}

/// The result of `call`, unless `deadline` comes first.
pub(super) async fn by<T>(
    deadline: Instant,
    call: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    timeout_at(deadline, call).await.unwrap_or(Err(Failure::Late))
}
