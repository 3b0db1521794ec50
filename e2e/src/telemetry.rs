//! Reads Weir's telemetry: spans through an OTLP receiver, and metrics.

use std::{net::IpAddr, path::Path};

use serde_json::Value;

use crate::{
    Api, eventually,
    process::{self, Process},
    scratch,
};

/// A receiver that decodes spans with OpenTelemetry's Python packages.
pub struct Collector {
    /// Such as `http://127.0.0.1:20000`.
    pub url: String,
    protocol: &'static str,
    process: Process,
}

impl Collector {
    /// Listens on `host` for the `protocol`, which is `grpc` or `http/protobuf`.
    pub async fn start(protocol: &'static str, host: IpAddr) -> Self {
        let address = scratch::address_on(host);
        let mut command = process::python("otlp_receiver.py");
        command.args([protocol, &address.to_string()]);
        let mut process = Process::spawn(command);
        process.logged("listening", 1).await;
        Self { url: format!("http://{address}"), protocol, process }
    }

    /// The variables that send spans here without delay.
    pub fn environment(&self) -> [(&'static str, &str); 4] {
        [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &self.url),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", self.protocol),
            ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
            ("OTEL_BSP_SCHEDULE_DELAY", "50"),
        ]
    }

    /// The spans that have come.
    pub fn spans(&self) -> Vec<Value> {
        self.process.log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// Waits for a span whose `field`, such as `id` or `name`, has that `value`.
    pub async fn span(&self, field: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        eventually(&format!("a span whose {field} is {value}"), async || {
            let spans = self.spans();
            spans.iter().find(|span| span[field] == value).cloned().ok_or(spans)
        })
        .await
    }
}

/// The sum of the series in `metrics` that start with `name` and hold all of `labels`, each written
/// as `topic="a"`. It is absent if there is none.
pub fn sum(metrics: &str, name: &str, labels: &[&str]) -> Option<f64> {
    let named = metrics.lines().filter_map(|line| line.strip_prefix(name));
    let series = named.filter(|rest| rest.starts_with(['{', ' ']));
    let fitting = series.filter(|rest| labels.iter().all(|label| rest.contains(label)));
    fitting.map(|rest| rest.rsplit(' ').next().unwrap().parse().unwrap()).reduce(|a, b| a + b)
}

/// Waits until the [`sum`] at the admin port `admin` is `value`.
pub async fn reaches(admin: &Api, name: &str, labels: &[&str], value: impl Into<Option<f64>>) {
    let value = value.into();
    eventually(&format!("{name} {labels:?} to be {value:?}"), async || {
        let seen = sum(&admin.get("/metrics").await.text, name, labels);
        if seen == value { Ok(()) } else { Err(seen) }
    })
    .await;
}

/// Runs `promtool` with `args` in `folder`, which must succeed.
pub async fn promtool(args: &str, folder: &Path, input: &str) {
    let mut command = process::command("promtool");
    command.current_dir(folder).args(args.split(' '));
    process::run(command, input).await.ok();
}
