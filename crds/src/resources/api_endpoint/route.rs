//! The routes of an ApiEndpoint.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    HumanDuration,
    resources::{
        Backend, CallerRateLimit, ConsumeRoute, FlatmapStep, HEADER_NAME_PATTERN, Jwt, Method,
        ProduceRoute, RateLimit, is_default, schemas::any_object,
    },
};

/// One method and path, and what a call to it does.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(has(self.produce) ? 1 : 0) + (has(self.consume) ? 1 : 0) + (has(self.backends) ? 1 : 0) == 1",
    "message": "set exactly one of produce, consume and backends",
}]))]
pub struct Route {
    /// The path, such as `/orders/{region}`. A `{placeholder}` matches one segment. A final `/*`
    /// matches the rest, which is appended to each `urlPattern`; `/{*name}` gives it a name instead.
    #[schemars(length(max = 1024), regex(pattern = "^/"))]
    pub path: String,
    /// The HTTP method. By default it is `POST` to produce, and otherwise `GET`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<Method>,
    /// A description for the OpenAPI document.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048))]
    pub description: Option<String>,
    /// Require a valid token. Fields that are unset here are taken from the endpoint's `jwt`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwt: Option<Jwt>,
    /// A rate limit on all requests to the route together, per pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// A rate limit on each caller's requests to the route, per pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller_rate_limit: Option<CallerRateLimit>,
    /// A JSON Schema that the request body must match.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub request_schema: Option<Value>,
    /// Publish the request's body as one message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub produce: Option<ProduceRoute>,
    /// Poll or stream a topic. `POST` to `ack`, `nack` and `extend` below the path settles messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consume: Option<ConsumeRoute>,
    /// How long the whole call may take; with backends, 2s by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<HumanDuration>,
    /// How long clients and caches may keep a complete response. Weir itself caches nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache_ttl: Option<HumanDuration>,
    /// Send this many copies of each backend's request, and take the first success.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 16))]
    pub concurrent_calls: Option<i32>,
    /// The request headers to forward to the backends, or `*` for all. None by default.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256), regex(pattern = HEADER_NAME_PATTERN)))]
    pub input_headers: Vec<String>,
    /// The query parameters to forward to the backends, or `*` for all. None by default.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256)))]
    pub input_query_strings: Vec<String>,
    /// The format of the response; `json` by default. `no-op` streams one backend's response
    /// unchanged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output_encoding: Option<OutputEncoding>,
    /// Call the backends one after another, so that `{resp0_owner.id}` can use an earlier response.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sequential: bool,
    /// Steps that reshape the merged response.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub flatmap: Vec<FlatmapStep>,
    /// Data to add to the response.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub static_data: Option<StaticData>,
    /// The backends to call. Their responses are merged into one object.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 32))]
    pub backends: Vec<Backend>,
}

/// The format of a route's response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum OutputEncoding {
    /// A JSON object.
    #[default]
    Json,
    /// The same as `json`.
    FastJson,
    /// The list under `collection`.
    JsonCollection,
    /// XML.
    Xml,
    /// YAML.
    Yaml,
    /// JSON, XML or YAML, as `Accept` asks.
    Negotiate,
    /// The text under `content`.
    String,
    /// The backend's own status, headers and body.
    NoOp,
}

/// Fixed data to add to a response.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StaticData {
    /// These keys replace those of the response. When they are added, the status is 200 even if
    /// every backend failed.
    #[schemars(schema_with = "any_object")]
    pub data: Value,
    /// When the data is added: `Always`, the default, on `Success`, when `Errored`, or if the
    /// response is `Complete` or `Incomplete`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub when: StaticWhen,
}

/// When static data applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum StaticWhen {
    /// In every case.
    #[default]
    Always,
    /// If no backend failed.
    Success,
    /// If any backend failed.
    Errored,
    /// If every backend returned its data.
    Complete,
    /// If any backend did not return its data.
    Incomplete,
}

impl Route {
    /// The method, with its default filled in.
    pub fn method(&self) -> Method {
        self.method.unwrap_or(if self.produce.is_some() { Method::Post } else { Method::Get })
    }

    /// Whether a backend's response is passed through unchanged.
    pub fn is_no_op(&self) -> bool {
        self.output_encoding == Some(OutputEncoding::NoOp)
    }

    /// Each topic that it uses: the path of its field, its verb, and its template.
    pub(crate) fn topics(&self) -> impl Iterator<Item = (String, &'static str, &str)> {
        let backends = self.backends.iter().enumerate();
        let backends = backends.map(|(at, b)| (format!("backends[{at}]."), &b.produce, &b.consume));
        let all = [(String::new(), &self.produce, &self.consume)].into_iter().chain(backends);
        all.filter_map(|(field, produce, consume)| {
            let produced = produce.as_ref().map(|to| ("produce", &to.topic));
            let (verb, topic) = produced.or(consume.as_ref().map(|of| ("consume", &of.topic)))?;
            Some((format!("{field}{verb}.topic"), verb, topic.as_str()))
        })
    }
}
