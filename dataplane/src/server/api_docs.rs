//! Serves `/v1/openapi.json` and `/v1/asyncapi.json`. Each lists only what its caller may use.

use std::sync::Arc;

use axum::response::Response;
use http::request::Parts;
use weir_crds::{
    config::sidecar::Endpoint,
    resources::{self, NATIVE_PATH, Route},
};

use super::{Peer, auth::AuthPolicy, endpoint::EndpointState};
use crate::{
    delivery::Caller,
    dialects::api_docs::{Document, OwnRoute, VisibleApi},
};

/// A route, or the native API, with its authentication policy.
pub(super) struct Listing {
    route: Option<Route>,
    home: String,
    is_native: bool,
    auth_policy: AuthPolicy,
    served: Arc<EndpointState>,
}

impl Listing {
    /// Without a `route`, returns a listing only if the endpoint serves the native API.
    pub(super) fn new(
        endpoint: &Endpoint,
        route: Option<&Route>,
        auth_policy: &AuthPolicy,
        served: &Arc<EndpointState>,
    ) -> Option<Self> {
        (route.is_some() || endpoint.base_paths.iter().any(|base| base == NATIVE_PATH)).then(|| {
            Self {
                route: route.cloned(),
                home: endpoint.id.namespace.clone(),
                is_native: endpoint.settings.dialect == resources::Dialect::Weir,
                auth_policy: auth_policy.clone(),
                served: Arc::clone(served),
            }
        })
    }
}

/// `own` is the caller on the pod-local port. On the exposed port, a caller that no route accepts
/// is rejected.
pub(super) async fn serve(
    document: Document,
    listings: &[Listing],
    own: Option<&Caller>,
    head: &Parts,
    peer: &Peer,
) -> Response {
    let (mut admitted, mut refusal) = (Vec::new(), None);
    for listing in listings {
        let dialect = &*listing.served.dialect;
        match listing.auth_policy.authenticate(&mut head.clone(), peer, dialect).await {
            Ok(admission) => admitted.push((listing, admission.caller)),
            Err(error) => refusal = refusal.or(Some((listing, error))),
        }
    }
    if let Some((listing, error)) = refusal.filter(|_| admitted.is_empty() && own.is_none()) {
        return listing.auth_policy.challenge(listing.served.dialect.refuse(error, head));
    }
    let exposed = admitted.iter().find(|(listing, _)| listing.route.is_none());
    let routes = admitted.iter().filter_map(|(Listing { route, home, is_native, .. }, caller)| {
        Some(OwnRoute { route: route.as_ref()?, home, caller, is_native: *is_native })
    });
    let native = own.or(exposed.map(|(_, caller)| &**caller));
    let visible = VisibleApi { native, routes: routes.collect(), needs_credentials: own.is_none() };
    document.respond(&visible).await
}
