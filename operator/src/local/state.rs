//! The state that `weir dev` and `weir apply` store in place of a cluster's status and finalizers.
//!
//! In a cluster, deleting a Topic is an event. Here the Topic just disappears from the manifests,
//! so the state records which Topics had `deletionPolicy: Delete`.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::jiff::Timestamp;
use serde::{Deserialize, Serialize};
use weir_crds::{
    Id, Kind,
    config::{desired, sidecar::TopicSettings},
    resolve::dynamic::DynamicResources,
    resources::{DeletionPolicy, KafkaTopic, NamedClient, Owned},
};

use super::ResolvedManifests;
use crate::provision::{Inventory, Owner};

/// It is a stored format. All maps are by `namespace/name`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LocalState {
    brokers: BTreeMap<String, Record>,
    /// The consumers that callers have named, for each Subscription.
    clients: BTreeMap<String, Vec<NamedClient>>,
    /// The resources created over REST, for each ApiEndpoint. They outlive the endpoint.
    #[serde(default, rename = "made")]
    dynamic: BTreeMap<String, DynamicResources>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Record {
    /// Where the Broker pointed when `deletable` was declared.
    addresses: BTreeSet<String>,
    /// The topics that are deleted with their resource, by their name on the broker.
    deletable: BTreeMap<String, Id>,
    inventory: Vec<(Owner, BTreeSet<Owned>)>,
}

impl LocalState {
    /// What Weir has put on `broker`.
    pub(crate) fn inventory(&self, broker: &Id) -> Inventory {
        let record = self.brokers.get(&broker.to_string());
        record.into_iter().flat_map(|record| record.inventory.iter().cloned()).collect()
    }

    pub(super) fn clients(&self, subscription: &Id) -> &[NamedClient] {
        self.clients.get(&subscription.to_string()).map_or(&[], Vec::as_slice)
    }

    pub(super) fn clients_mut(&mut self, subscription: &Id) -> &mut Vec<NamedClient> {
        self.clients.entry(subscription.to_string()).or_default()
    }

    pub(super) fn dynamic(&self) -> impl Iterator<Item = &DynamicResources> {
        self.dynamic.values()
    }

    pub(super) fn dynamic_mut(&mut self, endpoint: &Id) -> &mut DynamicResources {
        self.dynamic.entry(endpoint.to_string()).or_default()
    }

    pub(super) fn has_clients(&self) -> bool {
        !self.clients.is_empty()
    }

    /// Runs `Subscription::expire_clients` for every Subscription, and returns whether anything
    /// changed.
    pub(super) fn expire_clients(
        &mut self,
        declared: &ResolvedManifests,
        provisioned: bool,
    ) -> bool {
        let before = self.clients.clone();
        self.clients.retain(|id, clients| {
            let subscription = declared.subscriptions().get(&Id::parse(id, ""));
            subscription.inspect(|s| s.expire_clients(clients, provisioned, Timestamp::now()));
            subscription.is_some() && !clients.is_empty()
        });
        self.clients != before
    }

    pub(super) fn record(&mut self, broker: &Id, inventory: Inventory) {
        self.brokers.entry(broker.to_string()).or_default().inventory =
            inventory.into_iter().collect();
    }

    /// Records the current deletion policies, and returns each broker's desired state. A Topic that
    /// is no longer declared is included, marked as being deleted.
    pub(crate) fn declare(&mut self, declared: &ResolvedManifests) -> Vec<desired::Broker> {
        let brokers = declared.resolution.brokers().values();
        let topics: Vec<_> = brokers.clone().flat_map(|broker| &broker.topics).collect();
        // A Topic that was created over REST may be invalid for now, which does not mean that it
        // was deleted.
        let dynamic = self.dynamic().flat_map(|dynamic| &dynamic.topics).map(Id::of);
        let ids: BTreeSet<_> = topics.iter().map(|(id, _)| (*id).clone()).chain(dynamic).collect();
        let names: BTreeSet<_> = topics.iter().map(|(_, topic)| &topic.name).collect();
        // A Topic that was renamed or moved is not deleted. Two Brokers may be one cluster.
        for record in self.brokers.values_mut() {
            record.deletable.retain(|name, id| !ids.contains(id) && !names.contains(name));
        }
        let active = brokers.filter(|broker| !declared.is_broker_paused(&broker.id));
        let goals = active.map(|broker| {
            self.brokers.entry(broker.id.to_string()).or_default().declare(broker, &declared.paused)
        });
        goals.collect()
    }
}

impl Record {
    fn declare(&mut self, broker: &desired::Broker, paused: &BTreeSet<Owner>) -> desired::Broker {
        // A Broker that now points elsewhere may hold somebody else's topic of the same name.
        let addresses = broker.admin.addresses();
        if addresses != self.addresses {
            self.addresses = addresses;
            self.deletable.clear();
        }

        let mut goal = broker.clone();
        let mut to_delete: BTreeMap<_, _> =
            std::mem::take(&mut self.deletable).into_iter().map(|(name, id)| (id, name)).collect();
        for (Owner { id, .. }, _) in self.inventory.iter().filter(|(o, _)| o.kind == Kind::Topic) {
            goal.topics.entry(id.clone()).or_insert_with(|| removed_topic(to_delete.remove(id)));
        }
        for (id, topic) in &goal.topics {
            if topic.deletion_policy == DeletionPolicy::Delete
                && !paused.contains(&Owner::topic(id))
            {
                self.deletable.insert(topic.name.clone(), id.clone());
            }
        }
        goal
    }
}

/// A Topic that is no longer declared. Its name is needed only if its data is deleted.
fn removed_topic(to_delete: Option<String>) -> desired::Topic {
    desired::Topic {
        deletion_policy: if to_delete.is_some() {
            DeletionPolicy::Delete
        } else {
            DeletionPolicy::Retain
        },
        name: to_delete.unwrap_or_default(),
        retention: None,
        registrations: Vec::new(),
        kafka: KafkaTopic::default(),
        settings: TopicSettings::default(),
        deleting: true,
    }
}
