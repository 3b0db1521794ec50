//! The four custom resources. Doc comments here become the descriptions in `kubectl explain`.
//!
//! Every value that a schema allows must deserialize, or one resource would break the watch for
//! all. Checks that a schema cannot express are in [`Validate`].

mod api_endpoint;
pub(crate) mod brokers;
pub(crate) mod common;
mod credentials;
mod origin;
mod schemas;
mod subscription;
mod topic;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON,
};
use kube::CustomResourceExt;
use serde_json::json;

pub use self::{
    api_endpoint::*,
    brokers::*,
    common::{access::*, selector::*, status::*},
    credentials::*,
    origin::*,
    schemas::*,
    subscription::*,
    topic::*,
};
use crate::Fault;

/// The annotation that, with the value `true`, stops Weir from acting on a resource.
pub const PAUSED_ANNOTATION: &str = "weir.dev/paused";

const NAME_PATTERN: &str = r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";
const NAMESPACE_PATTERN: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
const TOPIC_REFERENCE_PATTERN: &str =
    r"^([a-z0-9]([-a-z0-9]*[a-z0-9])?/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";
const HTTP_URL_PATTERN: &str = r"^https?://[^\s/?#@]+([/?][^\s#]*)?$";
const HEADER_NAME_PATTERN: &str = r"^[A-Za-z0-9!#$%&*+.^_|~-]+$";
/// `resolve` checks a name further, by the rules of its broker.
const NAME_ON_BROKER_PATTERN: &str = r"^[^\s#*>]([^#*>]*[^\s#*>])?$";

/// The checks of a single resource that its schema cannot express.
pub trait Validate {
    /// Returns every fault. `resolve` ignores a resource that has any.
    fn validate(&self) -> Vec<Fault>;
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What is wrong with an HTTP URL that matched the schema's pattern, if anything.
fn url_fault(url: &str) -> Option<String> {
    let error = url::Url::parse(url).err()?;
    Some(format!("it is not a URL ({error}); write one as http://127.0.0.1:8080/orders"))
}

/// The four `CustomResourceDefinition`s.
pub fn definitions() -> Vec<CustomResourceDefinition> {
    [Broker::crd(), Topic::crd(), Subscription::crd(), ApiEndpoint::crd()]
        .into_iter()
        .map(with_unobserved_status)
        .collect()
}

/// kstatus treats a resource with no status as ready, so `helm --wait` would not wait for it.
fn with_unobserved_status(mut definition: CustomResourceDefinition) -> CustomResourceDefinition {
    let statuses = definition.spec.versions.iter_mut().filter_map(|version| {
        version.schema.as_mut()?.open_api_v3_schema.as_mut()?.properties.as_mut()?.get_mut("status")
    });
    for status in statuses {
        status.default = Some(JSON(json!({"observedGeneration": -1})));
    }
    definition
}

fn ensure(holds: bool, field: &str, message: &str) -> Result<(), Fault> {
    holds.then_some(()).ok_or_else(|| Fault::invalid(field, message))
}
