//! Gives every request its ids, its trace span and its metrics.

use std::{
    sync::{Arc, LazyLock},
    time::Instant,
};

use arc_swap::ArcSwap;
use axum::{extract::Request, response::Response};
use http::{HeaderMap, HeaderName, HeaderValue};
use tracing::{Instrument, Span, field::Empty};

use super::{Peer, port_router::PortRouter};
use crate::runtime::telemetry::{
    metrics::sidecar::{RouteMeter, method_label},
    traces::{self, TraceContext},
};

const REQUEST_ID: HeaderName = HeaderName::from_static("weir-request-id");
const TRANSACTION_ID: HeaderName = HeaderName::from_static("weir-transaction-id");
const MAX_ID_BYTES: usize = 128;

static NO_ROUTE: LazyLock<RouteMeter> = LazyLock::new(RouteMeter::default);

/// Serves a request under the configuration that is current when it arrives.
pub(super) fn serve(
    router: &ArcSwap<PortRouter>,
    request: Request,
    peer: Peer,
) -> impl Future<Output = Response> + use<> {
    let (router, began): (Arc<PortRouter>, _) = (router.load_full(), Instant::now());
    let id = given(request.headers(), &REQUEST_ID).unwrap_or_else(new_id);
    let transaction = given(request.headers(), &TRANSACTION_ID).unwrap_or_else(|| id.clone());
    let (method, trace) =
        (method_label(request.method()), TraceContext::read_http(request.headers()));
    let span = traces::span(|| open_span(&request, method, &peer, &id, trace.as_ref()));
    let serving = traces::for_request(id.clone(), trace, async move {
        let mut meter = &*NO_ROUTE;
        let mut response = router.serve(request, peer, &mut meter).await;
        let (status, took) = (response.status(), began.elapsed());
        meter.record(method, status, took);
        tracing::debug!(method, route = meter.route, status = status.as_u16(), ?took, "answered");
        close_span(&traces::span(Span::current), method, &meter.route, &response);
        response.headers_mut().insert(REQUEST_ID, id);
        response.headers_mut().insert(TRANSACTION_ID, transaction);
        response
    });
    serving.instrument(span)
}

fn given(headers: &HeaderMap, name: &HeaderName) -> Option<HeaderValue> {
    headers.get(name).filter(|id| (1..=MAX_ID_BYTES).contains(&id.len())).cloned()
}

fn new_id() -> HeaderValue {
    let mut text = uuid::Uuid::encode_buffer();
    let text = uuid::Uuid::new_v4().hyphenated().encode_lower(&mut text);
    HeaderValue::from_str(text).unwrap_or(HeaderValue::from_static("-"))
}

fn open_span(
    request: &Request,
    method: &str,
    peer: &Peer,
    id: &HeaderValue,
    caller: Option<&TraceContext>,
) -> Span {
    let path = request.uri().path();
    let span = tracing::info_span!(
        parent: None,
        "request",
        otel.name = method,
        otel.kind = "server",
        http.request.method = method,
        url.scheme = if peer.tls.is_some() { "https" } else { "http" },
        url.path = &path[..path.floor_char_boundary(traces::MAX_ATTRIBUTE_BYTES)],
        weir.request.id = id.to_str().ok(),
        http.route = Empty,
        http.response.status_code = Empty,
    );
    if let Some(caller) = caller {
        caller.adopt(&span);
    }
    span
}

fn close_span(span: &Span, method: &str, route: &str, response: &Response) {
    if span.is_disabled() {
        return;
    }
    if !route.is_empty() {
        traces::rename(span, format!("{method} {route}"));
        span.record("http.route", route);
    }
    let status = response.status();
    span.record("http.response.status_code", i64::from(status.as_u16()));
    if status.is_server_error() {
        traces::fail(span, status.as_str().to_owned(), "");
    }
}
