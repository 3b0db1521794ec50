//! Wire formats. A dialect translates between HTTP and the delivery layer, and names no broker.

mod body;
mod cloud_events;
mod envelope;
mod native;
mod push;
mod routes;
mod template;

use std::sync::Arc;

use axum::{Router, extract::Request, response::Response};
use tower::ServiceExt;
use weir_crds::sidecar;

pub(crate) use self::push::Pushers;
use self::routes::Routes;
use crate::delivery::Grants;

/// All that the pod's own port serves under one configuration.
pub(crate) struct Api {
    routes: Routes,
    native: Router,
}

impl Api {
    pub(crate) fn new(grants: &Grants, endpoints: &[sidecar::Endpoint]) -> Self {
        let native = native::router(Arc::new(grants.caller(|_| true)));
        Self { routes: Routes::new(grants, endpoints), native }
    }

    /// An API that refuses every request, since there is no configuration yet.
    pub(crate) fn unconfigured() -> Self {
        Self { routes: Routes::default(), native: native::unconfigured() }
    }

    pub(crate) async fn serve(&self, request: Request) -> Response {
        match self.routes.find(request.method(), request.uri().path()) {
            Some(Ok(found)) => found.serve(request).await,
            Some(Err(refusal)) => refusal,
            None => {
                let Ok(response) = self.native.clone().oneshot(request).await;
                response
            }
        }
    }
}
