//! Maps errors to CDAP's statuses and plain-text bodies.

use std::borrow::Cow;

use axum::response::{IntoResponse, Response};
use http::{StatusCode, header::RETRY_AFTER};
use weir_crds::{HumanDuration, config::sidecar::Denial};

use crate::runtime::error::{Error, ErrorKind};

#[derive(Debug)]
pub(super) struct Failure(StatusCode, Cow<'static, str>);

impl From<Error> for Failure {
    fn from(Error { kind, detail }: Error) -> Self {
        let status = match kind {
            ErrorKind::BadInput => StatusCode::BAD_REQUEST,
            ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
            ErrorKind::Forbidden => StatusCode::FORBIDDEN,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
            ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::OutcomeUnknown | ErrorKind::GatewayTimeout => StatusCode::GATEWAY_TIMEOUT,
            // This is the one status that CDAP's client retries.
            ErrorKind::SlowDown
            | ErrorKind::Overloaded
            | ErrorKind::Unavailable
            | ErrorKind::LeaseLost
            | ErrorKind::BadGateway => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, detail)
    }
}

impl From<Denial> for Failure {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::Exists(cause) => Self(StatusCode::CONFLICT, cause.into()),
            other => Error::from(other).into(),
        }
    }
}

impl Failure {
    pub(super) fn expired_transaction(pointer: i64, lifetime: HumanDuration) -> Self {
        let cause = format!(
            "the transaction {pointer} is over {lifetime} old; start another, or change \
             cdap.transactionLifetime"
        );
        Self(StatusCode::INTERNAL_SERVER_ERROR, cause.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let wait = (self.0 == StatusCode::SERVICE_UNAVAILABLE).then_some([(RETRY_AFTER, "1")]);
        (self.0, wait, self.1).into_response()
    }
}
