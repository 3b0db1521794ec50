//! Maps errors to the Message Router's statuses and codes.

use std::fmt::Display;

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use http::{HeaderValue, StatusCode, header::RETRY_AFTER};
use serde::Serialize;
use weir_crds::resources::Access;

use crate::runtime::error::{Error, ErrorKind};

/// An HTTP status and an `mrstatus`.
type Codes = (u16, u16);

/// Clients read the outcome from `status` and `message`, and not from the status line.
#[derive(Debug, Serialize)]
pub(super) struct Failure {
    mrstatus: u16,
    #[serde(rename = "helpURL")]
    help_url: &'static str,
    message: String,
    status: u16,
    #[serde(skip)]
    retry_after: u64,
}

/// The codes that depend on the operation.
#[derive(Clone, Copy)]
pub(super) struct Step {
    invalid: Codes,
    denied: Codes,
    missing: Codes,
}

impl Step {
    pub(super) const ANY: Self = Self::new(3001, (403, 4002), (404, 3001));
    pub(super) const PUBLISH: Self = Self::new(5003, (401, 5009), (404, 3001));
    pub(super) const CONSUME: Self = Self::new(5008, (401, 5008), (404, 3001));
    pub(super) const SHOW_TOPIC: Self = Self::new(6002, (403, 4002), (404, 6002));
    pub(super) const CREATE_TOPIC: Self = Self::new(6003, (401, 6003), (404, 6003));
    pub(super) const DELETE_TOPIC: Self = Self::new(6004, (401, 6003), (404, 6004));
    pub(super) const KEYS: Self = Self::new(1004, (404, 1004), (404, 1004));

    const fn new(invalid: u16, denied: Codes, missing: Codes) -> Self {
        Self { invalid: (400, invalid), denied, missing }
    }

    pub(super) fn show_acl(access: Access) -> Self {
        match access {
            Access::Produce => Self::new(6005, (403, 4002), (404, 6005)),
            Access::Consume => Self::new(6006, (403, 4002), (403, 6006)),
        }
    }

    pub(super) fn set_access(access: Access, is_allowed: bool) -> Self {
        match (access, is_allowed) {
            (Access::Produce, true) => Self::new(6007, (401, 6003), (404, 6007)),
            (Access::Produce, false) => Self::new(6008, (401, 6003), (403, 6008)),
            (Access::Consume, true) => Self::new(6009, (403, 6009), (403, 6009)),
            (Access::Consume, false) => Self::new(6010, (401, 6003), (403, 6010)),
        }
    }

    pub(super) fn failed(self, error: impl Into<Error>) -> Failure {
        let Error { kind, detail } = error.into();
        let codes = match kind {
            ErrorKind::BadInput => self.invalid,
            ErrorKind::Forbidden => self.denied,
            ErrorKind::NotFound => self.missing,
            ErrorKind::Unauthenticated => (401, 4001),
            ErrorKind::WrongMethod => (405, 3003),
            ErrorKind::TooLarge => (413, 5001),
            ErrorKind::SlowDown | ErrorKind::Overloaded => (429, 5012),
            ErrorKind::OutcomeUnknown | ErrorKind::GatewayTimeout => (504, 5006),
            ErrorKind::Unavailable | ErrorKind::LeaseLost | ErrorKind::BadGateway => (503, 3002),
        };
        Failure::new(codes, detail)
    }

    /// Like [`Step::failed`], for the search for the topic `name`.
    pub(super) fn not_found(self, error: Error, name: &str) -> Failure {
        match error.kind {
            ErrorKind::NotFound => {
                Failure::new(self.missing, format!("No such topic exists.-[{name}]"))
            }
            _ => self.failed(error),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Step::ANY.failed(error)
    }
}

impl Failure {
    fn new((status, mrstatus): Codes, message: impl Into<String>) -> Self {
        let help_url = "http://onap.readthedocs.io";
        Self { mrstatus, help_url, message: message.into(), status, retry_after: 1 }
    }

    pub(super) fn bad_json(cause: impl Display) -> Self {
        Self::new((400, 5005), format!("Incorrect JSON object ({cause}); correct it"))
    }

    pub(super) fn incomplete_poll() -> Self {
        Self::new((404, 5008), "A group and an id are needed; ask for /events/TOPIC/GROUP/ID")
    }

    pub(super) fn busy_polling(retry_after: u64) -> Self {
        let message = "This client is making too many requests. Please use a long poll setting to \
                       decrease the number of requests that result in empty responses.";
        Self { retry_after, ..Self::new((429, 5012), message) }
    }

    pub(super) fn message_too_large(limit: usize) -> Self {
        let message =
            format!("Message size exceeds the limit of {limit} bytes; send a smaller one");
        Self::new((413, 5004), message)
    }

    /// A batch of which the broker confirmed `count` messages, or that could not be read.
    pub(super) fn unpublished(topic: &str, count: usize, error: Error) -> Self {
        let codes = match error.kind {
            _ if count > 0 => (500, 5007),
            ErrorKind::BadInput => (400, 5007),
            ErrorKind::TooLarge => (413, 5004),
            ErrorKind::Unavailable => (503, 5002),
            _ => return Step::PUBLISH.failed(error),
        };
        let message = format!(
            "Error while publishing data to topic.:{topic}.Successfully published number of \
             messages :{count}.{error}"
        );
        Self::new(codes, message)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_REQUEST);
        let may_pass = matches!(self.status, 429 | 503);
        let wait = may_pass.then(|| [(RETRY_AFTER, HeaderValue::from(self.retry_after))]);
        (status, wait, Json(self)).into_response()
    }
}
