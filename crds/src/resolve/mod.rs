//! Resolves the resources into each broker's desired state and each sidecar's configuration.
//!
//! A fault disables as little as possible: a Subscription with one missing topic keeps its other
//! topics, and a Broker whose admin Secret is missing keeps serving its existing users.

mod auth;
mod brokers;
mod compat;
mod dead_letters;
mod delivery;
pub mod dynamic;
mod endpoints;
mod input;
mod pem;
mod schemas;
mod subscriptions;
#[cfg(test)]
mod tests;
mod topics;

use std::collections::{BTreeMap, BTreeSet};

use self::dynamic::grants;
pub use self::{
    endpoints::exposure_of,
    input::{Host, Labels, Resources, SecretData, Workload},
};
use crate::{
    Fault, Id, Kind, RootKey,
    config::{desired, sidecar},
};

/// Resolves `resources`. The same input always gives the same result, so all replicas of the
/// operator agree without talking to each other.
pub fn resolve(resources: &Resources, host: Host, key: &RootKey) -> Resolution {
    let mut faults = Faults::default();
    let brokers = brokers::resolve(resources, host, &mut faults);
    let topics = topics::resolve(resources, &brokers, &mut faults);
    let resources = &*grants::with_grants(resources, &topics);
    let mut subscriptions = subscriptions::resolve(resources, &brokers, &topics, key, &mut faults);
    dead_letters::link(&mut subscriptions);
    let mut endpoints = endpoints::resolve(resources, host, &subscriptions, &mut faults);
    let catalogs = grants::CatalogBuilder {
        resources,
        host,
        brokers: &brokers,
        topics: &topics,
        subscriptions: &subscriptions,
    };
    for endpoint in &mut endpoints {
        catalogs.complete(endpoint, &mut faults);
    }

    let faulty = faults.0.keys().filter(|(kind, _)| *kind == Kind::Subscription);
    let faulty: BTreeSet<Id> = faulty.map(|(_, id)| id.clone()).collect();
    let mut desired: BTreeMap<Id, desired::Broker> = brokers
        .iter()
        .filter_map(|(id, broker)| Some((id.clone(), broker.unpopulated(id, &faulty)?)))
        .collect();
    for (id, topic) in topics {
        if let Some(broker) = desired.get_mut(&topic.destination.broker) {
            broker.topics.insert(id, topic.desired);
        }
    }
    for (id, subscription) in &subscriptions {
        for (broker, client) in &subscription.clients {
            if let Some(broker) = desired.get_mut(broker) {
                broker.clients.insert(id.clone(), client.clone());
            }
        }
    }

    let mut declared_topics: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for id in resources.topics.keys() {
        declared_topics.entry(id.namespace.clone()).or_default().insert(id.name.clone());
    }
    Resolution { brokers: desired, faults, subscriptions, endpoints, declared_topics }
}

/// The result of resolving a set of resources.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resolution {
    brokers: BTreeMap<Id, desired::Broker>,
    faults: Faults,
    subscriptions: BTreeMap<Id, subscriptions::Resolved>,
    endpoints: Vec<sidecar::Endpoint>,
    declared_topics: BTreeMap<String, BTreeSet<String>>,
}

impl Resolution {
    /// The state to provision on each Broker that can be logged in to.
    pub fn brokers(&self) -> &BTreeMap<Id, desired::Broker> {
        &self.brokers
    }

    /// Every fault, with the resource that has it.
    pub fn faults(&self) -> impl Iterator<Item = (Kind, &Id, &Fault)> {
        let by_resource = self.faults.0.iter();
        by_resource
            .flat_map(|((kind, id), faults)| faults.iter().map(move |fault| (*kind, id, fault)))
    }

    /// The faults of one resource.
    pub fn faults_of(&self, kind: Kind, id: &Id) -> &[Fault] {
        self.faults.0.get(&(kind, id.clone())).map_or(&[], Vec::as_slice)
    }

    /// What one Subscription's sidecars are given, unless it is invalid or being deleted.
    pub fn subscription(&self, id: &Id) -> Option<&sidecar::Subscription> {
        self.subscriptions.get(id).map(|resolved| &resolved.config)
    }

    /// The value that a Subscription's `status.observedGrants` must have once it is fully
    /// provisioned, if an endpoint waits for that.
    pub fn grants_digest(&self, id: &Id) -> Option<String> {
        let mut waiting = self.endpoints.iter().filter(|endpoint| endpoint.catalog.is_some());
        let is_awaited = waiting.any(|endpoint| endpoint.subscriptions.contains(id));
        self.subscription(id).filter(|_| is_awaited).map(grants::digest)
    }

    /// What the sidecar of `workload` must serve. It holds no other workload's credentials.
    pub fn sidecar_config(&self, workload: &Workload) -> sidecar::Config {
        let is_own = |id: &Id| {
            let account = self.subscriptions.get(id).map(|one| one.service_account.as_deref());
            account.is_some_and(|account| workload.runs_as(&id.namespace, account))
        };
        let served = self.endpoints.iter();
        let endpoints: Vec<_> =
            served.filter_map(|one| endpoints::served_by(one, workload, is_own)).collect();
        let callers = endpoints.iter().flat_map(|endpoint| &endpoint.subscriptions);
        let guests: BTreeSet<Id> = callers.filter(|id| !is_own(id)).cloned().collect();
        let mut subscriptions = Vec::new();
        for (id, resolved) in
            self.subscriptions.iter().filter(|(id, _)| is_own(id) || guests.contains(id))
        {
            let mut config = resolved.config.clone();
            // If the Subscription has pods of its own, only they push.
            if guests.contains(id) && resolved.service_account.is_some() {
                config.consume.retain(|consumer| consumer.push.is_none());
            }
            subscriptions.push(config);
        }
        let declared_topics = self
            .declared_topics
            .iter()
            .filter(|(namespace, _)| subscriptions.iter().any(|s| s.id.namespace == **namespace))
            .map(|(namespace, names)| (namespace.clone(), names.clone()))
            .collect();
        sidecar::Config {
            version: sidecar::VERSION,
            subscriptions,
            guests,
            endpoints,
            declared_topics,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Faults(BTreeMap<(Kind, Id), Vec<Fault>>);

impl Faults {
    fn add(&mut self, kind: Kind, id: &Id, fault: Fault) {
        self.0.entry((kind, id.clone())).or_default().push(fault);
    }

    /// Returns the value of `result`, or records its fault and returns `None`.
    fn keep<T>(&mut self, kind: Kind, id: &Id, result: Result<T, Fault>) -> Option<T> {
        result.map_err(|fault| self.add(kind, id, fault)).ok()
    }

    /// Validates `resource` on its own, records any faults, and returns whether it is valid.
    fn admit(&mut self, kind: Kind, id: &Id, resource: &impl crate::resources::Validate) -> bool {
        let faults = resource.validate();
        let valid = faults.is_empty();
        for fault in faults {
            self.add(kind, id, fault);
        }
        valid
    }
}
