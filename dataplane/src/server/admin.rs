//! The port for probes and for other replicas.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use axum::{
    Extension, Json, Router,
    body::Body,
    extract::{Request, State},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::{HeaderMap, StatusCode, header::ORIGIN};
use parking_lot::Mutex;
use tower::ServiceExt;

use crate::{
    delivery::{Hub, PEER_PATH, PeerRequest},
    dialect::body,
    error::{ErrorKind, Result},
    json,
    telemetry::metrics::{self, sidecar::CONFIG_AGE},
};

/// Where a `POST` from the sidecar's own machine or pod makes it drain.
pub const DRAIN_PATH: &str = "/drain";

pub(crate) struct Admin {
    pub(crate) hub: Hub,
    /// It never depends on a broker: a pod must start, and stay, while one is away.
    pub(crate) ready: AtomicBool,
    /// When the configuration was last known to be current; at first, when the sidecar started.
    pub(crate) confirmed: Mutex<Instant>,
}

pub(crate) fn router(admin: Arc<Admin>) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(measure))
        .route(DRAIN_PATH, post(drain))
        .route(PEER_PATH, post(settle))
        .with_state(admin)
}

pub(crate) async fn serve(router: Router, mut request: Request, from: SocketAddr) -> Response {
    request.extensions_mut().insert(from);
    let Ok(response) = router.oneshot(request).await;
    response
}

async fn readiness(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    if admin.ready.load(Ordering::Relaxed) {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready; the log says what is awaited\n")
    }
}

async fn measure(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    let age = CONFIG_AGE.series([]);
    age.set(admin.confirmed.lock().elapsed().as_secs().cast_signed());
    metrics::render()
}

async fn drain(
    State(admin): State<Arc<Admin>>,
    Extension(from): Extension<SocketAddr>,
    headers: HeaderMap,
) -> impl IntoResponse {
    // A browser on the same machine sends Origin.
    if !from.ip().to_canonical().is_loopback() || headers.contains_key(ORIGIN) {
        return (StatusCode::FORBIDDEN, "run `weir-sidecar drain` beside the sidecar\n");
    }
    tracing::info!("draining: no more messages are handed out");
    admin.hub.drain();
    (StatusCode::OK, "draining\n")
}

async fn settle(State(admin): State<Arc<Admin>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let asked = match read_verdict(&head.headers, body).await {
        Ok(asked) => asked,
        Err(error) => return (StatusCode::BAD_REQUEST, error.to_string()).into_response(),
    };
    match admin.hub.settle_for_peer(asked).await {
        Ok(failed) => Json(failed).into_response(),
        Err(error) => (StatusCode::GATEWAY_TIMEOUT, error.to_string()).into_response(),
    }
}

/// Whoever reaches the pod can send one, so it has the deadline and the budget of all bodies.
async fn read_verdict(headers: &HeaderMap, body: Body) -> Result<PeerRequest> {
    let whole = body::read(headers, body).await?;
    json::parse(&whole.bytes).map_err(|error| {
        ErrorKind::BadInput.because(format!("this is no request of a replica: {error}"))
    })
}
