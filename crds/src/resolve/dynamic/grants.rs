//! Derives grants and each endpoint's catalog from the topics and keys created over REST.
//!
//! A REST call never changes a declared Subscription, so an ACL is stored in its Topic. Here it is
//! turned into `produce` and `consume` entries of the callers, which resolve like any others.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    Fault, Id, Kind,
    config::sidecar::{self, Catalog, ListedTopic},
    resolve::{
        Faults, Host, Resources, brokers, compat, input::is_deleting, subscriptions, topics,
    },
    resources::{
        Access, ApiEndpointSpec, Consume, KeyOrigin, Produce, SubscriptionSpec, TopicOrigin,
    },
};

type Topics = BTreeMap<Id, topics::Resolved>;

/// The API keys that the endpoint `id` accepts.
pub(in crate::resolve) fn keys<'a>(
    resources: &'a Resources,
    id: &'a Id,
    spec: &'a ApiEndpointSpec,
) -> impl Iterator<Item = (&'a Id, &'a KeyOrigin)> {
    let all = beside(&resources.subscriptions, id).filter(|(_, key)| !is_deleting(*key));
    let all = all.filter_map(|(id, key)| Some((id, key.spec.origin.as_ref()?)));
    all.filter(|(_, key)| key.endpoint == id.name && spec.subscriptions.contains(&key.sponsor))
}

/// The valid topics that were created through the endpoint `id`.
fn topics_of<'a>(
    resources: &'a Resources,
    resolved: &'a Topics,
    id: &'a Id,
) -> impl Iterator<Item = (&'a Id, &'a TopicOrigin)> {
    let all = beside(&resources.topics, id);
    let all = all.filter(|(id, topic)| resolved.contains_key(id) && !is_deleting(*topic));
    let all = all.filter_map(|(id, topic)| Some((id, topic.spec.origin.as_ref()?)));
    all.filter(|(_, origin)| origin.endpoint == id.name)
}

/// The resources of `all` that are in the same namespace as `id`.
fn beside<'a, K>(
    all: &'a BTreeMap<Id, Arc<K>>,
    id: &'a Id,
) -> impl Iterator<Item = (&'a Id, &'a K)> {
    let from_there = all.range(Id::new(&id.namespace, "")..);
    from_there
        .take_while(|(other, _)| other.namespace == id.namespace)
        .map(|(id, one)| (id, &**one))
}

/// `resources`, with entries added for the topics and keys that were created over REST.
pub(in crate::resolve) fn with_grants<'a>(
    resources: &'a Resources,
    resolved: &Topics,
) -> Cow<'a, Resources> {
    let mut granted = Cow::Borrowed(resources);
    for (id, endpoint) in &resources.endpoints {
        let spec = &endpoint.spec;
        if !spec.dialect.manages_topics() || is_deleting(&**endpoint) {
            continue;
        }
        let anonymous = spec.anonymous.as_ref().map(|name| Id::new(&id.namespace, name));
        let anonymous = anonymous.and_then(|id| resources.subscriptions.get(&id));
        let start_from = compat::start_from(spec.dialect);
        let declared = spec.subscriptions.iter().map(|name| Id::new(&id.namespace, name));
        for caller in declared.chain(keys(resources, id, spec).map(|(key, _)| key.clone())) {
            let Some(resource) = granted.to_mut().subscriptions.get_mut(&caller) else { continue };
            let mut entries = Entries::of(&mut Arc::make_mut(resource).spec, &id.namespace);
            if let Some(anonymous) = anonymous.filter(|_| entries.spec.origin.is_some()) {
                entries.inherit(&anonymous.spec);
            }
            for (topic, origin) in topics_of(resources, resolved, id) {
                if origin.admits(&caller.name, Access::Produce) {
                    entries.produce(Produce { topic: topic.name.clone() });
                }
                if origin.admits(&caller.name, Access::Consume) {
                    entries.consume(Consume { start_from, ..Consume::of(topic.name.clone()) });
                }
            }
        }
    }
    granted
}

/// Adds entries to a Subscription, unless it already has one for the topic.
struct Entries<'a> {
    spec: &'a mut SubscriptionSpec,
    home: &'a str,
    consumed: BTreeSet<Id>,
}

impl<'a> Entries<'a> {
    fn of(spec: &'a mut SubscriptionSpec, home: &'a str) -> Self {
        let consumed = spec.consume.iter().map(|entry| Id::parse(&entry.topic, home)).collect();
        Self { spec, home, consumed }
    }

    fn produce(&mut self, entry: Produce) {
        self.spec.produce.push(entry);
    }

    fn consume(&mut self, entry: Consume) {
        if self.consumed.insert(Id::parse(&entry.topic, self.home)) {
            self.spec.consume.push(entry);
        }
    }

