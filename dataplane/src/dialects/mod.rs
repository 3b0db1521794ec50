//! The HTTP APIs. A dialect translates between HTTP and the delivery layer, and names no broker.

pub(crate) mod api_docs;
mod axual;
mod cdap;
mod dmaap;
mod gravitee;
mod krakend;
pub(crate) mod native;
mod push;
mod topic_directory;

use std::sync::Arc;

use weir_crds::{config::sidecar::Endpoint, resources};

pub(crate) use self::{native::Weir, push::Pushers};
use crate::http::{
    dialect::{Dialect, PushFormat},
    envelope,
};

fn push_format(dialect: resources::PushDialect) -> PushFormat {
    match dialect {
        resources::PushDialect::Weir => {
            PushFormat { headers: envelope::to_headers, is_final: |_| false }
        }
        resources::PushDialect::Gravitee => gravitee::webhook::FORMAT,
    }
}

/// The dialect of `endpoint`.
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
