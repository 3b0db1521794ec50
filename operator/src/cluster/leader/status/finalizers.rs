//! Decides which resources need a finalizer: those whose deletion requires cleanup on a broker.

use std::collections::{BTreeMap, BTreeSet};

use weir_crds::{
    Id, Kind, Reason,
    resources::{Subscription, Topic},
};

use crate::{
    cluster::{index::Snapshot, kinds::Provisioned},
    provision::Owner,
};

/// For each Broker, the resources that have something to remove from it.
pub(super) struct Cleanup(BTreeMap<Id, BTreeSet<Owner>>);

impl Cleanup {
    pub(super) fn new(snapshot: &Snapshot) -> Self {
        let mut cleanup = Self(BTreeMap::new());
        cleanup.add::<Topic>(snapshot);
        cleanup.add::<Subscription>(snapshot);
        cleanup
    }

    fn add<K: Provisioned>(&mut self, snapshot: &Snapshot) {
        for (id, resource) in K::all(&snapshot.resources).iter().filter(|(_, r)| r.cleans_up()) {
            // A Topic that its Broker no longer allows, or that lost its name there, must delete
            // nothing.
            let mut faults = snapshot.resolution.faults_of(K::KIND, id).iter();
            if K::KIND == Kind::Topic && faults.any(|f| f.reason != Reason::DependencyNotReady) {
                continue;
            }
            for broker in brokers_of(&**resource) {
                if snapshot.resources.brokers.contains_key(&broker) {
                    self.0.entry(broker).or_default().insert(resource.owner());
                }
            }
        }
    }

    /// The resources that need `broker` in order to clean up.
    pub(super) fn users_of(&self, broker: &Id) -> impl Iterator<Item = &Owner> {
        self.0.get(broker).into_iter().flatten()
    }

    /// The Brokers on which `owner` has something to remove.
    pub(super) fn brokers_for(&self, owner: &Owner) -> impl Iterator<Item = &Id> {
        self.0.iter().filter(|(_, owners)| owners.contains(owner)).map(|(broker, _)| broker)
    }

    pub(super) fn is_needed(&self, owner: &Owner) -> bool {
        match owner.kind {
            Kind::Broker => self.0.contains_key(&owner.id),
            _ => self.brokers_for(owner).next().is_some(),
        }
    }
}

/// The Brokers that the inventory of `resource` names.
pub(super) fn brokers_of(resource: &impl Provisioned) -> BTreeSet<Id> {
    let names: BTreeSet<&str> = resource.inventory().iter().map(|e| e.broker.as_str()).collect();
    names.into_iter().map(|name| Id::parse(name, "")).collect()
}
