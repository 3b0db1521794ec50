//! Routes the requests of one port under one configuration.

use std::sync::Arc;

use axum::{Router, extract::Request, response::Response};
use http::{HeaderValue, Method, StatusCode, header, request::Parts};
use tower::ServiceExt;
use weir_crds::config::sidecar::Endpoint;

use super::{
    Peer, api_docs,
    builder::Builder,
    cors,
    endpoint::EndpointState,
    origin_check::{self, Hosts},
    route_table::{Lookup, RouteTable},
};
use crate::{
    delivery::Caller,
    dialects::{Weir, api_docs::Document, native},
    http::dialect::Dialect,
    runtime::{
        error::{Error, ErrorKind},
        telemetry::metrics::sidecar::RouteMeter,
    },
};

/// The default has no configuration yet, and rejects every request.
#[derive(Default)]
pub(super) struct PortRouter {
    is_configured: bool,
    table: RouteTable,
    /// Oldest first.
    endpoints: Vec<Arc<EndpointState>>,
    /// Set on the pod-local port.
    home: Option<PodLocalApi>,
}

/// The native API on the pod-local port, which needs no ApiEndpoint.
pub(super) struct PodLocalApi {
    caller: Arc<Caller>,
    native: Router,
    hosts: Hosts,
}

impl PodLocalApi {
    pub(super) fn new(caller: Caller, hosts: Hosts) -> Self {
        let caller = Arc::new(caller);
        Self { native: native::router(Arc::clone(&caller)), caller, hosts }
    }
}

impl PortRouter {
    pub(super) fn new(
        endpoints: &[&Endpoint],
        home: Option<PodLocalApi>,
        builder: &mut Builder<'_>,
    ) -> Self {
        let mut table = RouteTable::default();
        let endpoints = endpoints.iter().map(|one| builder.endpoint(one, &mut table)).collect();
        Self { is_configured: true, table, endpoints, home }
    }

    /// It sets `meter` once it knows the request's route.
    pub(super) async fn serve<'a>(
        &'a self,
        request: Request,
        peer: Peer,
        meter: &mut &'a RouteMeter,
    ) -> Response {
        let (head, body) = request.into_parts();
        if !self.is_configured {
            let cause = "the sidecar has no configuration yet; retry once /readyz answers 200";
            return Weir.refuse(ErrorKind::Unavailable.because(cause), &head);
        }
        if let Some(Err(error)) = self.home.as_ref().map(|home| home.hosts.check(&head)) {
            return Weir.refuse(error, &head);
        }
        let is_foreign = origin_check::is_foreign(&head);
        if let Some(home) = &self.home
            && !is_foreign
            && head.uri.path().starts_with(native::ROOT)
            && !self.table.has_under(native::ROOT, &head.method, head.uri.path())
        {
            *meter = native::meter(head.uri.path()).unwrap_or(meter);
            let Ok(response) = home.native.clone().oneshot(Request::from_parts(head, body)).await;
            return response;
        }
        // Boxed, so that the future of the path above stays small.
        Box::pin(self.serve_endpoints(head, body, &peer, is_foreign, meter)).await
    }

    async fn serve_endpoints<'a>(
        &'a self,
        head: Parts,
        body: axum::body::Body,
        peer: &Peer,
        is_foreign: bool,
        meter: &mut &'a RouteMeter,
    ) -> Response {
        let asked = cors::preflight_method(&head);
        let method = asked.as_ref().unwrap_or(&head.method);
        let lookup = self.table.look_up(method, head.uri.path());
        let endpoint = lookup.endpoint().or_else(|| self.fallback(head.uri.path()));
        let cors = endpoint.and_then(|endpoint| endpoint.cors.as_ref());
        let dialect = endpoint.map_or(&Weir as &dyn Dialect, |endpoint| &*endpoint.dialect);
        if let Some((cors, method)) = cors.zip(asked.as_ref()) {
            return cors.preflight(&head, method);
        }
        let permit = cors.and_then(|cors| cors.permit(&head, method));
        // A browser hides a cross-origin response, but in these cases the request alone would do
        // harm.
        let needs_permit = self.home.is_some() || head.headers.contains_key(header::UPGRADE);
        if is_foreign && needs_permit && permit.is_none() {
            return dialect.refuse(origin_check::refusal(), &head);
        }

        let mut response = match lookup {
            Lookup::Found(target, placeholders) => {
                *meter = &target.meter;
                // An endpoint never restricts the native API for the pod's own programs.
                let is_native = target.is_whole_api && head.uri.path().starts_with(native::ROOT);
                let own = self.home.as_ref().filter(|_| is_native && !is_foreign);
                target.serve(head, body, peer, placeholders, own.map(|home| &home.caller)).await
            }
            Lookup::Moved(_, path) => redirect(&head, &path),
            Lookup::OtherMethods(_, allowed) => {
                let cause = format!("this path does not take {}; use another method", head.method);
                let mut response = dialect.refuse(ErrorKind::WrongMethod.because(cause), &head);
                response.headers_mut().extend(allowed.try_into().ok().map(|v| (header::ALLOW, v)));
                response
            }
            Lookup::Missing => {
                match Document::at(head.uri.path()).filter(|_| head.method == Method::GET) {
                    Some(document) => {
                        let own = self.home.as_ref().map(|home| &*home.caller);
                        api_docs::serve(document, &self.table.listings, own, &head, peer).await
                    }
                    None => dialect.refuse(no_route(&head), &head),
                }
            }
        };
        if let Some(cors) = cors {
            cors.decorate(permit, response.headers_mut());
        }
        response
    }

    /// The endpoint whose dialect formats the response to a request that matches no route.
    fn fallback(&self, path: &str) -> Option<&EndpointState> {
        let is_native = self.home.is_some() && path.starts_with(native::ROOT);
        self.endpoints.first().filter(|_| !is_native).map(|endpoint| &**endpoint)
    }
}

fn no_route(head: &Parts) -> Error {
    let path = head.uri.path();
    ErrorKind::NotFound
        .because(format!("there is no route {path:?}; GET /v1/openapi.json lists what may be used"))
}

fn redirect(head: &Parts, path: &str) -> Response {
    let mut response = Response::default();
    *response.status_mut() = match head.method {
        Method::GET => StatusCode::MOVED_PERMANENTLY,
        _ => StatusCode::TEMPORARY_REDIRECT,
    };
    let query = head.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    let location = HeaderValue::try_from(format!("{path}{query}")).ok();
    response.headers_mut().extend(location.map(|to| (header::LOCATION, to)));
    response
}
