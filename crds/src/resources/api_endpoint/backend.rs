//! What a route calls, and how each answer is shaped.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::resources::{
    CircuitBreaker, ConsumeRoute, HEADER_NAME_PATTERN, Method, ProduceRoute, RateLimit, is_default,
};

const HOST_PATTERN: &str = r"^https?://[^\s/?#@]+/?$";

/// An HTTP service or a topic. Its answer goes through `target`, `allow`, `deny`, `mapping`,
/// `flatmap` and `group`, in that order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backend {
    /// Where the service is, such as `http://crm:8080`. Several take turns.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(max = 300), regex(pattern = HOST_PATTERN)))]
    pub hosts: Vec<String>,
    /// A template of the path and query; `/` by default. Besides the path's placeholders it may use
    /// `{JWT.claim}`, `{resp0_key}` in a sequence, and `{#…}`. Every value is escaped.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), regex(pattern = "^/"))]
    pub url_pattern: Option<String>,
    /// The method to call it with; the route's by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<Method>,
    /// The authorities that `https` hosts are checked against, in PEM; the system's by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65_536))]
    pub ca: Option<String>,
    /// In place of `hosts`: publish the body, with the headers that pass. It gives no data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub produce: Option<ProduceRoute>,
    /// In place of `hosts`: take one message. It is acknowledged before the caller has it.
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
    /// How its answer is read: `json`, the default, is an object; `safejson` puts a list under
    /// `collection` and a scalar under `content`; `string` puts the body under `content`; `xml`; or
    /// `no-op`, which goes with that `outputEncoding`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<BackendEncoding>,
    /// The answer is a JSON list, and is put under `collection`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_collection: bool,
    /// The dotted path of the object that takes the answer's place.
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
    /// New names for top-level keys, by their old names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub mapping: BTreeMap<String, String>,
    /// Steps that reshape the answer, and that reach into lists.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub flatmap: Vec<FlatmapStep>,
    /// The key to put the answer under.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub group: Option<String>,
    /// With the value `stock`, a failing status and its body become data under `error_stock`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub error_details: Option<String>,
    /// Answer with its failing status, if it is the only backend or the first of a sequence.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pass_error_status: bool,
    /// A limit on the calls to it from each pod. A call over it fails.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// Stop calling it for a while when it keeps failing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub circuit_breaker: Option<CircuitBreaker>,
}

/// How a backend's answer is read. Its `Content-Type` does not count.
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
    /// Not at all.
    NoOp,
}

/// One change to an answer.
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
