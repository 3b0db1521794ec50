//! The `ApiEndpoint` resource.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{NAME_PATTERN, Progress, Selector, TOPIC_REFERENCE_PATTERN, Validate};
use crate::{
    Fault, did_you_mean,
    template::{RoutePath, Template},
};

/// Which pods serve the routes, for whom, and what each route does.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "weir.dev",
    version = "v1",
    kind = "ApiEndpoint",
    namespaced,
    category = "weir",
    status = "ApiEndpointStatus",
    derive = "PartialEq",
    doc = "HTTP routes of your own in front of topics, served by sidecars.",
    printcolumn = r#"{"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name": "Status", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
pub struct ApiEndpointSpec {
    /// The pods of this namespace whose sidecars serve the routes, on port 7420. A cluster needs
    /// it; `weir dev` serves every ApiEndpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_selector: Option<Selector>,
    /// The Subscriptions of this namespace that may call the routes. A call has its caller's
    /// grants and no more.
    #[schemars(length(min = 1, max = 1000), inner(length(max = 253), regex(pattern = NAME_PATTERN)))]
    pub subscriptions: Vec<String>,
    /// The routes. They are tried before the native API under `/v1/topics`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub routes: Vec<Route>,
}

/// One method and path, and what a call to it does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.produce) != has(self.consume)",
    "message": "set exactly one of produce and consume",
}]))]
pub struct Route {
    /// The path, such as `/orders/{region}`. A `{placeholder}` matches one segment.
    #[schemars(length(max = 1024), regex(pattern = "^/"))]
    pub path: String,
    /// The HTTP method. By default it is `POST` to produce and `GET` to consume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<Method>,
    /// Publish the request's body as one message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub produce: Option<ProduceRoute>,
    /// Poll a topic. `POST` to `ack`, `nack` and `extend` below the path settles the messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consume: Option<ConsumeRoute>,
}

/// An HTTP method.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "UPPERCASE")]
#[expect(missing_docs, reason = "each variant is the name of its method")]
pub enum Method {
    Get,
    Post,
    Put,
    Patch,
    Delete,
}

impl Method {
    /// The method as HTTP spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Post => "POST",
            Self::Put => "PUT",
            Self::Patch => "PATCH",
            Self::Delete => "DELETE",
        }
    }
}

/// Where a route publishes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ProduceRoute {
    /// The Topic, as the callers' Subscriptions name it.
    #[schemars(length(max = 317), regex(pattern = TOPIC_REFERENCE_PATTERN))]
    pub topic: String,
    /// The message's key, in which `{name}` stands for a placeholder of the path, and `{#…}` for a
    /// CEL expression over `request`, `message` and `subscription`. Without it the caller's
    /// `Weir-Key` header is the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub key: Option<String>,
}

/// What a route polls.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ConsumeRoute {
    /// The Topic, as the callers' Subscriptions name it.
    #[schemars(length(max = 317), regex(pattern = TOPIC_REFERENCE_PATTERN))]
    pub topic: String,
}

/// Whether the routes can be served.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ApiEndpointStatus {
    /// The conditions.
    #[serde(flatten)]
    pub progress: Progress,
}

impl Route {
    /// The method, with its default filled in.
    pub fn method(&self) -> Method {
        self.method.unwrap_or(if self.produce.is_some() { Method::Post } else { Method::Get })
    }

    fn check(&self) -> Result<(), (&'static str, String)> {
        let path = RoutePath::parse(&self.path).map_err(|cause| ("path", cause))?;
        let Some(key) = self.produce.as_ref().and_then(|produce| produce.key.as_deref()) else {
            return Ok(());
        };
        let key = Template::parse(key).map_err(|cause| ("produce.key", cause))?;
        let known = || path.placeholders.iter().map(String::as_str);
        match key.placeholders().find(|name| !known().any(|known| known == *name)) {
            Some(name) => {
                let hint = did_you_mean(name, known());
                Err(("produce.key", format!("the path has no placeholder {{{name}}}.{hint}")))
            }
            None => Ok(()),
        }
    }
}

impl Validate for ApiEndpoint {
    fn validate(&self) -> Vec<Fault> {
        let routes = self.spec.routes.iter().enumerate();
        routes
            .filter_map(|(index, route)| {
                let (field, message) = route.check().err()?;
                Some(Fault::invalid(format!("spec.routes[{index}].{field}"), message))
            })
            .collect()
    }
}
