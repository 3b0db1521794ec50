//! Resolves each Subscription: an entry becomes a grant if the Topic's owner allows it.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Faults, Resources, RootKey,
    brokers::{self, settings},
    compat::{self, AdoptedNames, GroupOwners},
    delivery,
    input::{is_deleting, not_found, oldest_first},
    topics,
};
use crate::{
    BrokerType, Capability, Fault, Id, Kind, Reason,
    config::{
        desired, names,
        sidecar::{self, Consumer, DeadLetters, Destination},
    },
    resources::{Access, BrokerLogin, Consume, Subscription},
};

const DEFAULT_MAX_DELIVERIES: u32 = 5;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Resolved {
    pub(super) service_account: Option<String>,
    pub(super) credentials: sidecar::CallerCredentials,
    pub(super) config: sidecar::Subscription,
    /// What it needs on each Broker.
    pub(super) clients: BTreeMap<Id, desired::Client>,
}

pub(super) fn resolve(
    resources: &Resources,
    brokers: &BTreeMap<Id, brokers::Resolved<'_>>,
    topics: &BTreeMap<Id, topics::Resolved>,
    key: &RootKey,
    faults: &mut Faults,
) -> BTreeMap<Id, Resolved> {
    let mut resolver = Resolver {
        resources,
        brokers,
        topics,
        key,
        adopted_groups: GroupOwners::of(resources, brokers),
        groups: BTreeMap::new(),
        queues: BTreeSet::new(),
    };
    let mut resolved = BTreeMap::new();
    for (id, subscription) in oldest_first(&resources.subscriptions) {
        if !is_deleting(subscription) && faults.admit(Kind::Subscription, id, subscription) {
            resolved.insert(id.clone(), resolver.subscription(id, subscription, faults));
        }
    }
    resolved
}

fn grant_produce(clients: &mut BTreeMap<Id, desired::Client>, destination: Destination) {
    let client = clients.entry(destination.broker.clone()).or_default();
    if !client.produce.contains(&destination) {
        client.produce.push(destination);
    }
}

struct Resolver<'a> {
    resources: &'a Resources,
    brokers: &'a BTreeMap<Id, brokers::Resolved<'a>>,
    topics: &'a BTreeMap<Id, topics::Resolved>,
    key: &'a RootKey,
    adopted_groups: GroupOwners,
    /// The namespace that holds each group that a spec has named, by Broker and name.
    groups: BTreeMap<(Id, String), String>,
    /// The queues that are taken, by Broker and name.
    queues: BTreeSet<(Id, String)>,
}

