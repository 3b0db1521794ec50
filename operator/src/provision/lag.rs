//! Measures consumer lag. It asks the broker rather than the sidecars, because a stopped consumer
//! is the one that matters.

use std::{sync::Arc, time::Duration};

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use weir_crds::{
    Id,
    config::{desired, sidecar::Consumer},
};
use weir_dataplane::runtime::telemetry::metrics::{Gauge, Metric};

use super::Provisioner;

const INTERVAL: Duration = Duration::from_secs(10);

static LAG: Metric<Gauge, 2> = Metric::gauge(
    "consumer_lag_messages",
    ["subscription", "topic"],
    "Messages that the broker holds for a consume entry",
);

/// Each `consume` entry, with its Subscription.
type Entries = Arc<[(Id, Consumer)]>;

/// Keeps the metric for one broker up to date, until it is dropped.
pub(crate) struct LagWatch {
    entries: watch::Sender<Entries>,
    _task: AbortOnDropHandle<()>,
}

impl Provisioner {
    /// Returns this provisioner, and a lag watch on its broker that follows no consumer yet.
    pub(crate) fn watched(self) -> (Self, LagWatch) {
        let (entries, followed) = watch::channel(Entries::default());
        let task = AbortOnDropHandle::new(tokio::spawn(run(self.clone(), followed)));
        (self, LagWatch { entries, _task: task })
    }
}

impl LagWatch {
    /// Measures the entries of `desired` from now on. Consumers that callers named are left out.
    pub(crate) fn follow(&self, desired: &desired::Broker) {
        let entries = desired.clients.iter().flat_map(|(id, client)| {
            let is_named =
                |one: &Consumer| client.group_prefixes.iter().any(|p| one.group.starts_with(p));
            client.queues().filter(move |one| !is_named(one)).map(|one| (id.clone(), one.clone()))
        });
        self.entries.send_replace(entries.collect());
    }
}

async fn run(provisioner: Provisioner, mut followed: watch::Receiver<Entries>) {
    let mut shown = Vec::new();
    while let Ok(entries) = followed.wait_for(|all| !all.is_empty()).await.map(|all| all.clone()) {
        let consumers: Vec<_> = entries.iter().map(|(_, consumer)| consumer).collect();
        let lags = provisioner.0.lags(&consumers).await;
        // What cannot be measured is not shown, since an old figure would mislead.
        let measured = entries.iter().zip(lags).filter_map(|((subscription, consumer), lag)| {
            let series =
                LAG.series([&subscription.to_string(), &consumer.source.topic.to_string()]);
            series.set(lag?);
            Some(series)
        });
        let measured: Vec<_> = measured.collect();
        shown.splice(.., measured);
        tokio::time::sleep(INTERVAL).await;
        if followed.borrow().is_empty() {
            shown.clear();
        }
    }
}
