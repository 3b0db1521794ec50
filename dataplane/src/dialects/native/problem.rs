//! Maps errors to statuses and RFC 9457 problem documents.

use std::borrow::Cow;

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use http::{
    HeaderValue, Method, StatusCode,
    header::{CONTENT_TYPE, RETRY_AFTER},
};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::runtime::error::{Error, ErrorKind};

#[derive(Debug, Serialize)]
pub(super) struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    status: u16,
    detail: Cow<'static, str>,
    #[serde(flatten)]
    more: Map<String, Value>,
}

impl From<Error> for Problem {
    fn from(Error { kind, detail }: Error) -> Self {
        let (status, kind, title) = match kind {
            ErrorKind::BadInput => (400, "urn:weir:bad-input", "Bad input"),
            ErrorKind::Unauthenticated => (401, "urn:weir:unknown-caller", "Unknown caller"),
            ErrorKind::Forbidden => (403, "urn:weir:no-grant", "No grant"),
            ErrorKind::NotFound => (404, "urn:weir:not-found", "No such topic or route"),
            ErrorKind::WrongMethod => (405, "urn:weir:wrong-method", "Wrong method"),
            ErrorKind::LeaseLost => (409, "urn:weir:lease-lost", "Lease lost"),
            ErrorKind::TooLarge => (413, "urn:weir:too-large", "Too large"),
            ErrorKind::SlowDown | ErrorKind::Overloaded => (429, "urn:weir:slow-down", "Slow down"),
            ErrorKind::Unavailable => (503, "urn:weir:broker-away", "Broker unavailable"),
            ErrorKind::BadGateway => (502, "urn:weir:backend-failed", "Backend failed"),
            ErrorKind::GatewayTimeout => (504, "urn:weir:backend-too-slow", "Backend too slow"),
            ErrorKind::OutcomeUnknown => (504, "urn:weir:outcome-unknown", "Outcome unknown"),
        };
        Self { kind, title, status, detail, more: Map::new() }
    }
}

impl Problem {
    pub(super) fn wrong_method(method: &Method) -> Self {
        let cause = format!("this path does not take {method}; use another method");
        ErrorKind::WrongMethod.because(cause).into()
    }

    /// Adds a member to the problem document.
    pub(super) fn with(mut self, name: &str, value: impl Serialize) -> Self {
        self.more.insert(name.to_owned(), serde_json::to_value(value).unwrap_or_default());
        self
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_REQUEST);
        let mut response = (status, Json(self)).into_response();
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        if matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}
