//! Logs, traces and metrics, for both the sidecar and the operator.

mod export;
mod logs;
pub mod metrics;
pub mod traces;

use std::time::Duration;

use opentelemetry::trace::TracerProvider as _;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::{Metadata, level_filters::LevelFilter};
use tracing_subscriber::{
    Layer, Registry,
    filter::{Targets, filter_fn},
    prelude::*,
};

/// How long the last spans have to reach the collector.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Sends the spans that are still queued when it is dropped, which blocks for a moment.
#[must_use]
pub struct Telemetry(Option<SdkTracerProvider>);

impl Telemetry {
    /// Starts to log, and to export traces as `service` if the `OTEL_*` variables ask for that. Call
    /// it once, outside any runtime, and after [`init`](super::process::init).
    pub fn start(service: &'static str) -> Self {
        let (provider, fault) = match export::provider(service) {
            Ok(provider) => (provider, None),
            Err(fault) => (None, Some(fault)),
        };
        let spans = provider.as_ref().map(|provider| {
            traces::turn_on();
            tracing_opentelemetry::layer()
                .with_tracer(provider.tracer("weir"))
                .with_location(false)
                .with_target(false)
                .with_threads(false)
                .with_tracked_inactivity(false)
        });
        tracing_subscriber::registry().with(filter()).with(logs::Lines::new()).with(spans).init();
        if let Some(fault) = fault {
            tracing::error!("no traces are sent: {fault}; correct the OTEL_* variables");
        }
        Self(provider)
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(provider) = &self.0 {
            // The exporter has logged why.
            let _ = provider.shutdown_with_timeout(FLUSH_TIMEOUT);
        }
    }
}

fn is_own(metadata: &Metadata<'_>) -> bool {
    metadata.target().starts_with("weir")
}

/// Enables Weir's own spans, and the log lines that `WEIR_LOG` selects. It is one global filter,
/// because per-layer filters lose the line that follows a library's `log_enabled!`.
fn filter() -> impl Layer<Registry> {
    let asked = std::env::var("WEIR_LOG").ok().filter(|text| !text.is_empty());
    let lines: Targets = asked.and_then(|text| text.parse().ok()).unwrap_or_default();
    let level = lines.default_level().unwrap_or(LevelFilter::INFO);
    let most = lines.iter().map(|(_, level)| level).fold(level.max(LevelFilter::INFO), Ord::max);
    let lines = lines.with_default(level);
    let admits = move |metadata: &Metadata<'_>| {
        if metadata.is_span() {
            is_own(metadata)
        } else {
            lines.would_enable(metadata.target(), metadata.level())
        }
    };
    filter_fn(admits).with_max_level_hint(most)
}
