//! Authorization: finds the producer or consumer that a caller's Subscriptions grant for a topic.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use weir_crds::{Id, did_you_mean};

use super::{Consumer, Producer};
use crate::runtime::error::{Error, ErrorKind, Result};

type Declared = BTreeMap<String, BTreeSet<String>>;

/// The grants of each Subscription in one configuration.
pub(crate) struct Grants {
    clients: BTreeMap<Id, SubscriptionGrants>,
    declared: Arc<Declared>,
}

#[derive(Clone)]
pub(crate) struct SubscriptionGrants {
    pub(crate) producers: Vec<Arc<Producer>>,
    pub(crate) consumers: Vec<Arc<Consumer>>,
}

impl Grants {
    pub(super) fn new(declared: Declared) -> Self {
        Self { clients: BTreeMap::new(), declared: Arc::new(declared) }
    }

    pub(super) fn add(&mut self, id: &Id, producers: Vec<Arc<Producer>>, own: Vec<Arc<Consumer>>) {
        self.clients.insert(id.clone(), SubscriptionGrants { producers, consumers: own });
    }

    pub(crate) fn consumers(&self) -> impl Iterator<Item = &Arc<Consumer>> {
        self.clients.values().flat_map(|client| &client.consumers)
    }

    /// A caller that acts as each Subscription for which `acts_as` is true.
    pub(crate) fn caller(&self, acts_as: impl Fn(&Id) -> bool) -> Caller {
        let mut caller = Caller {
            clients: BTreeMap::new(),
            producers: HashMap::new(),
            consumers: HashMap::new(),
            declared: Arc::clone(&self.declared),
        };
        for (id, client) in self.clients.iter().filter(|(id, _)| acts_as(id)) {
            let names =
                |topic: &Id| BTreeSet::from([topic.to_string(), topic.seen_from(&id.namespace)]);
            for producer in &client.producers {
                for name in names(&producer.topic) {
                    caller.producers.entry(name).or_default().push(Arc::clone(producer));
                }
            }
            for consumer in &client.consumers {
                for name in names(&consumer.topic) {
                    caller.consumers.entry(name).or_default().push(Arc::clone(consumer));
                }
            }
            caller.clients.insert(id.clone(), client.clone());
        }
        caller
    }
}

/// A topic as a request names it.
#[derive(Clone, Copy)]
pub(crate) struct TopicRef<'a> {
    /// `name` or `namespace/name`.
    pub(crate) topic: &'a str,
    /// The Subscription to act as, named likewise, where the caller has several.
    pub(crate) subscription: Option<&'a str>,
}

impl TopicRef<'_> {
    /// Whether the request may act as the Subscription `id`.
    pub(crate) fn admits(self, id: &Id) -> bool {
        self.subscription.is_none_or(|name| Id::parse(name, &id.namespace) == *id)
    }
}

/// A client that acts as one or more Subscriptions. The default acts as none.
#[derive(Default)]
pub(crate) struct Caller {
    clients: BTreeMap<Id, SubscriptionGrants>,
    /// Both maps are keyed by topic, as `name` and as `namespace/name`.
    producers: HashMap<String, Vec<Arc<Producer>>>,
    consumers: HashMap<String, Vec<Arc<Consumer>>>,
    declared: Arc<Declared>,
}

impl Caller {
    pub(crate) fn clients(&self) -> &BTreeMap<Id, SubscriptionGrants> {
        &self.clients
    }

    /// The granted Topic in `namespace` whose resource name, or else whose name on the broker, is
    /// `name`.
    pub(crate) fn topic_called(&self, namespace: &str, name: &str) -> Option<Id> {
        let topic = Id::new(namespace, name);
        let key = topic.to_string();
        if self.producers.contains_key(&key) || self.consumers.contains_key(&key) {
            return Some(topic);
        }
        let mut granted = self.clients.values().flat_map(
            |SubscriptionGrants { producers, consumers, .. }| {
                let produced = producers.iter().map(|one| (&one.topic, one.name_on_broker()));
                produced.chain(consumers.iter().map(|one| (&one.topic, Some(one.name_on_broker()))))
            },
        );
        let found = granted
            .find(|(topic, own)| topic.namespace == namespace && own.as_deref() == Some(name));
        found.map(|(topic, _)| topic.clone())
    }

