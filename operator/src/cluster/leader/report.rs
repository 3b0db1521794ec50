//! What resources ask of a broker, and what its worker has found there.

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
        kinds::{Declared as _, Provisioned as _},
    },
    provision::{BrokerError, Failure, Owner},
};

/// What one resource asks of one broker. A finding holds only while this stays the same.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Ask {
    pub(super) uid: Option<String>,
    want: Want,
}

#[derive(Clone, Debug, PartialEq)]
enum Want {
    Topic(desired::Topic),
    /// With whether it has a fault, which keeps its queues from being given up.
    Client(desired::Client, bool),
}

/// Everything that is asked of `broker`, less what is paused.
pub(super) fn asks(snapshot: &Snapshot, broker: &desired::Broker) -> BTreeMap<Owner, Ask> {
    let mut asks = BTreeMap::new();
    for (id, topic) in &broker.topics {
        if let Some(resource) = snapshot.resources.topics.get(id).filter(|t| !t.is_paused()) {
            let want = Want::Topic(topic.clone());
            asks.insert(Owner::topic(id), Ask { uid: resource.uid(), want });
        }
    }
    let name = broker.id.to_string();
    for (id, resource) in &snapshot.resources.subscriptions {
        let client = broker.clients.get(id);
        if client.is_none() && !resource.inventory().iter().any(|entry| entry.broker == name) {
            continue;
        }
        // Pausing must not let a Subscription keep what a Topic's owner has taken back.
        let lost_a_topic = !snapshot.resolution.faults_of(resource.owner().kind, id).is_empty();
        if !resource.is_paused() || (lost_a_topic && !resource.inventory().is_empty()) {
            let want =
                Want::Client(client.cloned().unwrap_or_default(), broker.faulty.contains(id));
            asks.insert(Owner::subscription(id), Ask { uid: resource.uid(), want });
        }
    }
    asks
}

/// How one [`Ask`] fared.
#[derive(Debug)]
pub(super) struct Finding {
    pub(super) ask: Ask,
    /// Absent if it was seen on the broker.
    pub(super) failure: Option<Failure>,
}

pub(super) type Findings = BTreeMap<Owner, Arc<Finding>>;

/// A worker's latest word on its broker.
pub(super) struct Report {
    /// The connection that it was made with.
    pub(super) admin: Connection,
    pub(super) outcome: Result<Findings, BrokerError>,
}

/// The latest report of each Broker.
#[derive(Clone, Default)]
pub(super) struct Reports(watch::Sender<BTreeMap<Id, Arc<Report>>>);

impl Reports {
    pub(super) fn file(&self, broker: &Id, report: Report) {
        self.0.send_modify(|reports| drop(reports.insert(broker.clone(), Arc::new(report))));
    }

    pub(super) fn withdraw(&self, broker: &Id) {
        self.0.send_if_modified(|reports| reports.remove(broker).is_some());
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<BTreeMap<Id, Arc<Report>>> {
        self.0.subscribe()
    }
}
