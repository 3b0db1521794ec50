//! The settings of each product whose HTTP API an ApiEndpoint can imitate.

mod axual;
mod cdap;
mod dmaap;
mod gravitee;
mod krakend;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::{axual::*, cdap::*, dmaap::*, gravitee::*, krakend::*};
use super::ApiEndpointSpec;
use crate::{Fault, resources::ensure};

/// The product whose HTTP API an endpoint imitates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Dialect {
    /// Weir's own.
    #[default]
    Weir,
    /// Gravitee's message APIs.
    Gravitee,
    /// The whole API of Axual's REST Proxy.
    Axual,
    /// The KrakenD gateway.
    KrakenD,
    /// ONAP's Message Router.
    DMaaP,
    /// CDAP's messaging service.
    CDAP,
}

impl Dialect {
    /// The paths of the product's whole API, below `basePath`. Empty if the dialect serves routes.
    pub(super) fn api_roots(self) -> &'static [&'static str] {
        match self {
            Self::Axual => &["/stream", "/topic", "/schema"],
            Self::DMaaP => &["/events", "/topics", "/apiKeys", "/dmaap/v1"],
            Self::CDAP => &["/v1/namespaces", "/v3/namespaces"],
            Self::Weir | Self::Gravitee | Self::KrakenD => &[],
        }
    }

    /// Whether it has calls that list and create topics.
    pub(crate) fn manages_topics(self) -> bool {
        matches!(self, Self::DMaaP | Self::CDAP)
    }

    /// Whether it serves a `produce` or `consume` route as a route with that one backend.
    pub(super) fn treats_topics_as_backends(self) -> bool {
        self == Self::KrakenD
    }

    /// Fails if the dialect reserves a route's `path`.
    pub(super) fn check_path(self, path: &str) -> Result<(), Fault> {
        if self == Self::KrakenD { krakend::check_path(path) } else { Ok(()) }
    }

    /// Fails unless its routes may set `consume.routingKey`.
    pub(super) fn check_routing_key_support(self) -> Result<(), Fault> {
        ensure(self == Self::Gravitee, "consume.routingKey", "this needs dialect: Gravitee")
    }
}

impl ApiEndpointSpec {
    /// Removes `provisioning`, and turns off the dialect settings that require it.
    pub fn disable_provisioning(&mut self) {
        self.provisioning = None;
        if let Some(dmaap) = &mut self.dmaap {
            dmaap.create_on_publish = false;
        }
    }
}

/// Finds the first fault in the dialect-specific settings. Its field is relative to `spec`.
pub(super) fn check_settings(spec: &ApiEndpointSpec) -> Result<(), Fault> {
    let needs = |is_set: bool, field, dialect: Dialect| {
        let message = format!("these settings need dialect: {dialect:?}");
        ensure(!is_set || spec.dialect == dialect, field, &message)
    };
    needs(spec.krakend.is_some(), "krakend", Dialect::KrakenD)?;

    let is_whole_api = !spec.dialect.api_roots().is_empty();
    let message = "this dialect serves a whole API; put routes in an ApiEndpoint of their own";
    ensure(!is_whole_api || spec.routes.is_empty(), "routes", message)?;
    let message = "this is for a dialect that serves a whole API; write it in each route's path";
    ensure(is_whole_api || spec.base_path.is_none(), "basePath", message)?;

    needs(spec.dmaap.is_some(), "dmaap", Dialect::DMaaP)?;
    needs(spec.cdap.is_some(), "cdap", Dialect::CDAP)?;
    spec.dmaap.iter().try_for_each(|settings| settings.check(spec))?;
    needs(spec.gravitee.is_some(), "gravitee", Dialect::Gravitee)?;
    if spec.dialect == Dialect::Gravitee {
        spec.gravitee.clone().unwrap_or_default().check(spec)?;
    }
    needs(spec.axual.is_some(), "axual", Dialect::Axual)?;
    spec.axual.iter().try_for_each(AxualSettings::check)
}
