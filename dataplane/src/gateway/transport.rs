//! Connections to HTTP backends.

use std::time::Duration;

use axum::{body::Body, extract::Request, response::Response};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Builder, Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use tokio::sync::OnceCell;
use tracing::Span;
use weir_crds::config::sidecar::Tls;

use super::Failure;
use crate::runtime::{
    error::ErrorKind,
    net::tls_config,
    telemetry::traces::{self, TraceContext},
};

/// Below the usual idle timeouts of servers, so that no request uses a closing connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_IDLE_PER_HOST: usize = 256;

/// A pool of connections. It uses no proxy, and its callers set the deadlines.
pub(super) struct Transport {
    plain: Client<HttpConnector, Body>,
    /// Created on first use, because loading the system's CA certificates takes time and memory.
    secure: OnceCell<Client<HttpsConnector<HttpConnector>, Body>>,
    trust: Tls,
}

fn parts() -> (Builder, HttpConnector) {
    let (mut builder, mut connector) =
        (Client::builder(TokioExecutor::new()), HttpConnector::new());
    builder.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT);
    builder.pool_max_idle_per_host(MAX_IDLE_PER_HOST).http1_title_case_headers(true);
    connector.set_nodelay(true);
    (builder, connector)
}

impl Transport {
    /// It trusts the CA certificates in the PEM text `ca`, or else the system's.
    pub(super) fn new(ca: Option<String>) -> Self {
        let (builder, connector) = parts();
        Self {
            plain: builder.build(connector),
            secure: OnceCell::new(),
            trust: Tls { ca, identity: None },
        }
    }

    /// Sends `request` with the trace context. Its span ends when the response headers arrive.
    pub(super) async fn send(&self, mut request: Request) -> Result<Response, Failure> {
        let span = traces::span(|| open_span(&request));
        if let Some(context) = span.in_scope(TraceContext::current) {
            context.write_http(request.headers_mut());
        }
        let result = self.exchange(request).await;
        if !span.is_disabled() {
            close_span(&span, &result);
        }
        result
    }

    async fn exchange(&self, request: Request) -> Result<Response, Failure> {
        let sent = if request.uri().scheme() == Some(&http::uri::Scheme::HTTPS) {
            Box::pin(self.secure.get_or_try_init(|| self.secured())).await?.request(request)
        } else {
            self.plain.request(request)
        };
        sent.await.map(|response| response.map(Body::new)).map_err(|error| {
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source());
            // The request body is the caller's, so this error is the caller's fault.
            if causes.clone().any(<dyn std::error::Error>::is::<axum::Error>) {
                return ErrorKind::BadInput.because("the body was cut off; send it again").into();
            }
            let cause = causes.last().map(ToString::to_string).unwrap_or_default();
            tracing::warn!("cannot call a backend: {cause}");
            Failure::of_backend(cause)
        })
    }

    async fn secured(&self) -> Result<Client<HttpsConnector<HttpConnector>, Body>, Failure> {
        let config = tls_config(&self.trust).await;
        let config = config.map_err(|_| {
            Failure::of_backend("there is no CA certificate to trust; check its ca")
        })?;
        let (builder, mut connector) = parts();
        connector.enforce_http(false);
        let secure =
            HttpsConnectorBuilder::new().with_tls_config(config).https_only().enable_http1();
        Ok(builder.build(secure.wrap_connector(connector)))
    }
}

/// The URL is left out, since its path and query may hold a secret.
fn open_span(request: &Request) -> Span {
    tracing::info_span!(
        "backend",
        otel.name = request.method().as_str(),
        otel.kind = "client",
        http.request.method = request.method().as_str(),
        server.address = request.uri().host(),
        server.port = request.uri().port_u16().map(i64::from),
        http.response.status_code = tracing::field::Empty,
    )
}

fn close_span(span: &Span, result: &Result<Response, Failure>) {
    let Ok(status) = result.as_ref().map(Response::status) else {
        return traces::fail(span, "Unreached".into(), "");
    };
    span.record("http.response.status_code", i64::from(status.as_u16()));
    if status.as_u16() >= 400 {
        traces::fail(span, status.as_str().to_owned(), "");
    }
}
