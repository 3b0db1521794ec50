//! The port for probes and for other replicas.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use axum::{
    Extension, Json, Router,
    body::{Body, HttpBody, to_bytes},
    extract::{Request, State},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::{HeaderMap, StatusCode, header::ORIGIN};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::timeout};
use tower::ServiceExt;

use crate::{
    delivery::{Hub, PEER_PATH},
    json,
    telemetry::metrics::{self, sidecar::CONFIG_AGE},
};

/// Where a `POST` from the sidecar's own machine or pod makes it drain.
pub const DRAIN_PATH: &str = "/drain";

/// The bytes of replicas' requests under way. Whoever reaches the pod can send those, so they take
/// nothing from the application's budget.
static PEER_BYTES: Semaphore = Semaphore::const_new(8 << 20);
const PEER_TIMEOUT: Duration = Duration::from_secs(10);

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

async fn settle(State(admin): State<Arc<Admin>>, body: Body) -> Response {
    let length = body.size_hint().exact().and_then(|length| u32::try_from(length).ok());
    let Some(held) = length.and_then(|length| PEER_BYTES.try_acquire_many(length).ok()) else {
        let cause = "it has no room for this request now, or the request declares no length";
        return (StatusCode::TOO_MANY_REQUESTS, cause).into_response();
    };
    let text = timeout(PEER_TIMEOUT, to_bytes(body, held.num_permits())).await;
    let Some(asked) = text.ok().and_then(|text| json::parse(&text.ok()?).ok()) else {
        return (StatusCode::BAD_REQUEST, "this is no request of a replica").into_response();
    };
    match admin.hub.settle_for_peer(asked).await {
        Ok(failed) => Json(failed).into_response(),
        Err(error) => (StatusCode::GATEWAY_TIMEOUT, error.to_string()).into_response(),
    }
}
