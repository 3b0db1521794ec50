//! Prometheus metrics.
//!
//! A [`Metric`] is a static. Each of its series is exported as long as a reference to it exists, so
//! the series of a deleted resource disappear, and counting needs no lookup. Label values come from
//! resources or fixed lists, never from a caller.

pub(crate) mod sidecar;

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Weak},
};

use http::{HeaderName, header::CONTENT_TYPE};
use parking_lot::{Mutex, Once};
pub use prometheus_client::metrics::{counter::Counter, gauge::Gauge, histogram::Histogram};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, prometheus_text},
    metrics::TypedMetric,
    registry::Registry,
};

/// The metrics that have had a series, by their names.
static IN_USE: Mutex<BTreeMap<&str, &dyn Shown>> = Mutex::new(BTreeMap::new());

/// A metric of the type `M`, with `N` labels.
pub struct Metric<M, const N: usize> {
    name: &'static str,
    help: &'static str,
    labels: [&'static str; N],
    make: fn() -> M,
    series: Mutex<BTreeMap<[String; N], Weak<M>>>,
    listed: Once,
}

type Labels<const N: usize> = [&'static str; N];

impl<const N: usize> Metric<Counter, N> {
    /// It is shown with `_total` after its `name`.
    pub const fn counter(name: &'static str, labels: Labels<N>, help: &'static str) -> Self {
        Self::new(name, labels, help, Counter::default)
    }
}

impl<const N: usize> Metric<Gauge, N> {
    /// A whole number that goes up and down.
    pub const fn gauge(name: &'static str, labels: Labels<N>, help: &'static str) -> Self {
        Self::new(name, labels, help, Gauge::default)
    }
}

impl<const N: usize> Metric<Histogram, N> {
    /// How many seconds a call takes.
    pub const fn durations(name: &'static str, labels: Labels<N>, help: &'static str) -> Self {
        const BUCKETS: [f64; 12] =
            [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0];
        Self::new(name, labels, help, || Histogram::new(BUCKETS))
    }
}

impl<M: EncodeMetric + TypedMetric + Send + Sync, const N: usize> Metric<M, N> {
    const fn new(
        name: &'static str,
        labels: Labels<N>,
        help: &'static str,
        make: fn() -> M,
    ) -> Self {
        Self { name, help, labels, make, series: Mutex::new(BTreeMap::new()), listed: Once::new() }
    }

    /// The series with these values of the labels. All who hold it at one time share it.
    pub fn series(&'static self, values: [&str; N]) -> Arc<M> {
        self.listed.call_once(|| IN_USE.lock().extend([(self.name, self as &dyn Shown)]));
        let (mut all, values) = (self.series.lock(), values.map(str::to_owned));
        if let Some(series) = all.get(&values).and_then(Weak::upgrade) {
            return series;
        }
        // Only occasionally, so that creating many series does not take quadratic time.
        if all.len().is_power_of_two() {
            all.retain(|_, series| series.strong_count() > 0);
        }
        let series = Arc::new((self.make)());
        all.insert(values, Arc::downgrade(&series));
        series
    }
}

/// One owner's contribution to a gauge. It is subtracted on drop.
#[derive(Debug)]
pub struct Share {
    gauge: Arc<Gauge>,
    amount: i64,
}

impl Share {
    /// Adds `amount` to `gauge`.
    pub fn new(gauge: Arc<Gauge>, amount: usize) -> Self {
        let mut share = Self { gauge, amount: 0 };
        share.set(amount);
        share
    }

    pub(crate) fn set(&mut self, amount: usize) {
        let amount = amount.try_into().unwrap_or_default();
        self.gauge.inc_by(amount - std::mem::replace(&mut self.amount, amount));
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

trait Shown: Sync {
    fn show(&self, to: &mut DescriptorEncoder<'_>) -> fmt::Result;
}

impl<M: EncodeMetric + TypedMetric + Send + Sync, const N: usize> Shown for Metric<M, N> {
    fn show(&self, to: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let all = self.series.lock();
        let mut family = to.encode_descriptor(self.name, self.help, None, M::TYPE)?;
        for (values, series) in all.iter().filter_map(|(at, series)| Some((at, series.upgrade()?)))
        {
            let labels = self.labels.into_iter().zip(values.iter().map(String::as_str));
            let labels: Vec<_> = labels.filter(|(_, value)| !value.is_empty()).collect();
            series.encode(family.encode_family(&labels)?)?;
        }
        Ok(())
    }
}

#[derive(Debug)]
struct InUse;

impl Collector for InUse {
    fn encode(&self, mut to: DescriptorEncoder<'_>) -> fmt::Result {
        IN_USE.lock().values().try_for_each(|metric| metric.show(&mut to))
    }
}

/// The header and body of the response to `GET /metrics`.
pub fn render() -> ([(HeaderName, &'static str); 1], String) {
    static BUILD: Metric<Gauge, 1> = Metric::gauge("build_info", ["version"], "Always 1");
    static TASKS: Metric<Gauge, 0> =
        Metric::gauge("tasks", [], "Asynchronous tasks that are alive");
    let (build, tasks) = (BUILD.series([env!("CARGO_PKG_VERSION")]), TASKS.series([]));
    build.set(1);
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        tasks.set(runtime.metrics().num_alive_tasks().try_into().unwrap_or(i64::MAX));
    }

    let (mut registry, mut text) = (Registry::with_prefix("weir"), String::new());
    registry.register_collector(Box::new(InUse));
    // Writing to a String cannot fail.
    let _ = prometheus_text::encode(&mut text, &registry);
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_labels_value_cannot_end_its_quotes_or_its_line() {
        static ODD: Metric<Gauge, 1> = Metric::gauge("odd", ["name"], "Has an odd label");
        let _series = ODD.series(["a\"b\\\nc"]);
        let (_, text) = render();
        assert!(text.contains(r#"name="a\"b\\\nc""#), "{text}");
    }
}
