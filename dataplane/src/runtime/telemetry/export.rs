//! Sending spans over OTLP.
//!
//! The SDK queues a bounded number of spans, drops the rest, and sends from its own thread. So an
//! unreachable or slow collector costs neither requests nor memory.

use std::{error::Error, time::Duration};

use opentelemetry::KeyValue;
use opentelemetry_otlp::{
    SpanExporter, WithHttpConfig, WithTonicConfig,
    tonic_types::transport::{Certificate, ClientTlsConfig},
};
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    resource::{EnvResourceDetector, TelemetryResourceDetector},
    trace::{self, SdkTracerProvider, SpanData},
};
use tokio::runtime::Runtime;

use crate::runtime::http_client;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns `None` unless the environment names a collector.
pub(super) fn provider(service: &'static str) -> Result<Option<SdkTracerProvider>, Box<dyn Error>> {
    let endpoint = setting("ENDPOINT");
    let is_wanted = match variable("OTEL_TRACES_EXPORTER").as_deref() {
        None => endpoint.is_some(),
        Some("otlp") => true,
        Some("none") => false,
        Some(other) => {
            return Err(format!("the exporter {other:?} is neither otlp nor none").into());
        }
    };
    let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|v| v.eq_ignore_ascii_case("true"));
    if !is_wanted || is_disabled {
        return Ok(None);
    }
    // Later sources override earlier ones.
    let resource = Resource::builder_empty()
        .with_service_name(service)
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_detectors(&[
            Box::new(TelemetryResourceDetector),
            Box::new(EnvResourceDetector::new()),
        ])
        .with_attributes(
            variable("OTEL_SERVICE_NAME").map(|name| KeyValue::new("service.name", name)),
        );
    let background = BackgroundExporter::new(&endpoint.unwrap_or_default())?;
    let provider = SdkTracerProvider::builder().with_resource(resource.build());
    Ok(Some(provider.with_batch_exporter(background).build()))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// One of the exporter's settings, for traces or else for all signals.
fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// An exporter with its own runtime, so that it does not run on the serving thread.
#[derive(Debug)]
struct BackgroundExporter {
    exporter: SpanExporter,
    runtime: Runtime,
}

impl BackgroundExporter {
    fn new(endpoint: &str) -> Result<Self, Box<dyn Error>> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("otlp").enable_all().build()?;
        let read = |path| std::fs::read_to_string(&path).map_err(|e| format!("{path}: {e}"));
        let ca = setting("CERTIFICATE").map(read).transpose()?;
        let inside = runtime.enter();
        let exporter = match setting("PROTOCOL").as_deref() {
            None | Some("http/protobuf") => {
                let timeout = setting("TIMEOUT").and_then(|millis| millis.parse().ok());
                let timeout = timeout.map_or(DEFAULT_TIMEOUT, Duration::from_millis);
                let client =
                    http_client::builder(endpoint, ca.as_deref())?.timeout(timeout).build()?;
                SpanExporter::builder().with_http().with_http_client(client).build()?
            }
            Some("grpc") if endpoint.starts_with("http:") || endpoint.is_empty() => {
                SpanExporter::builder().with_tonic().build()?
            }
            Some("grpc") => {
                let tls = match ca {
                    Some(ca) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(ca)),
                    None => ClientTlsConfig::new().with_enabled_roots(),
                };
                SpanExporter::builder().with_tonic().with_tls_config(tls).build()?
            }
            Some(other) => {
                return Err(format!("the protocol {other:?} is not http/protobuf or grpc").into());
            }
        };
        drop(inside);
        Ok(Self { exporter, runtime })
    }
}

impl trace::SpanExporter for BackgroundExporter {
    fn export(&self, batch: Vec<SpanData>) -> impl Future<Output = OTelSdkResult> + Send {
        // The SDK calls this on its own thread, which has nothing else to do.
        let result = self.runtime.block_on(self.exporter.export(batch));
        if let Err(error) = &result {
            tracing::warn!("spans are dropped: {error}; check the collector and its address");
        }
        std::future::ready(result)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}
