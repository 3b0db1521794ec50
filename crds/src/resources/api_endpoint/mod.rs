//! The `ApiEndpoint` resource.

mod backend;
mod dialects;
mod method;
mod protection;
mod provisioning;
mod route;
mod topic_route;
mod validation;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{
    backend::*, dialects::*, method::*, protection::*, provisioning::*, route::*, topic_route::*,
};
use super::{EndpointTls, Jwt, NAME_PATTERN, Progress, Selector, is_default};

/// The base path of the native API.
pub const NATIVE_PATH: &str = "/v1/topics";

/// The port of exposed endpoints, on pods and on Services.
pub const EXPOSED_PORT: u16 = 7421;

/// Which pods serve the routes, for whom, and what each route does.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "weir.dev",
    version = "v1",
    kind = "ApiEndpoint",
    namespaced,
    category = "weir",
    status = "ApiEndpointStatus",
    derive = "PartialEq",
    doc = "An HTTP API of your own in front of topics and HTTP services.",
    printcolumn = r#"{"name": "URL", "type": "string", "jsonPath": ".status.url"}"#,
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Status", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
pub struct ApiEndpointSpec {
    /// Selects the pods in this namespace whose sidecars serve the endpoint. If unset, the endpoint
    /// gets its own gateway Deployment. `weir dev` serves every ApiEndpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_selector: Option<Selector>,
    /// The number of pods in the gateway Deployment. If unset, it starts with one and an autoscaler
    /// may change it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1000))]
    pub replicas: Option<i32>,
    /// The Subscriptions in this namespace that may call the endpoint. A request has only its
    /// caller's grants.
    #[schemars(length(min = 1, max = 1000), inner(length(max = 253), regex(pattern = NAME_PATTERN)))]
    pub subscriptions: Vec<String>,
    /// `Pod`, the default, serves on loopback port 7420, for the pod's own containers. `Cluster`
    /// serves on port 7421 with a Service, and callers must authenticate. A gateway is always
    /// `Cluster`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exposure: Option<Exposure>,
    /// Which product's HTTP API this endpoint imitates. `Weir`, the default, `Gravitee` and
    /// `KrakenD` serve `routes`. `Axual`, `DMaaP` and `CDAP` serve that product's whole API.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dialect: Dialect,
    /// A path prefix for a product's whole API, such as `/messaging`. Empty by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), regex(pattern = r"^(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*/?$"))]
    pub base_path: Option<String>,
    /// Lets callers create topics, ACLs and API keys over REST. They are stored as resources.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provisioning: Option<super::Provisioning>,
    /// The Subscription used for requests without credentials. It must be listed in
    /// `subscriptions`. A request with a wrong credential is still rejected.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub anonymous: Option<String>,
    /// Serve the endpoint over TLS only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<EndpointTls>,
    /// How JSON Web Tokens are validated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwt: Option<Jwt>,
    /// Which cross-origin browser requests are allowed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
    /// A rate limit on all requests to the endpoint together, per pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// A rate limit for each caller, per pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller_rate_limit: Option<CallerRateLimit>,
    /// The networks, such as `10.0.0.0/8`, whose `X-Forwarded-For` and `X-Real-IP` headers are
    /// trusted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 64)))]
    pub trusted_proxies: Vec<String>,
    /// Lets a placeholder start within a segment, as in `/report.{format}`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub mid_segment_placeholders: bool,
    /// Settings of the dialect `KrakenD`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub krakend: Option<KrakendSettings>,
    /// Settings of the dialect `DMaaP`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dmaap: Option<DmaapSettings>,
    /// Settings of the dialect `CDAP`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cdap: Option<CdapSettings>,
    /// Settings of the dialect `Gravitee`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gravitee: Option<GraviteeSettings>,
    /// Settings of the dialect `Axual`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub axual: Option<AxualSettings>,
    /// The routes. If there are none, the dialect `Weir` serves the native API.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub routes: Vec<Route>,
}

/// Who can reach an endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Exposure {
    /// The containers of the pod that serves it.
    Pod,
    /// Any client that can reach its Service.
    Cluster,
}

/// Whether the routes can be served, and where.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ApiEndpointStatus {
    /// The conditions.
    #[serde(flatten)]
    pub progress: Progress,
    /// The in-cluster URL of an exposed endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// The last 500 topics that callers deleted, so that a re-created topic gets the next
    /// generation.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deleted_topics: Vec<super::DeletedTopic>,
}

impl ApiEndpointSpec {
    /// The names of the Secrets that the spec uses, all in its own namespace.
    pub fn secret_names(&self) -> impl Iterator<Item = &str> {
        let tls = self.tls.iter().flat_map(EndpointTls::secret_names);
        tls.chain(self.key_set_names())
    }

    /// The names of the Secrets that hold keys for tokens.
    pub fn key_set_names(&self) -> impl Iterator<Item = &str> {
        let routes = self.routes.iter().filter_map(|route| route.jwt.as_ref());
        self.jwt.iter().chain(routes).filter_map(|jwt| jwt.jwks_secret_name.as_deref())
    }

    /// `basePath` without a trailing slash.
    pub fn base_path(&self) -> &str {
        self.base_path.as_deref().unwrap_or_default().trim_end_matches('/')
    }

    /// The base paths under which it serves a whole API.
    pub(crate) fn base_paths(&self, exposure: Exposure) -> Vec<String> {
        // The pod-local port always has the native API, so an endpoint there only adds CORS and
        // rate limits.
        let adds = exposure == Exposure::Cluster
            || self.cors.is_some()
            || self.rate_limit.is_some()
            || self.caller_rate_limit.is_some();
        if self.dialect == Dialect::Weir && self.routes.is_empty() && adds {
            return vec![NATIVE_PATH.to_owned()];
        }
        self.dialect.api_roots().iter().map(|root| [self.base_path(), root].concat()).collect()
    }

    /// The first field that is set and is valid only on an exposed endpoint.
    pub(crate) fn field_for_exposure(&self) -> Option<String> {
        let own = [
            ("replicas", self.replicas.is_some()),
            ("anonymous", self.anonymous.is_some()),
            ("tls", self.tls.is_some()),
            ("jwt", self.jwt.is_some()),
        ];
        let own = own.into_iter().find(|(_, is_set)| *is_set).map(|(name, _)| name.to_owned());
        let route = self.routes.iter().position(|route| route.jwt.is_some());
        own.or_else(|| Some(format!("routes[{}].jwt", route?)))
    }
}

/// The name of the Service of the exposed ApiEndpoint `name`, and of its gateway's Deployment and
/// service account.
pub fn exposed_name(name: &str) -> String {
    format!("weir-{name}")
}
