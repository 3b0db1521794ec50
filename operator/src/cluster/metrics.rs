//! The operator's metrics. Their names and labels are a public contract. Those of reconciles and of
//! lag are in `provision`, since `weir dev` has them too.

use std::{collections::BTreeMap, sync::Arc};

use weir_dataplane::runtime::telemetry::metrics::{Gauge, Metric};

use super::{index::Snapshot, kinds::WeirResource};
use weir_crds::resources::{ApiEndpoint, Broker, Subscription, Topic};

pub(super) static LEADER: Metric<Gauge, 0> =
    Metric::gauge("operator_leader", [], "1 on the replica that leads");
pub(super) static STREAMS: Metric<Gauge, 0> = Metric::gauge(
    "operator_streams",
    [],
    "Sidecars that take their configuration from this replica",
);
static RESOURCES: Metric<Gauge, 2> = Metric::gauge(
    "resources",
    ["kind", "state"],
    "Resources, by the condition that is true of them",
);

/// Keeps the resource counts exported for as long as it lives.
#[derive(Default)]
pub(super) struct ResourceCounts(Vec<Arc<Gauge>>);

impl ResourceCounts {
    pub(super) fn take(&mut self, snapshot: &Snapshot) {
        let counts = [count::<Broker>, count::<Topic>, count::<Subscription>, count::<ApiEndpoint>];
        self.0 = counts.into_iter().flat_map(|count| count(snapshot)).collect();
    }
}

fn count<K: WeirResource>(snapshot: &Snapshot) -> Vec<Arc<Gauge>> {
    let mut counts = BTreeMap::from(["Ready", "Reconciling", "Stalled", "Paused"].map(|s| (s, 0)));
    for resource in K::all(&snapshot.resources).values() {
        let conditions = || resource.status().into_iter().flat_map(|s| &K::progress(s).conditions);
        let holds = |state: &&str| conditions().any(|c| c.type_ == *state && c.status == "True");
        let state = ["Stalled", "Ready"].into_iter().find(holds).unwrap_or("Reconciling");
        *counts.entry(if resource.is_paused() { "Paused" } else { state }).or_default() += 1;
    }
    let show = |(state, count)| {
        let series = RESOURCES.series([&K::KIND.to_string(), state]);
        series.set(count);
        series
    };
    counts.into_iter().map(show).collect()
}
