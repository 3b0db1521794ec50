//! Keeps the group and queue names that Gravitee used, so that consumers keep their positions.
//!
//! Each such name ends in the UUID of a Gravitee subscription, which callers cannot choose. On a
//! Broker, a UUID belongs to one Subscription, and no other gets a name that ends in it. So
//! whatever prefix a caller chooses, the name belongs to its own Subscription.

use std::collections::BTreeMap;

use super::AdoptedNames;
use crate::{
    BrokerType, Fault, Id, Reason,
    config::sidecar::ClientNaming,
    resolve::{Resources, brokers, input::oldest_first},
    resources::{Qos, SubscriptionSpec},
};

const UUID_LENGTH: usize = 36;

/// The id that a Subscription had in the product that it came from.
pub(in crate::resolve) fn former_id(spec: &SubscriptionSpec) -> Option<&str> {
    Some(&spec.gravitee.as_ref()?.subscription_id)
}

pub(in crate::resolve) fn client_naming(spec: &SubscriptionSpec) -> ClientNaming {
    if spec.gravitee.is_some() { ClientNaming::Gravitee } else { ClientNaming::Weir }
}

/// The Subscription that owns each UUID, by Broker.
pub(in crate::resolve) struct GroupOwners(BTreeMap<(Id, String), Id>);

impl GroupOwners {
    pub(in crate::resolve) fn of(
        resources: &Resources,
        brokers: &BTreeMap<Id, brokers::Resolved<'_>>,
    ) -> Self {
        let mut holders = BTreeMap::new();
        for (id, subscription) in oldest_first(&resources.subscriptions) {
            let Some(gravitee) = &subscription.spec.gravitee else { continue };
            let topics = subscription.spec.consume.iter();
            let topics = topics.map(|entry| Id::parse(&entry.topic, &id.namespace));
            for broker in topics.filter_map(|topic| Some(resources.topics.get(&topic)?.broker())) {
                let prefix = brokers.get(&broker).map(|one| one.prefix_for(&broker, &id.namespace));
                if prefix.is_some_and(|prefix| prefix.is_empty()) {
                    let claim = (broker, gravitee.subscription_id.clone());
                    holders.entry(claim).or_insert_with(|| id.clone());
                }
            }
        }
        Self(holders)
    }

    /// The names for an entry of `subscription` at `qos`, if its `spec` has a UUID. Fails unless
    /// that is its own on `broker`.
    pub(in crate::resolve) fn names(
        &self,
        subscription: &Id,
        spec: &SubscriptionSpec,
        (broker, sort): (&Id, BrokerType),
        qos: Qos,
    ) -> Result<Option<AdoptedNames>, Fault> {
        const FIELD: &str = "spec.gravitee.subscriptionId";
        let Some(uuid) = former_id(spec) else { return Ok(None) };
        match self.0.get(&(broker.clone(), uuid.to_owned())) {
            Some(holder) if holder == subscription => {}
            Some(holder) if holder.namespace == subscription.namespace => {
                let message = format!("the older Subscription {holder} has this id; correct it");
                return Err(Fault::new(Reason::Conflict, FIELD, message));
            }
            _ => {
                let message = format!(
                    "Gravitee's names lack the guestPrefix of Broker {broker}, or this id is \
                     another namespace's there; remove this"
                );
                return Err(Fault::invalid(FIELD, message));
            }
        }
        let prefix = match (sort, qos) {
            (BrokerType::Embedded | BrokerType::Kafka | BrokerType::Mqtt, _) => "",
            (BrokerType::Solace, Qos::None) => "gravitee-gio-gateway-",
            (BrokerType::RabbitMq | BrokerType::Solace, _) => "gravitee/gio-gateway/",
        };
        Ok(Some(AdoptedNames { prefix, id: uuid.to_owned() }))
    }

    /// Rejects a `group` that the callers of another Subscription could also name.
    pub(in crate::resolve) fn check(
        &self,
        subscription: &Id,
        broker: &Id,
        group: &str,
        field: &str,
    ) -> Result<(), Fault> {
        let end = group.get(group.len().saturating_sub(UUID_LENGTH)..).unwrap_or_default();
        match self.0.get(&(broker.clone(), end.to_owned())) {
            Some(holder) if holder != subscription => {
                let message = format!(
                    "{group:?} ends in the Gravitee id of another Subscription; name another group"
                );
                Err(Fault::new(Reason::Conflict, field, message))
            }
            _ => Ok(()),
        }
    }
}
