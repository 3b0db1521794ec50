//! The admin port: probes, metrics, draining and requests from other replicas.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use axum::{
    Extension, Json, Router,
    body::Body,
    extract::{Request, State},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures::StreamExt;
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};
use tower::ServiceExt;

use crate::{
    delivery::{DeliveryService, PEER_PATH, PEER_SIGNATURE},
    runtime::{
        error::{ErrorKind, Result},
        telemetry::metrics::{self, sidecar::CONFIG_AGE},
    },
};

/// Where a `POST` from the sidecar's own machine or pod makes it drain.
pub const DRAIN_PATH: &str = "/drain";

/// Bounds the bytes of replicas' requests in flight. Anyone who reaches the pod can send those, so
/// they do not count against the application's budget.
static PEER_BYTES: Semaphore = Semaphore::const_new(8 << 20);
const PEER_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Admin {
    pub(crate) delivery: DeliveryService,
    /// Readiness never depends on a broker: a pod must start and keep running while one is
    /// unreachable.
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
        (StatusCode::SERVICE_UNAVAILABLE, "not ready; the log says what it is waiting for\n")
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
    if !is_from_own_pod(from.ip(), &headers) {
        return (StatusCode::FORBIDDEN, "run `weir-sidecar drain` beside the sidecar\n");
    }
    tracing::info!("draining: no more messages are handed out");
    admin.delivery.drain();
    (StatusCode::OK, "draining\n")
}

/// A mesh's proxy delivers remote traffic from loopback too: Istio's from 127.0.0.6, and others from
/// 127.0.0.1 with headers of their own. A browser on the same machine sends `Origin`.
fn is_from_own_pod(from: IpAddr, headers: &HeaderMap) -> bool {
    let is_forwarded = |name: &str| {
        ["x-forwarded-", "x-envoy-", "l5d-"].iter().any(|prefix| name.starts_with(prefix))
            || matches!(name, "forwarded" | "via" | "origin")
    };
    let localhost = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
    localhost.contains(&from.to_canonical())
        && !headers.keys().any(|name| is_forwarded(name.as_str()))
}

async fn settle(State(admin): State<Arc<Admin>>, headers: HeaderMap, body: Body) -> Response {
    let signature = headers.get(PEER_SIGNATURE).map(HeaderValue::as_bytes);
    let late = |_| ErrorKind::BadInput.because("the request did not arrive in time");
    let settling = async {
        let (text, _held) = timeout(PEER_TIMEOUT, read(body)).await.map_err(late)??;
        admin.delivery.settle_for_peer(&text, signature).await
    };
    let error = match settling.await {
        Ok(answer) => return Json(answer).into_response(),
        Err(error) => error,
    };
    let status = match error.kind {
        ErrorKind::BadInput => StatusCode::BAD_REQUEST,
        ErrorKind::Forbidden => StatusCode::FORBIDDEN,
        ErrorKind::SlowDown => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::GATEWAY_TIMEOUT,
    };
    (status, error.to_string()).into_response()
}

/// Reads a replica's request. Its bytes count as they arrive, since anybody can declare a length.
async fn read(body: Body) -> Result<(Vec<u8>, SemaphorePermit<'static>)> {
    let full = || ErrorKind::SlowDown.because("it has no capacity for this request now; retry");
    let (mut text, mut chunks) = (Vec::new(), body.into_data_stream());
    let mut held = PEER_BYTES.try_acquire_many(0).map_err(|_| full())?;
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| ErrorKind::BadInput.because("the request was cut off"))?;
        let length = u32::try_from(chunk.len()).map_err(|_| full())?;
        held.merge(PEER_BYTES.try_acquire_many(length).map_err(|_| full())?);
        text.extend_from_slice(&chunk);
    }
    Ok((text, held))
}