    /// Whether `topic` is declared in one of the caller's namespaces, granted or not.
    pub(crate) fn knows_of(&self, topic: &Id) -> bool {
        self.clients.keys().any(|own| own.namespace == topic.namespace)
            && self.declared.get(&topic.namespace).is_some_and(|all| all.contains(&topic.name))
    }

    /// Where several Subscriptions may write to one Topic, any will do.
    pub(crate) fn producer(&self, topic_ref: TopicRef<'_>) -> Result<&Arc<Producer>> {
        let all = self.producers.get(topic_ref.topic).into_iter().flatten();
        let mut fitting = all.filter(|producer| topic_ref.admits(&producer.subscription));
        let first = fitting.next().ok_or_else(|| self.denial(topic_ref, "produce"))?;
        match fitting.find(|other| other.topic != first.topic) {
            None => Ok(first),
            Some(other) => Err(ErrorKind::BadInput.because(format!(
                "{:?} may mean {} or {}; write the namespace too",
                topic_ref.topic, first.topic, other.topic
            ))),
        }
    }

    /// If several match, a polled consumer is preferred to pushed ones.
    pub(crate) fn consumer(&self, topic_ref: TopicRef<'_>) -> Result<&Arc<Consumer>> {
        let polled = |error| self.consumer_of(topic_ref, |one| !one.is_pushed()).map_err(|_| error);
        self.consumer_of(topic_ref, |_| true).or_else(polled)
    }

    /// As [`Caller::consumer`], but if several match, picks the one that issued `receipts`.
    pub(crate) fn consumer_for_receipts(
        &self,
        topic_ref: TopicRef<'_>,
        receipts: &[String],
    ) -> Result<&Arc<Consumer>> {
        self.consumer(topic_ref).or_else(|error| {
            let signer =
                |consumer: &Consumer| receipts.iter().any(|receipt| consumer.issued(receipt));
            self.consumer_of(topic_ref, signer).map_err(|_| error)
        })
    }

    fn consumer_of(
        &self,
        topic_ref: TopicRef<'_>,
        fits: impl Fn(&Consumer) -> bool,
    ) -> Result<&Arc<Consumer>> {
        let all = self.consumers.get(topic_ref.topic).into_iter().flatten();
        let mut fitting = all.filter(|one| topic_ref.admits(&one.subscription) && fits(one));
        let first = fitting.next().ok_or_else(|| self.denial(topic_ref, "consume"))?;
        match fitting.next() {
            None => Ok(first),
            Some(other) => Err(ErrorKind::BadInput.because(format!(
                "the Subscriptions {} and {} both consume {:?}; pick one with the header \
                 Weir-Subscription",
                first.subscription, other.subscription, topic_ref.topic
            ))),
        }
    }

    fn denial(&self, topic_ref: TopicRef<'_>, verb: &str) -> Error {
        let TopicRef { topic, subscription } = topic_ref;
        let acting: Vec<_> = self.clients.keys().filter(|id| topic_ref.admits(id)).collect();
        if acting.is_empty() {
            return ErrorKind::Forbidden.because(match subscription {
                Some(name) => format!("this caller does not act as the Subscription {name:?}"),
                None => "no Subscription names this workload's service account; create one".into(),
            });
        }
        // Other namespaces' topics are not revealed, so a topic there is assumed to exist.
        let may_exist = acting.iter().any(|id| {
            let topic = Id::parse(topic, &id.namespace);
            let names = self.declared.get(&topic.namespace);
            topic.namespace != id.namespace || names.is_some_and(|all| all.contains(&topic.name))
        });
        if may_exist {
            let who = match acting.as_slice() {
                [only] => format!("the Subscription {only}"),
                _ => "one of this caller's Subscriptions".to_owned(),
            };
            return ErrorKind::Forbidden.because(format!(
                "this caller has no grant to {verb} {topic:?}; add the topic to spec.{verb} of \
                 {who}, or see its status"
            ));
        }
        let known = acting.iter().filter_map(|id| self.declared.get(&id.namespace)).flatten();
        let hint = did_you_mean(topic, known.map(String::as_str));
        ErrorKind::NotFound
            .because(format!("there is no Topic {topic:?}; declare it, or correct the name.{hint}"))
    }
}
