//! The operator's health probes and metrics. Neither `/healthz` nor `/readyz` depends on a broker.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::Context as _;
use axum::{Router, extract::State, http::StatusCode, routing::get};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use weir_dataplane::runtime::telemetry::metrics;

/// Whether this replica's view of the cluster can be trusted.
#[derive(Clone)]
pub(super) struct Health(Arc<Inner>);

struct Inner {
    patience: Duration,
    started: AtomicBool,
    outages: Mutex<Vec<Weak<Outage>>>,
}

/// Marks a watch as broken until it is dropped.
pub(super) struct Outage {
    watch: String,
    since: Instant,
}

impl Health {
    /// Both checks fail while an outage is older than `patience`.
    pub(super) fn new(patience: Duration) -> Self {
        Self(Arc::new(Inner { patience, started: false.into(), outages: Mutex::default() }))
    }

    /// From now on the replica is ready whenever it is healthy.
    pub(super) fn started(&self) {
        self.0.started.store(true, Ordering::Relaxed);
    }

    pub(super) fn outage(&self, watch: &str) -> Arc<Outage> {
        let outage = Arc::new(Outage { watch: watch.to_owned(), since: Instant::now() });
        let mut outages = self.0.outages.lock();
        outages.retain(|outage| outage.strong_count() > 0);
        outages.push(Arc::downgrade(&outage));
        outage
    }

    /// Names a watch that has stayed broken, if there is one.
    pub(super) fn check(&self) -> Result<(), String> {
        let outages = self.0.outages.lock();
        let mut outages = outages.iter().filter_map(Weak::upgrade);
        outages.find(|outage| outage.since.elapsed() > self.0.patience).map_or(Ok(()), |outage| {
            Err(format!("the watch of {} is broken; the operator's log says why", outage.watch))
        })
    }

    pub(super) async fn serve(&self, address: SocketAddr) -> anyhow::Result<()> {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}; choose another --admin"))?;
        let routes = Router::new()
            .route("/healthz", get(live))
            .route("/readyz", get(ready))
            .route("/metrics", get(async || metrics::render()));
        Ok(axum::serve(listener, routes.with_state(self.clone())).await?)
    }
}

type Answer = Result<&'static str, (StatusCode, String)>;

async fn live(State(health): State<Health>) -> Answer {
    health.check().map(|()| "ok").map_err(|cause| (StatusCode::SERVICE_UNAVAILABLE, cause))
}

async fn ready(State(health): State<Health>) -> Answer {
    if !health.0.started.load(Ordering::Relaxed) {
        return Err((StatusCode::SERVICE_UNAVAILABLE, "still reading the cluster".to_owned()));
    }
    live(State(health)).await
}
