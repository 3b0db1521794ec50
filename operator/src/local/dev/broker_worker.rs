//! The reconcile loop of `weir dev` for one broker: on each change, after a failure, and against
//! drift.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tokio::sync::{mpsc, watch};
use weir_crds::{
    Id,
    config::{desired, sidecar::Connection},
};
use weir_dataplane::broker::embedded::Log;

use crate::{
    local::{DataFolder, ResolvedManifests, connect, converge},
    provision::{Failure, LagWatch, Outcome, Owner, Provisioner, ReconcileMetrics},
};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(5);

/// One broker's desired state, and the manifests that it came from.
pub(super) struct Job {
    pub(super) desired: desired::Broker,
    pub(super) declared: Arc<ResolvedManifests>,
}

/// Reports that a broker matches some version of the manifests, but for the `failed` resources.
pub(super) struct PassResult {
    pub(super) broker: Id,
    pub(super) failed: BTreeSet<Owner>,
    pub(super) declared: Arc<ResolvedManifests>,
}

/// What all broker workers share.
#[derive(Clone)]
pub(super) struct Shared {
    pub(super) data: DataFolder,
    pub(super) log: Log,
    pub(super) drift_interval: Duration,
    pub(super) reports: mpsc::Sender<PassResult>,
}

/// The task for one broker. When this is dropped, the task finishes its current pass and ends.
pub(super) struct BrokerWorker(watch::Sender<Arc<Job>>);

impl BrokerWorker {
    pub(super) fn start(job: Job, shared: Shared) -> Self {
        let (sender, jobs) = watch::channel(Arc::new(job));
        tokio::spawn(keep(jobs, shared));
        Self(sender)
    }

    pub(super) fn assign(&self, job: Job) {
        self.0.send_replace(Arc::new(job));
    }
}

async fn keep(mut jobs: watch::Receiver<Arc<Job>>, shared: Shared) {
    let (mut connection, mut logged, mut retry) = (None, Vec::new(), FIRST_RETRY);
    let mut meter = ReconcileMetrics::new(&jobs.borrow().desired.id);
    loop {
        let job = Arc::clone(&jobs.borrow_and_update());
        let mut warnings = Vec::new();
        let passing = async {
            let outcome = pass(&job, &mut connection, &shared).await?;
            for (owner, own) in outcome.warnings {
                warnings.extend(own.iter().map(|warning| format!("{owner}: {}", warning.message)));
            }
            anyhow::Ok(outcome.failures)
        };
        let result = meter.observe(passing).await;
        let (problems, may_pass) = match &result {
            Ok(failures) => {
                let lines =
                    failures.iter().map(|(owner, failure)| job.declared.explain(owner, failure));
                (
                    lines.collect(),
                    failures.values().any(|failure| matches!(failure, Failure::Retry(_))),
                )
            }
            Err(error) => (vec![format!("Broker {}: {error:#}", job.desired.id)], true),
        };
        for warning in warnings.iter().filter(|warning| !logged.contains(*warning)) {
            tracing::warn!("{warning}");
        }
        for problem in problems.iter().filter(|problem| !logged.contains(*problem)) {
            tracing::error!("{problem}");
        }
        logged = [problems, warnings].concat();
        if let Ok(failures) = result {
            let (broker, declared) = (job.desired.id.clone(), Arc::clone(&job.declared));
            let report = PassResult { broker, failed: failures.into_keys().collect(), declared };
            // Nobody listens during shutdown.
            let _ = shared.reports.send(report).await;
        }

        let pause = if may_pass { retry } else { shared.drift_interval };
        retry = if may_pass { LAST_RETRY.min(retry * 2) } else { FIRST_RETRY };
        let jittered = pause.mul_f64(0.75 + fastrand::f64() / 2.0);
        if let Ok(Err(_dropped)) = tokio::time::timeout(jittered, jobs.changed()).await {
            return;
        }
    }
}

async fn pass(
    job: &Job,
    connection: &mut Option<(Connection, (Provisioner, LagWatch))>,
    shared: &Shared,
) -> anyhow::Result<Outcome> {
    let Job { desired, declared } = job;
    let current = match connection.take().filter(|(admin, _)| *admin == desired.admin) {
        Some(current) => current,
        None => (desired.admin.clone(), connect(desired, Some(&shared.log)).await?.watched()),
    };
    let (_, (provisioner, lag)) = connection.insert(current);
    let outcome = converge(provisioner, desired, &declared.paused, &shared.data).await?;
    lag.follow(desired);
    Ok(outcome)
}
