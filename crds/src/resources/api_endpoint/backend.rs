//! The backends that a route calls, and how their responses are reshaped.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::resources::{
    CircuitBreaker, ConsumeRoute, HEADER_NAME_PATTERN, Method, ProduceRoute, RateLimit, is_default,
};

const HOST_PATTERN: &str = r"^https?://[^\s/?#@]+/?$";

/// An HTTP service or a topic. Its response is reshaped by `target`, `allow`, `deny`, `mapping`,
/// `flatmap` and `group`, in that order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backend {
    /// The service's base URLs, such as `http://crm:8080`. Several are called round-robin.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 300), regex(pattern = HOST_PATTERN)))]
    pub hosts: Vec<String>,
    /// A template of the path and query; `/` by default. Besides the path's placeholders it may use
    /// `{JWT.claim}`, `{resp0_key}` in a sequence, and `{#…}`. Every value is escaped.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), regex(pattern = "^/"))]
    pub url_pattern: Option<String>,
    /// The HTTP method of the call. Defaults to the route's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<Method>,
    /// The CA certificates for `https` hosts, in PEM. Defaults to the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65_536))]
    pub ca: Option<String>,
    /// Instead of `hosts`: publish the request's body and its forwarded headers. This returns no
    /// data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub produce: Option<ProduceRoute>,
    /// Instead of `hosts`: consume one message. It is acknowledged before the caller receives it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consume: Option<ConsumeRoute>,
    /// Narrows the route's `inputHeaders` for this backend.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256), regex(pattern = HEADER_NAME_PATTERN)))]
    pub input_headers: Vec<String>,
    /// Narrows the route's `inputQueryStrings` for this backend.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256)))]
    pub input_query_strings: Vec<String>,
    /// How the response is parsed: `json`, the default, expects an object; `safejson` puts a list
    /// under `collection` and a scalar under `content`; `string` puts the body under `content`;
    /// `xml`; or `no-op`, which needs the same `outputEncoding`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<BackendEncoding>,
    /// The response is a JSON list. It is put under `collection`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_collection: bool,
    /// The dotted path of the object that replaces the response.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub target: Option<String>,
    /// Keep only these dotted paths.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 256)))]
    pub allow: Vec<String>,
    /// Remove these dotted paths.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 256)))]
    pub deny: Vec<String>,
    /// Renames top-level keys: a map from old name to new name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub mapping: BTreeMap<String, String>,
    /// Steps that reshape the response. Their paths can reach into lists.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub flatmap: Vec<FlatmapStep>,
    /// The key to put the response under.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub group: Option<String>,
    /// Return an error status and its body as data. With the value `stock`, the key is
    /// `error_stock`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub error_details: Option<String>,
    /// Pass its error status to the caller, if it is the only backend or the first of a sequence.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pass_error_status: bool,
    /// A rate limit on calls to this backend, per pod. A call over the limit fails.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// Stop calling it for a while when it keeps failing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub circuit_breaker: Option<CircuitBreaker>,
}

/// How a backend's response is parsed. Its `Content-Type` is ignored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum BackendEncoding {
    /// A JSON object.
    #[default]
    Json,
    /// Any JSON.
    Safejson,
    /// Text.
    String,
    /// XML.
    Xml,
    /// The response is not parsed.
    NoOp,
}

/// One change to a response.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FlatmapStep {
    /// `Move` the first path to the second, `Delete` every path, or `Append` the first list to the
    /// second and remove it.
    pub op: FlatmapOp,
    /// Dotted paths, in which a part may be a list's index, or `*` for every item or key.
    #[schemars(length(min = 1, max = 100), inner(length(min = 1, max = 256)))]
    pub paths: Vec<String>,
}

/// What a flatmap step does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum FlatmapOp {
    /// Moves or renames.
    Move,
    /// Removes.
    Delete,
    /// Joins two lists.
    Append,
}