impl Resolver<'_> {
    fn subscription(&mut self, id: &Id, resource: &Subscription, faults: &mut Faults) -> Resolved {
        let mut clients: BTreeMap<Id, desired::Client> = BTreeMap::new();
        for (index, entry) in resource.spec.produce.iter().enumerate() {
            let field = format!("spec.produce[{index}].topic");
            let granted = self.destination(id, &entry.topic, Access::Produce, &field);
            if let Some(destination) = faults.keep(Kind::Subscription, id, granted) {
                grant_produce(&mut clients, destination);
            }
        }
        // The broker user may write dead letters, but the application gets no grant for that topic.
        let mut produce: Vec<_> =
            clients.values().flat_map(|client| client.produce.clone()).collect();
        let (mut consume, mut fan_out) = (Vec::new(), Vec::new());
        for (index, entry) in resource.spec.consume.iter().enumerate() {
            let granted = self.consumer(id, resource, entry, &format!("spec.consume[{index}]"));
            if let Some((consumer, adopted)) = faults.keep(Kind::Subscription, id, granted) {
                if let Some(DeadLetters { to, .. }) = &consumer.dead_letters {
                    grant_produce(&mut clients, to.clone());
                }
                let client = clients.entry(consumer.source.broker.clone()).or_default();
                client.consume.push(consumer.clone());
                fan_out.extend(delivery::fan_out(resource, entry, &consumer, adopted, client));
                consume.push(consumer);
            }
        }

        let uid = resource.metadata.uid.as_deref().unwrap_or_default();
        let rotation = resource.status.as_ref().and_then(|status| status.rotation.clone());
        let rotation = rotation.unwrap_or_default();
        let mut connections = BTreeMap::new();
        for (broker_id, client) in &mut clients {
            // Under adopted names, one group holds a client's positions in all of its topics.
            let in_use: BTreeSet<_> = client.consume.iter().map(|one| &one.group).collect();
            client.expired.retain(|expired| !in_use.contains(&expired.group));
            let Some(broker) = self.brokers.get(broker_id) else { continue };
            let allowed = broker.prefix_for(broker_id, &id.namespace);
            client.guarded_prefix =
                Some(names::prefix(id)).filter(|own| !own.starts_with(&allowed));
            let login = |number| broker.managed_login(self.key.login(id, uid, broker_id, number));
            let connection = broker.client_connection(
                broker_id,
                (self.resources, resource),
                login(rotation.active),
            );
            let Some((connection, user)) = faults.keep(Kind::Subscription, id, connection) else {
                continue;
            };
            client.active_login = user;
            connections.insert(broker_id.to_string(), connection);
            if broker.spec.is_managed() {
                let mut numbers = vec![rotation.oldest, rotation.active, rotation.newest];
                numbers.dedup();
                client.logins = numbers.into_iter().map(login).collect();
            }
        }

        // Without a login, its entries on that Broker have no effect.
        let is_reached = |broker: &Id| connections.contains_key(&broker.to_string());
        clients.retain(|broker, _| is_reached(broker));
        produce.retain(|destination| is_reached(&destination.broker));
        consume.retain(|consumer| {
            let dead_letters = consumer.dead_letters.iter().map(|letters| &letters.to);
            dead_letters.chain([&consumer.source]).all(|place| is_reached(&place.broker))
        });
        fan_out.retain(|named| consume.iter().any(|consumer| consumer.source.topic == named.topic));
        self.check_logins(id, resource, faults);

        let used = produce.iter().chain(consume.iter().map(|consumer| &consumer.source));
        let used: BTreeSet<_> = used.map(|destination| &destination.topic).collect();
        let schemas = used.into_iter().filter_map(|topic| self.topics.get(topic)?.schemas.clone());
        let config = sidecar::Subscription {
            schemas: schemas.collect(),
            fan_out,
            client_naming: compat::client_naming(&resource.spec),
            id: id.clone(),
            receipt_key: self.key.receipt_key(id, uid),
            connections,
            produce,
            consume,
        };
        let mut credentials =
            super::auth::caller_credentials(self.resources, id, &resource.spec.credentials, faults);
        let generated =
            resource.spec.origin.as_ref().map(|key| self.key.signing_key(id, &key.key_id));
        credentials.signature = credentials.signature.or(generated);
        Resolved {
            service_account: resource.spec.service_account_name.clone(),
            credentials,
            config,
            clients,
        }
    }

    /// A misspelt Broker would silently leave the sidecars with the shared login.
    fn check_logins(&self, id: &Id, resource: &Subscription, faults: &mut Faults) {
        for (index, login) in resource.spec.broker_logins.iter().enumerate() {
            let broker = login.broker(&id.namespace);
            if !self.may_use(&id.namespace, &broker)
                && let Err(fault) = topics::check_consent(&id.namespace, &broker, self.resources)
            {
                let field = format!("{}[{index}].brokerRef", BrokerLogin::FIELD);
                faults.add(Kind::Subscription, id, Fault { field, ..fault });
            }
        }
    }

    /// On MQTT a group's state is kept in topics, which a Topic with a wildcard must not match.
    fn check_state_is_private(&self, broker: &Id, group: &str, field: &str) -> Result<(), Fault> {
        let mut all = self.topics.values().map(|topic| &topic.destination);
        if all.any(|it| it.broker == *broker && brokers::names::matches_state_of(&it.name, group)) {
            let message = format!(
                "a Topic matches the topics that would hold the state of {group:?}; name another group"
            );
            return Err(Fault::new(Reason::Conflict, format!("{field}.group"), message));
        }
        Ok(())
    }

    fn consumer(
        &mut self,
        id: &Id,
        resource: &Subscription,
        entry: &Consume,
        field: &str,
    ) -> Result<(Consumer, Option<AdoptedNames>), Fault> {
        let source =
            self.destination(id, &entry.topic, Access::Consume, &format!("{field}.topic"))?;
        let (qos, sort) =
            (entry.effective_qos(), self.brokers.get(&source.broker).map(|b| b.spec.broker_type()));
        let adopted = match sort.filter(|_| entry.group.is_none()) {
            Some(sort) => {
                self.adopted_groups.names(id, &resource.spec, (&source.broker, sort), qos)?
            }
            None => None,
        };
        let group = match (&entry.group, &adopted) {
            (Some(group), _) => {
                self.claim_group(id, &source.broker, group, &format!("{field}.group"))?
            }
            (None, Some(AdoptedNames { prefix, id })) => format!("{prefix}{id}"),
            (None, None) => names::group(id, &source.topic),
        };
        self.adopted_groups.check(id, &source.broker, &group, &format!("{field}.group"))?;
        if sort == Some(BrokerType::Mqtt) && (entry.group.is_some() || adopted.is_some()) {
            self.check_state_is_private(&source.broker, &group, field)?;
        }
        let mut settings = sidecar::ConsumeSettings::default();
        if let Some(broker) = self.brokers.get(&source.broker) {
            settings = settings::of_consumer(broker.spec, &source, entry, field)?;
            // A group in a log has a position per topic, while a queue would mix the topics.
            let is_queue = !broker.spec.broker_type().can(Capability::Replay);
            if is_queue && !self.queues.insert((source.broker.clone(), group.clone())) {
                let message = format!("an older entry reads the queue {group:?}; name another");
                return Err(Fault::new(Reason::Conflict, format!("{field}.group"), message));
            }
        }
        let dead_letters = entry.dead_letter_topic.as_ref().map(|topic| {
            let field = format!("{field}.deadLetterTopic");
            let max_deliveries =
                entry.max_deliveries.map_or(DEFAULT_MAX_DELIVERIES, i32::unsigned_abs);
            let to = self.destination(id, topic, Access::Produce, &field)?;
            if to.has_wildcard() {
                let message = format!("the name of Topic {topic} has a wildcard; name another");
                return Err(Fault::invalid(field, message));
            }
            Ok(DeadLetters { max_deliveries, to })
        });
        let consumer = Consumer {
            source,
            group,
            settings,
            start_from: entry.start_from,
            qos,
            ack_timeout: entry.ack_timeout,
            ordering: entry.ordering,
            dead_letters: dead_letters.transpose()?,
            retry: entry.retry,
            prefetch: entry.prefetch.and_then(|count| count.try_into().ok()),
            filter: entry.filter.clone(),
            push: delivery::push(self.resources, &id.namespace, entry, field)?,
            origins: Vec::new(),
        };
        Ok((consumer, adopted))
    }

    /// Where the topic that `reference` names is, if the Subscription `id` may have `access` to it.
    fn destination(
        &self,
        id: &Id,
        reference: &str,
        access: Access,
        field: &str,
    ) -> Result<Destination, Fault> {
        let topic_id = Id::parse(reference, &id.namespace);
        let topic = self.resources.topics.get(&topic_id).filter(|topic| !is_deleting(&***topic));
        if topic_id.namespace != id.namespace {
            let mut grants = topic.iter().flat_map(|topic| &topic.spec.grants);
            if !grants
                .any(|grant| grant.namespace == id.namespace && grant.access.contains(&access))
            {
                let message = format!(
                    "Topic {topic_id} does not exist, or does not grant {access:?} to the namespace \
                     {:?}; its owner can grant it in spec.grants",
                    id.namespace
                );
                return Err(Fault::new(Reason::NotGranted, field, message));
            }
        } else if topic.is_none() {
            return Err(not_found(&topic_id, &self.resources.topics, field));
        }
        self.topics.get(&topic_id).map(|topic| topic.destination.clone()).ok_or_else(|| {
            let message = format!("Topic {topic_id} has a fault of its own; fix that first");
            Fault::new(Reason::DependencyNotReady, field, message)
        })
    }

    /// Whether `broker`, or a Topic on it, allows `namespace`. Other namespaces have no names
    /// there.
    fn may_use(&self, namespace: &str, broker: &Id) -> bool {
        let on_it = self.resources.topics.values().filter(|topic| topic.broker() == *broker);
        topics::check_consent(namespace, broker, self.resources).is_ok()
            || on_it.flat_map(|topic| &topic.spec.grants).any(|grant| grant.namespace == namespace)
    }

    /// Reserves `group` for the namespace of `id`. Fails if it belongs to another namespace.
    fn claim_group(
        &mut self,
        id: &Id,
        broker: &Id,
        group: &str,
        field: &str,
    ) -> Result<String, Fault> {
        let prefix = self.brokers.get(broker).map(|b| b.prefix_for(broker, &id.namespace));
        let prefix = prefix.unwrap_or_default();
        if !group.starts_with(&prefix) {
            let message =
                format!("{group:?} must start with {prefix:?}, the guestPrefix of Broker {broker}");
            return Err(Fault::invalid(field, message));
        }
        let mut foreign =
            self.resources.subscriptions.keys().filter(|s| s.namespace != id.namespace);
        let generated = foreign.any(|other| {
            group.starts_with(&names::prefix(other)) && self.may_use(&other.namespace, broker)
        });
        let claim = self.groups.entry((broker.clone(), group.to_owned()));
        if generated || *claim.or_insert_with(|| id.namespace.clone()) != id.namespace {
            let message = format!("{group:?} belongs to another namespace; name another group");
            return Err(Fault::new(Reason::Conflict, field, message));
        }
        Ok(group.to_owned())
    }
}
