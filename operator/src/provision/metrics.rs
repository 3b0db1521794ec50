//! The span and the metrics of reconciling one broker.

use std::{fmt::Display, sync::Arc, time::Instant};

use tracing::Instrument;
use weir_crds::Id;
use weir_dataplane::runtime::telemetry::{
    metrics::{Counter, Gauge, Histogram, Metric},
    traces,
};

use super::Failures;

static RECONCILES: Metric<Counter, 2> = Metric::counter(
    "reconciles",
    ["broker", "result"],
    "Passes that compared a broker with its resources",
);
static DURATION: Metric<Histogram, 1> =
    Metric::durations("reconcile_duration_seconds", ["broker"], "Duration of reconcile passes");
static UP: Metric<Gauge, 1> =
    Metric::gauge("broker_up", ["broker"], "1 if the last pass could read the broker");

/// Its series are exported until it is dropped.
pub(crate) struct ReconcileMetrics {
    broker: String,
    /// All resources were provisioned, some were not, or the broker could not be read.
    results: [Arc<Counter>; 3],
    duration: Arc<Histogram>,
    /// `None` until a pass has ended.
    up: Option<Arc<Gauge>>,
}

impl ReconcileMetrics {
    pub(crate) fn new(broker: &Id) -> Self {
        let broker = broker.to_string();
        let results = ["success", "partial", "error"].map(|r| RECONCILES.series([&broker, r]));
        Self { results, duration: DURATION.series([&broker]), up: None, broker }
    }

    /// Runs `pass` in a span of its own, and counts it.
    pub(crate) async fn observe<E: Display>(
        &mut self,
        pass: impl Future<Output = Result<Failures, E>>,
    ) -> Result<Failures, E> {
        let span = traces::span(|| tracing::info_span!("reconcile", weir.broker = self.broker));
        let began = Instant::now();
        let result = pass.instrument(span.clone()).await;
        self.duration.observe(began.elapsed().as_secs_f64());
        self.up.get_or_insert_with(|| UP.series([&self.broker])).set(result.is_ok().into());
        let [success, partial, error] = &self.results;
        match result.as_ref().map(Failures::first_key_value) {
            Ok(None) => success,
            Ok(Some((owner, _))) => {
                traces::fail(&span, "partial".into(), &format!("see the status of {owner}"));
                partial
            }
            Err(cause) => {
                traces::fail(&span, "error".into(), &cause.to_string());
                error
            }
        }
        .inc();
        result
    }
}
