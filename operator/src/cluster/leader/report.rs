//! The desired state that a broker worker is given, and the results that it reports.

use std::{collections::BTreeMap, sync::Arc};

use kube::ResourceExt as _;
use tokio::sync::watch;
use weir_crds::{
    Id,
    config::{desired, sidecar::Connection},
};

use crate::{
    cluster::{
        index::Snapshot,
        kinds::{Provisioned as _, WeirResource as _},
    },
    provision::{BrokerError, Failure, Owner, Warning},
};

/// The desired state of one resource on one broker. A result is valid only while this is unchanged.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct DesiredState {
    pub(super) uid: Option<String>,
    want: Desired,
}

#[derive(Clone, Debug, PartialEq)]
enum Desired {
    Topic(desired::Topic),
    /// The flag says whether it has a fault, which protects its queues from removal.
    Client(desired::Client, bool),
}

/// The desired state of every resource on `broker`, except the paused ones.
pub(super) fn desired_states(
    snapshot: &Snapshot,
    broker: &desired::Broker,
) -> BTreeMap<Owner, DesiredState> {
    let mut desired_states = BTreeMap::new();
    for (id, topic) in &broker.topics {
        if let Some(resource) = snapshot.resources.topics.get(id).filter(|t| !t.is_paused()) {
            let want = Desired::Topic(topic.clone());
            desired_states.insert(Owner::topic(id), DesiredState { uid: resource.uid(), want });
        }
    }
    let name = broker.id.to_string();
    for (id, resource) in &snapshot.resources.subscriptions {
        let client = broker.clients.get(id);
        if client.is_none() && !resource.inventory().iter().any(|entry| entry.broker == name) {
            continue;
        }
        // Pausing must not let a Subscription keep access that a Topic's owner has revoked.
        let lost_a_topic = !snapshot.resolution.faults_of(resource.owner().kind, id).is_empty();
        if !resource.is_paused() || (lost_a_topic && !resource.inventory().is_empty()) {
            let want =
                Desired::Client(client.cloned().unwrap_or_default(), broker.faulty.contains(id));
            desired_states
                .insert(Owner::subscription(id), DesiredState { uid: resource.uid(), want });
        }
    }
    desired_states
}

/// The result for one [`DesiredState`].
#[derive(Debug)]
pub(super) struct ReconcileResult {
    pub(super) desired_state: DesiredState,
    /// `None` if the broker matches it.
    pub(super) failure: Option<Failure>,
    pub(super) warnings: Vec<Warning>,
}

pub(super) type ReconcileResults = BTreeMap<Owner, Arc<ReconcileResult>>;

/// A worker's latest results for its broker.
pub(super) struct BrokerReport {
    /// The connection that produced it.
    pub(super) admin: Connection,
    pub(super) outcome: Result<ReconcileResults, BrokerError>,
}

/// The latest report of each Broker.
#[derive(Clone, Default)]
pub(super) struct BrokerReports(watch::Sender<BTreeMap<Id, Arc<BrokerReport>>>);

impl BrokerReports {
    pub(super) fn file(&self, broker: &Id, report: BrokerReport) {
        self.0.send_modify(|reports| drop(reports.insert(broker.clone(), Arc::new(report))));
    }

    pub(super) fn withdraw(&self, broker: &Id) {
        self.0.send_if_modified(|reports| reports.remove(broker).is_some());
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<BTreeMap<Id, Arc<BrokerReport>>> {
        self.0.subscribe()
    }
}
