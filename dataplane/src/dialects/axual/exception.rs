//! Maps errors to statuses and `AxualRestException` bodies.

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use http::{StatusCode, request::Parts};
use serde_json::json;

use crate::runtime::{
    error::{Error, ErrorKind},
    message::{now_millis, rfc3339},
};

pub(super) fn respond(error: &Error, head: &Parts) -> Response {
    let status = match error.kind {
        ErrorKind::BadInput => StatusCode::BAD_REQUEST,
        ErrorKind::Unauthenticated | ErrorKind::Forbidden => StatusCode::FORBIDDEN,
        ErrorKind::NotFound => StatusCode::NOT_FOUND,
        ErrorKind::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
        ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        ErrorKind::SlowDown | ErrorKind::Overloaded => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    let body = json!({
        "timestamp": rfc3339(now_millis()).to_string().replace('Z', "+00:00"),
        "status": status.as_u16(),
        "error": status.canonical_reason(),
        "message": error.detail,
        "path": head.uri.path(),
    });
    (status, Json(body)).into_response()
}
