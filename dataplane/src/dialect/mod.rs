//! Wire formats. A dialect translates between HTTP and the delivery layer, and names no broker.

mod backends;
pub(crate) mod body;
mod cloud_events;
pub(crate) mod describe;
mod envelope;
pub(crate) mod frame;
mod krakend;
pub(crate) mod native;
mod push;
mod routes;
mod template;

use std::sync::Arc;

use weir_crds::{
    resources::{self, Method},
    sidecar::Endpoint,
};

use self::frame::Dialect;
pub(crate) use self::{push::Pushers, routes::Weir};

/// The dialect that `endpoint` speaks.
pub(crate) fn of(endpoint: &Endpoint) -> Arc<dyn Dialect> {
    match endpoint.settings.dialect {
        resources::Dialect::Weir => Arc::new(Weir),
        resources::Dialect::KrakenD => {
            Arc::new(krakend::KrakenD(endpoint.settings.krakend.clone().unwrap_or_default().into()))
        }
    }
}

fn http_method(method: Method) -> http::Method {
    match method {
        Method::Get => http::Method::GET,
        Method::Post => http::Method::POST,
        Method::Put => http::Method::PUT,
        Method::Patch => http::Method::PATCH,
        Method::Delete => http::Method::DELETE,
    }
}
