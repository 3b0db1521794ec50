//! Prometheus metrics. Every label comes from a resource, and none from a caller.

use std::sync::LazyLock;

use prometheus_client::{
    metrics::{counter::Counter, family::Family},
    registry::Registry,
};
use weir_crds::Id;

/// What is counted for each Subscription and Topic.
#[derive(Clone, Copy)]
pub(crate) enum Count {
    Produced,
    Delivered,
    Redelivered,
    Filtered,
    DeadLettered,
}

/// In the order of [`Count`].
const COUNTS: [(&str, &str); 5] = [
    ("produced", "Messages that the broker confirmed"),
    ("delivered", "Messages handed to clients, repeats included"),
    ("redelivered", "Messages handed to clients again after a failure"),
    ("filtered", "Messages acknowledged unseen because the filter did not match"),
    ("dead_lettered", "Messages moved to the dead-letter topic"),
];

type Labels = [(&'static str, String); 2];

struct Metrics {
    registry: Registry,
    counts: [Family<Labels, Counter>; COUNTS.len()],
}

static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let mut registry = Registry::with_prefix("weir");
    let counts = COUNTS.map(|(name, help)| {
        let family = Family::default();
        registry.register(format!("messages_{name}"), help, family.clone());
        family
    });
    Metrics { registry, counts }
});

/// The counters of one Subscription on one Topic, looked up ahead so that counting takes no lock.
#[derive(Clone)]
pub(crate) struct Meter([Counter; COUNTS.len()]);

fn labels(subscription: &Id, topic: &Id) -> Labels {
    [("subscription", subscription.to_string()), ("topic", topic.to_string())]
}

impl Meter {
    pub(crate) fn new(subscription: &Id, topic: &Id) -> Self {
        let labels = labels(subscription, topic);
        Self(METRICS.counts.each_ref().map(|family| family.get_or_create(&labels).clone()))
    }

    /// Takes the series of a grant that is gone out of the output.
    pub(crate) fn forget(subscription: &Id, topic: &Id) {
        for family in &METRICS.counts {
            family.remove(&labels(subscription, topic));
        }
    }

    pub(crate) fn add(&self, count: Count, messages: usize) {
        self.0[count as usize].inc_by(messages as u64);
    }
}

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) fn render() -> String {
    let mut text = String::new();
    // Writing to a String cannot fail.
    let _ = prometheus_client::encoding::text::encode(&mut text, &METRICS.registry);
    text
}