    /// Gives an API key the grants of anonymous callers, with its own positions.
    fn inherit(&mut self, anonymous: &SubscriptionSpec) {
        self.spec.produce.extend_from_slice(&anonymous.produce);
        for entry in &anonymous.consume {
            self.consume(Consume { group: None, push: None, ..entry.clone() });
        }
    }
}

/// Builds the catalog of each endpoint whose dialect manages topics.
pub(in crate::resolve) struct CatalogBuilder<'a> {
    pub(in crate::resolve) resources: &'a Resources,
    pub(in crate::resolve) host: Host,
    pub(in crate::resolve) brokers: &'a BTreeMap<Id, brokers::Resolved<'a>>,
    pub(in crate::resolve) topics: &'a Topics,
    pub(in crate::resolve) subscriptions: &'a BTreeMap<Id, subscriptions::Resolved>,
}

impl CatalogBuilder<'_> {
    pub(in crate::resolve) fn complete(
        &self,
        endpoint: &mut sidecar::Endpoint,
        faults: &mut Faults,
    ) {
        if endpoint.settings.dialect.manages_topics() {
            if faults.keep(Kind::ApiEndpoint, &endpoint.id, self.check_broker(endpoint)).is_none() {
                endpoint.settings.provisioning = None;
            }
            endpoint.catalog = Some(self.catalog(endpoint));
        }
    }

    /// Fails if the Topics that callers create could not be provisioned.
    fn check_broker(&self, endpoint: &sidecar::Endpoint) -> Result<(), Fault> {
        let (home, spec) = (&endpoint.id.namespace, &endpoint.settings);
        let Some(provisioning) = &spec.provisioning else { return Ok(()) };
        let (id, field) = (provisioning.broker(home), "spec.provisioning.brokerRef");
        topics::check_consent(home, &id, self.resources)
            .map_err(|fault| Fault { field: field.to_owned(), ..fault })?;
        self.brokers.get(&id).map_or(Ok(()), |broker| {
            compat::check_broker(spec.dialect, broker.spec.broker_type(), field)
        })
    }

    fn catalog(&self, endpoint: &sidecar::Endpoint) -> Catalog {
        let sidecar::Endpoint { id, settings, subscriptions, .. } = endpoint;
        let callers =
            subscriptions.iter().filter_map(|id| Some(&self.subscriptions.get(id)?.config));
        let granted = callers.clone().flat_map(|caller| {
            caller.produce.iter().chain(caller.consume.iter().map(|consumer| &consumer.source))
        });
        let mut origins: BTreeMap<_, _> = granted.map(|place| (&place.topic, None)).collect();
        let dynamic = topics_of(self.resources, self.topics, id);
        origins.extend(dynamic.map(|(id, origin)| (id, Some(origin))));
        let keys = keys(self.resources, id, settings);
        Catalog {
            topics: origins.into_iter().filter_map(|(id, origin)| self.list(id, origin)).collect(),
            keys: keys.map(|(id, key)| (id.name.clone(), key.clone())).collect(),
            pending: callers.filter(|one| self.is_pending(one)).map(|one| one.id.clone()).collect(),
        }
    }

    fn list(&self, id: &Id, origin: Option<&TopicOrigin>) -> Option<ListedTopic> {
        let resource = self.resources.topics.get(id)?;
        let was_seen = resource.status.as_ref().is_some_and(|status| status.topic_name.is_some());
        Some(ListedTopic {
            id: id.clone(),
            topic_name: self.topics.get(id)?.destination.name.clone(),
            retention: resource.spec.retention,
            origin: origin.cloned(),
            is_ready: was_seen || self.host == Host::Local,
        })
    }

    /// Outside a cluster there is no status; `weir dev` tracks this itself.
    fn is_pending(&self, caller: &sidecar::Subscription) -> bool {
        let status = self.resources.subscriptions.get(&caller.id).and_then(|s| s.status.as_ref());
        let observed = status.and_then(|status| status.observed_grants.as_ref());
        self.host == Host::Cluster && observed != Some(&digest(caller))
    }
}

/// Changes whenever `client` gains or loses a topic or a named consumer.
pub(in crate::resolve) fn digest(client: &sidecar::Subscription) -> String {
    let produced: Vec<_> = client.produce.iter().map(|to| &to.topic).collect();
    let groups: Vec<_> = client.consume.iter().map(|consumer| &consumer.group).collect();
    let named: Vec<_> = client.fan_out.iter().map(|fan_out| &fan_out.named).collect();
    let all = serde_json::to_vec(&(produced, groups, named)).unwrap_or_default();
    blake3::hash(&all).to_hex()[..16].to_owned()
}
