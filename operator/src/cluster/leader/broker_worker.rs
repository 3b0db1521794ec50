//! The reconcile loop for one broker.
//!
//! A pass covers, in one batch, the resources whose desired state changed since the last pass. On a
//! jittered timer it covers all of them, which repairs drift. A stalled resource waits for one of
//! those two; other failures are retried with backoff.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{FutureExt as _, StreamExt as _};
use tokio::time::Instant;
use weir_crds::{
    Id, Kind,
    config::{desired, sidecar::Connection},
    resources::{Owned, Subscription, Topic},
};

use super::{
    api_writer::{ApiWriter, CONCURRENT_WRITES},
    own_identity,
    report::{
        BrokerReport, BrokerReports, DesiredState, ReconcileResult, ReconcileResults,
        desired_states,
    },
};
use crate::{
    cluster::{
        backoff::{Backoff, jittered},
        index::{Snapshot, View},
        kinds::Provisioned,
    },
    provision::{
        BrokerError, Failure, Failures, Goal, Inventory, LagWatch, Owner, Provisioner,
        ReconcileMetrics, Warnings,
    },
};

type DesiredStates = BTreeMap<Owner, DesiredState>;

pub(super) struct BrokerWorker {
    id: Id,
    admin: Connection,
    /// Whether the operator may use `admin`.
    permission: Result<(), BrokerError>,
    writer: ApiWriter,
    drift_interval: Duration,
    provisioner: Option<(Provisioner, LagWatch)>,
    /// `None` until the broker has been read, and while it is unreachable.
    reconciled: Option<ReconcileResults>,
    next_full_pass: Instant,
    next_retry: Option<Instant>,
    backoff: Backoff,
}

/// Why a pass ended early.
enum Interruption {
    Broker(BrokerError),
    /// These resources could not record what was about to be created for them.
    Unrecorded(Failures),
}

impl From<BrokerError> for Interruption {
    fn from(error: BrokerError) -> Self {
        Self::Broker(error)
    }
}

impl BrokerWorker {
    pub(super) fn new(
        broker: &desired::Broker,
        writer: ApiWriter,
        drift_interval: Duration,
        identity_brokers: &[Id],
    ) -> Self {
        Self {
            id: broker.id.clone(),
            admin: broker.admin.clone(),
            permission: own_identity::check(broker, identity_brokers),
            writer,
            drift_interval,
            provisioner: None,
            reconciled: None,
            next_full_pass: Instant::now(),
            next_retry: None,
            backoff: Backoff::default(),
        }
    }

    /// Runs until it is dropped, which is safe at any point.
    pub(super) async fn run(mut self, mut view: View, reports: BrokerReports) {
        let mut meter = ReconcileMetrics::new(&self.id);
        loop {
            let snapshot = view.fresh().await;
            let ours = |broker: &&desired::Broker| broker.admin == self.admin;
            let Some(broker) = snapshot.resolution.brokers().get(&self.id).filter(ours) else {
                // This worker is about to be replaced.
                view.changed().await;
                continue;
            };
            if let Some(outcome) = self.step(&snapshot, broker, &mut meter).await {
                reports.file(&self.id, BrokerReport { admin: self.admin.clone(), outcome });
            }
            drop(snapshot);
            let wake = self.next_retry.unwrap_or(self.next_full_pass).min(self.next_full_pass);
            let _ = tokio::time::timeout_at(wake, view.changed()).await;
        }
    }

    /// Runs a pass if one is due, and schedules the next.
    async fn step(
        &mut self,
        snapshot: &Snapshot,
        broker: &desired::Broker,
        meter: &mut ReconcileMetrics,
    ) -> Option<Result<ReconcileResults, BrokerError>> {
        let now = Instant::now();
        let full = now >= self.next_full_pass;
        let retry = self.next_retry.take_if(|at| now >= *at).is_some();
        let mut due = desired_states(snapshot, broker);
        let mut reconciled = if full { ReconcileResults::new() } else { self.reconciled.take()? };
        reconciled.retain(|owner, outcome| {
            due.get(owner) == Some(&outcome.desired_state) && !(retry && wants_retry(outcome))
        });
        due.retain(|owner, _| !reconciled.contains_key(owner));
        if !full && due.is_empty() {
            self.reconciled = Some(reconciled);
            return None;
        }

        let mut warnings = Warnings::new();
        let mut failures =
            match meter.observe(self.pass(snapshot, broker, &due, &mut warnings)).await {
                Ok(failures) => failures,
                Err(error) => {
                    let wait = self.backoff.next_wait().min(self.drift_interval);
                    tracing::warn!(broker = %self.id, ?wait, "{error}");
                    (self.reconciled, self.next_retry) = (None, None);
                    self.next_full_pass = Instant::now() + wait;
                    return Some(Err(error));
                }
            };
        for (owner, desired_state) in due {
            let (failure, warnings) =
                (failures.remove(&owner), warnings.remove(&owner).unwrap_or_default());
            reconciled
                .insert(owner, Arc::new(ReconcileResult { desired_state, failure, warnings }));
        }
        if full {
            self.next_full_pass = Instant::now() + jittered(self.drift_interval);
        }
        if reconciled.values().any(|outcome| wants_retry(outcome)) {
            self.next_retry.get_or_insert_with(|| Instant::now() + self.backoff.next_wait());
        } else {
            (self.backoff, self.next_retry) = (Backoff::default(), None);
        }
        self.reconciled = Some(reconciled.clone());
        Some(Ok(reconciled))
    }

