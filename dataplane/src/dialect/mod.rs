//! Wire formats. A dialect translates between HTTP and the delivery layer, and names no broker.

mod accept;
mod axual;
mod backends;
pub(crate) mod body;
mod budget;
mod cdap;
mod cloud_events;
pub(crate) mod describe;
mod directory;
mod dmaap;
mod envelope;
pub(crate) mod frame;
#[cfg(test)]
mod fuzz;
mod gravitee;
mod handshake;
mod krakend;
pub(crate) mod native;
mod oauth;
mod push;
mod routes;
mod template;
mod xml;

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
        resources::Dialect::Gravitee => Arc::new(gravitee::Gravitee),
        resources::Dialect::Axual => Arc::new(axual::Axual),
        resources::Dialect::DMaaP => {
            Arc::new(dmaap::Dmaap(endpoint.settings.dmaap.clone().unwrap_or_default()))
        }
        resources::Dialect::CDAP => {
            Arc::new(cdap::Cdap(endpoint.settings.cdap.clone().unwrap_or_default()))
        }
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
