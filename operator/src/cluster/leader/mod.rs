//! The controllers that only the leader runs.
//!
//! A [`broker_worker`] for each Broker provisions it and publishes a [`report`]. [`status`] turns
//! the snapshot and the reports into each resource's status, and writes what differs. All of it is
//! cancel safe: the next leader continues from the stored status.

mod api_writer;
mod broker_worker;
mod exposure;
mod missing_sidecars;
mod own_identity;
mod readiness;
mod report;
mod status;

use std::{collections::BTreeMap, time::Duration};

use anyhow::Context as _;
use kube::Client;
use tokio::task::{AbortHandle, JoinSet};
use weir_crds::{Id, config::sidecar::Connection};
use weir_dataplane::runtime::telemetry::metrics::Share;

use self::{api_writer::ApiWriter, broker_worker::BrokerWorker, report::BrokerReports};
use super::{Args, Tasks, first_failure, index::View, kinds::WeirResource as _, metrics::LEADER};

/// Leads until it is dropped. `gateway` is the spec of a gateway's pod.
pub(super) async fn run(
    args: &Args,
    client: Client,
    view: View,
    gateway: serde_json::Value,
) -> anyhow::Result<()> {
    let _leading = Share::new(LEADER.series([]), 1);
    let writer = ApiWriter::new(client.clone(), view.cache.clone(), &args.replica);
    let reports = BrokerReports::default();
    let mut tasks = Tasks::new();
    let (exposures, exposure_results) = tokio::sync::watch::channel(exposure::Exposures::new());
    let reconciler = exposure::ExposureReconciler { client, pod: gateway };
    tasks.spawn(reconciler.run(view.clone(), exposures));
    tasks.spawn(status::writer::run(
        view.clone(),
        reports.clone(),
        exposure_results,
        writer.clone(),
        args.rotation_grace,
    ));
    tasks.spawn(missing_sidecars::report(view.pods.clone(), writer.clone()));
    tasks.spawn(supervise(
        view,
        reports,
        writer,
        args.drift_interval,
        args.identity_brokers.clone(),
    ));
    first_failure(&mut tasks).await
}

/// Runs one worker for each Broker that has credentials and is not paused. A change of address or
/// credentials replaces the worker, without waiting for calls that are bound to fail.
async fn supervise(
    mut view: View,
    reports: BrokerReports,
    writer: ApiWriter,
    drift_interval: Duration,
    identity_brokers: Vec<Id>,
) -> anyhow::Result<()> {
    let mut tasks = JoinSet::new();
    let mut workers: BTreeMap<Id, (Connection, AbortHandle)> = BTreeMap::new();
    loop {
        let snapshot = view.latest();
        let active = |id: &Id| snapshot.resources.brokers.get(id).is_some_and(|b| !b.is_paused());
        let wanted = snapshot.resolution.brokers();
        workers.retain(|id, (admin, task)| {
            let keep = active(id) && wanted.get(id).is_some_and(|broker| broker.admin == *admin);
            if !keep {
                task.abort();
                reports.withdraw(id);
            }
            keep
        });
        for (id, broker) in wanted.iter().filter(|(id, _)| active(id)) {
            workers.entry(id.clone()).or_insert_with(|| {
                let worker =
                    BrokerWorker::new(broker, writer.clone(), drift_interval, &identity_brokers);
                (broker.admin.clone(), tasks.spawn(worker.run(view.clone(), reports.clone())))
            });
        }
        drop(snapshot);

        tokio::select! {
            () = view.changed() => {}
            Some(Err(error)) = tasks.join_next() => if error.is_panic() {
                return Err(error).context("the worker of a Broker crashed");
            }
        }
    }
}
