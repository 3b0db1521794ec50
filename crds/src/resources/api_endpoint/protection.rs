//! Rate limits, CORS and circuit breakers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    HumanDuration,
    resources::{HEADER_NAME_PATTERN, is_default},
};

/// A token bucket: it starts full, and refills at a steady rate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RateLimit {
    /// The number of calls allowed per `every`.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub rate: i32,
    /// The period that `rate` applies to; 1s by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub every: Option<HumanDuration>,
    /// The number of calls allowed in a burst; `rate` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub burst: Option<i32>,
}

/// A token bucket for each caller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CallerRateLimit {
    /// The size of each bucket.
    #[serde(flatten)]
    pub limit: RateLimit,
    /// How callers are identified: by `Subscription`, the default, by `Address`, or by the `Header`
    /// or `Placeholder` called `name`. A request without that header or placeholder is rejected.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CallerKey,
    /// The name of the header or placeholder.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), regex(pattern = HEADER_NAME_PATTERN))]
    pub name: Option<String>,
}

/// How a rate limit identifies callers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum CallerKey {
    /// The Subscription that they act as.
    #[default]
    Subscription,
    /// Their IP address.
    Address,
    /// The value of a header.
    Header,
    /// The value of a placeholder.
    Placeholder,
}

/// Which web pages may call, and what they may send and read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cors {
    /// Origins such as `https://shop.example` or `https://*.shop.example`, or `*` for all.
    #[schemars(length(min = 1, max = 100), inner(length(min = 1, max = 300)))]
    pub allow_origins: Vec<String>,
    /// The methods that pages may use; all by default.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 16), regex(pattern = "^[A-Z]+$")))]
    pub allow_methods: Vec<String>,
    /// The headers that pages may send; all by default.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256), regex(pattern = HEADER_NAME_PATTERN)))]
    pub allow_headers: Vec<String>,
    /// The response headers that pages may read, besides the safelisted ones.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256), regex(pattern = HEADER_NAME_PATTERN)))]
    pub expose_headers: Vec<String>,
    /// Let pages send cookies and client certificates.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_credentials: bool,
    /// Let pages of public sites call an address of a private network.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_private_network: bool,
    /// How long a browser may cache a preflight response.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_age: Option<HumanDuration>,
    /// The status of a preflight response; 204 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 200, max = 299))]
    pub preflight_status: Option<i32>,
}

/// Stops calls to a backend that keeps failing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CircuitBreaker {
    /// The breaker opens after more than this many consecutive failures.
    #[schemars(range(min = 0, max = 1_000_000))]
    pub max_errors: i32,
    /// How often the failure count is reset; never by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interval: Option<HumanDuration>,
    /// How long the breaker stays open before it lets a trial call through; 1m by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub open_for: Option<HumanDuration>,
}

/// Reads a network such as `10.0.0.0/8`, or one address.
pub fn parse_network(text: &str) -> Option<ipnet::IpNet> {
    text.parse().ok().or_else(|| text.parse::<std::net::IpAddr>().ok().map(Into::into))
}
