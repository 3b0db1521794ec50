//! Maps errors to Gravitee's statuses and bodies.

use std::borrow::Cow;

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use http::{HeaderName, HeaderValue, StatusCode, header::CONTENT_TYPE};
use serde_json::json;

use crate::runtime::error::{Error, ErrorKind};

/// This header carries the cause and the remedy, because clients may compare the body with a fixed
/// text.
const CAUSE: HeaderName = HeaderName::from_static("weir-error");
const MAX_CAUSE_BYTES: usize = 1024;

pub(super) struct Failure {
    status: StatusCode,
    /// Gravitee's own message for this error, if it has one.
    wording: Option<&'static str>,
    cause: Cow<'static, str>,
    /// The `key` of an error that is sent within a stream of messages.
    pub(super) key: &'static str,
}

impl From<Error> for Failure {
    fn from(Error { kind, detail }: Error) -> Self {
        let (status, wording) = match kind {
            ErrorKind::BadInput => (StatusCode::BAD_REQUEST, None),
            ErrorKind::Unauthenticated => (StatusCode::UNAUTHORIZED, Some("Unauthorized")),
            ErrorKind::Forbidden => (StatusCode::FORBIDDEN, None),
            ErrorKind::NotFound => (StatusCode::NOT_FOUND, None),
            ErrorKind::WrongMethod => return Self::no_entrypoint(),
            ErrorKind::LeaseLost => (StatusCode::CONFLICT, None),
            ErrorKind::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, None),
            ErrorKind::SlowDown | ErrorKind::Overloaded => (StatusCode::TOO_MANY_REQUESTS, None),
            ErrorKind::Unavailable => {
                (StatusCode::INTERNAL_SERVER_ERROR, Some("Endpoint connection failed"))
            }
            ErrorKind::BadGateway => (StatusCode::BAD_GATEWAY, None),
            ErrorKind::OutcomeUnknown | ErrorKind::GatewayTimeout => {
                (StatusCode::GATEWAY_TIMEOUT, Some("Request timeout"))
            }
        };
        let key = match kind {
            ErrorKind::Unavailable => "FAILURE_ENDPOINT_CONNECTION_FAILED",
            ErrorKind::Forbidden | ErrorKind::LeaseLost => "FAILURE_ENDPOINT_CONNECTION_CLOSED",
            ErrorKind::BadInput | ErrorKind::NotFound => "FAILURE_ENDPOINT_CONFIGURATION_INVALID",
            _ => "FAILURE_ENDPOINT_UNKNOWN_ERROR",
        };
        Self { status, wording, cause: detail, key }
    }
}

impl Failure {
    fn worded(status: StatusCode, wording: &'static str, cause: Cow<'static, str>) -> Self {
        Self { status, wording: Some(wording), ..ErrorKind::BadInput.because(cause).into() }
    }

    /// The error for a request that was rejected before it reached a route.
    pub(super) fn before_routing(error: Error) -> Self {
        match error.kind {
            ErrorKind::NotFound => {
                let wording = "No context-path matches the request URI.";
                Self::worded(StatusCode::NOT_FOUND, wording, error.detail)
            }
            ErrorKind::Unavailable => {
                Self { status: StatusCode::SERVICE_UNAVAILABLE, wording: None, ..error.into() }
            }
            _ => error.into(),
        }
    }

    pub(super) fn no_entrypoint() -> Self {
        let cause = "the path has no route for this method, or gravitee.entrypoints leaves it out";
        let wording = "No entrypoint matches the incoming request";
        Self::worded(StatusCode::NOT_FOUND, wording, cause.into())
    }

    pub(super) fn incompatible_qos(cause: String) -> Self {
        let wording =
            "Incompatible Qos capabilities between entrypoint requirements and endpoint supports";
        Self::worded(StatusCode::BAD_REQUEST, wording, cause.into())
    }

    pub(super) fn invalid_configuration(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::worded(StatusCode::INTERNAL_SERVER_ERROR, "Invalid configuration", cause.into())
    }

    /// The failure of a template, which stands for one of Gravitee's overrides.
    pub(super) fn of_override(error: Error) -> Self {
        match error.kind {
            ErrorKind::BadInput => Self::invalid_configuration(error.detail),
            _ => error.into(),
        }
    }

    pub(super) fn is_forbidden(&self) -> bool {
        self.status == StatusCode::FORBIDDEN
    }

    pub(super) fn message(&self) -> &str {
        self.wording.unwrap_or(&self.cause)
    }

    pub(super) fn respond(&self, as_json: bool) -> Response {
        let (status, message) = (self.status, self.message());
        let mut response = if as_json {
            let body = json!({"message": message, "http_status_code": status.as_u16()});
            (status, Json(body)).into_response()
        } else {
            (status, [(CONTENT_TYPE, "text/plain")], message.to_owned()).into_response()
        };
        let cause = &self.cause[..self.cause.floor_char_boundary(MAX_CAUSE_BYTES)];
        let cause = HeaderValue::try_from(cause).ok().filter(|_| self.wording.is_some());
        response.headers_mut().extend(cause.map(|cause| (CAUSE, cause)));
        response
    }
}
