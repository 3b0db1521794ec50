//! Delivery by `POST`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{HTTP_URL_PATTERN, MAX_ACK_TIMEOUT, NAME_PATTERN};
use crate::Span;

/// Where and how a sidecar posts messages.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Push {
    /// Gets each message as a `POST`, and acknowledges it with a 2xx. Redirects are not followed.
    #[schemars(length(max = 2048), regex(pattern = HTTP_URL_PATTERN))]
    pub url: String,
    /// How many requests each sidecar has open at once.
    #[serde(default = "default_concurrency")]
    #[schemars(range(min = 1, max = 1000))]
    pub concurrency: i32,
    /// How long a request may take. It must be below `ackTimeout`, of which it is nine tenths by
    /// default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
    /// The wait before a failed message is sent again. It doubles with each failure, and a longer
    /// `Retry-After` takes its place.
    #[serde(default = "default_backoff")]
    pub backoff: Span,
    /// The longest that `backoff` grows to.
    #[serde(default = "default_max_backoff")]
    pub max_backoff: Span,
    /// A Secret of this namespace, each key of which is sent as a header, such as `Authorization`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub headers_secret_name: Option<String>,
    /// Send every message as a CloudEvent, in `Binary` or `Structured` mode. Without it each is
    /// sent as it was published.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cloud_events: Option<CloudEventsMode>,
}

fn default_concurrency() -> i32 {
    8
}

fn default_backoff() -> Span {
    Span::seconds(1)
}

fn default_max_backoff() -> Span {
    Span::seconds(60)
}

/// How a CloudEvent travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum CloudEventsMode {
    /// Its attributes are headers, and its data is the body.
    Binary,
    /// All of it is one JSON document.
    Structured,
}

impl Push {
    /// The first field at fault, and the cause.
    pub(super) fn fault(&self, ack_timeout: Span) -> Option<(&'static str, String)> {
        if let Some(cause) = super::url_fault(&self.url) {
            return Some(("push.url", cause));
        }
        if self.timeout.is_some_and(|timeout| timeout.get().is_zero() || timeout >= ack_timeout) {
            let cause = format!("give more than 0s and less than the ackTimeout of {ack_timeout}");
            return Some(("push.timeout", cause));
        }
        if self.backoff.get().is_zero() || self.backoff > self.max_backoff {
            return Some(("push.backoff", "give more than 0s, and maxBackoff at most".to_owned()));
        }
        (self.max_backoff > MAX_ACK_TIMEOUT)
            .then(|| ("push.maxBackoff", format!("give {MAX_ACK_TIMEOUT} at most")))
    }
}