    /// Converges the resources in `due`, and leaves the others alone.
    async fn pass(
        &mut self,
        snapshot: &Snapshot,
        broker: &desired::Broker,
        due: &DesiredStates,
        warnings: &mut Warnings,
    ) -> Result<Failures, BrokerError> {
        self.permission.clone()?;
        let (provisioner, lag) = match &self.provisioner {
            Some(connected) => connected,
            None => self.provisioner.insert(Provisioner::connect(&self.admin).await?.watched()),
        };
        lag.follow(broker);
        let provisioner = provisioner.clone();
        let mut due = due.clone();
        let mut failures = Failures::new();
        loop {
            let everyone = (broker.topics.keys().map(Owner::topic))
                .chain(broker.clients.keys().map(Owner::subscription));
            let paused: BTreeSet<_> = everyone.filter(|owner| !due.contains_key(owner)).collect();
            // A client's rights depend on whether its topics were adopted.
            let owners: BTreeSet<_> =
                due.keys().cloned().chain(topics_used(&due, broker)).collect();
            let recorded: Inventory = owners
                .into_iter()
                .map(|owner| (owner.clone(), self.recorded(snapshot, &owner)))
                .collect();
            let goal = Goal { desired: broker, recorded: &recorded, paused: &paused };
            match provisioner.converge(goal, |inventory| self.record(&due, inventory)).await {
                Ok(outcome) => {
                    *warnings = outcome.warnings;
                    return Ok(failures.into_iter().chain(outcome.failures).collect());
                }
                Err(Interruption::Broker(error)) => return Err(error),
                Err(Interruption::Unrecorded(unrecorded)) => {
                    due.retain(|owner, _| !unrecorded.contains_key(owner));
                    failures.extend(unrecorded);
                }
            }
        }
    }

    fn recorded(&self, snapshot: &Snapshot, owner: &Owner) -> BTreeSet<Owned> {
        match owner.kind {
            Kind::Topic => self.recorded_of::<Topic>(snapshot, &owner.id),
            _ => self.recorded_of::<Subscription>(snapshot, &owner.id),
        }
    }

    /// An interrupted pass may have recorded more than `snapshot` shows.
    fn recorded_of<K: Provisioned>(&self, snapshot: &Snapshot, id: &Id) -> BTreeSet<Owned> {
        let Some(seen) = K::all(&snapshot.resources).get(id) else { return BTreeSet::new() };
        let latest = self.writer.latest(id, seen.meta().uid.as_deref());
        latest.as_ref().unwrap_or(seen).inventory().iter().cloned().collect()
    }

    async fn record(
        &self,
        due: &DesiredStates,
        mut inventory: Inventory,
    ) -> Result<(), Interruption> {
        let writes = due.iter().map(|(owner, desired_state)| {
            let entries = inventory.remove(owner).unwrap_or_default();
            let (writer, id, uid) = (&self.writer, &owner.id, desired_state.uid.as_deref());
            let write = async move {
                let result = match owner.kind {
                    Kind::Topic => writer.record::<Topic>(id, uid, &self.id, entries).await,
                    _ => writer.record::<Subscription>(id, uid, &self.id, entries).await,
                };
                let message = format!("cannot write status.inventory: {}", result.err()?);
                Some((owner.clone(), Failure::Retry(message)))
            };
            write.boxed()
        });
        let writes = futures::stream::iter(writes.collect::<Vec<_>>());
        let results: Vec<_> = writes.buffer_unordered(CONCURRENT_WRITES).collect().await;
        let unrecorded: Failures = results.into_iter().flatten().collect();
        if unrecorded.is_empty() { Ok(()) } else { Err(Interruption::Unrecorded(unrecorded)) }
    }
}

/// The Topics that the Subscriptions in `due` read or write.
fn topics_used(due: &DesiredStates, broker: &desired::Broker) -> impl Iterator<Item = Owner> {
    let subscriptions = due.keys().filter(|owner| owner.kind == Kind::Subscription);
    let clients = subscriptions.filter_map(|owner| broker.clients.get(&owner.id));
    let places =
        clients.flat_map(|it| it.produce.iter().chain(it.consume.iter().map(|it| &it.source)));
    places.map(|place| Owner::topic(&place.topic))
}

fn wants_retry(outcome: &ReconcileResult) -> bool {
    matches!(outcome.failure, Some(Failure::Retry(_)))
}
