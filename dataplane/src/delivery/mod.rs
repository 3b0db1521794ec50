//! Grants, leases, levels of QoS and dead letters: what is the same on every broker and in every
//! dialect.
//!
//! A [`Caller`] finds the [`Producer`] or [`Consumer`] that it has a grant for. A consumer opens a
//! session when it is polled. A session is a task that owns one broker source and one ledger, so
//! neither needs a lock.

mod caller;
mod consumer;
mod dead_letter;
mod ledger;
mod peers;
mod producer;
mod receipt;
mod session;

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use parking_lot::Mutex;
use weir_crds::{Id, sidecar};

pub(crate) use self::{
    caller::{Caller, Grants, Wanted},
    consumer::{Consumer, Delivery, Demand},
    ledger::Verdict,
    peers::{PEER_PATH, PeerRequest},
    producer::Producer,
};
use self::{consumer::Plan, peers::Peers, receipt::Signer, session::Sessions};
use crate::{
    broker::{Pool, embedded::Log},
    error::Result,
};

/// The state that outlives a change of configuration.
pub(crate) struct Hub {
    shared: Arc<Shared>,
    brokers: Mutex<Pool>,
    /// By Subscription and Topic.
    consumers: Mutex<HashMap<(Id, Id), Arc<Consumer>>>,
}

/// What every consumer needs.
struct Shared {
    sessions: Sessions,
    peers: Peers,
}

impl Hub {
    /// `address` is where other replicas reach this one, if they can.
    pub(crate) fn new(log: Option<Log>, address: Option<SocketAddr>) -> Self {
        Self {
            shared: Arc::new(Shared { sessions: Sessions::default(), peers: Peers::new(address) }),
            brokers: Mutex::new(Pool::new(log)),
            consumers: Mutex::default(),
        }
    }

    /// Takes up a configuration. What is unchanged keeps its connections and leases. What changed
    /// hands out nothing more under its old settings, whose leases can still be settled.
    pub(crate) fn configure(&self, config: &sidecar::Config) -> Grants {
        let (mut brokers, mut consumers) = (self.brokers.lock(), self.consumers.lock());
        let mut earlier = std::mem::take(&mut *consumers);
        let mut grants = Grants::new(config.declared_topics.clone());
        for subscription in &config.subscriptions {
            let id = &subscription.id;
            let mut broker = |destination: &sidecar::Destination| {
                let connection = subscription.connections.get(&destination.broker.to_string())?;
                Some(brokers.get(id, connection))
            };
            let producers = subscription.produce.iter().filter_map(|destination| {
                Some(Arc::new(Producer::new(id, destination, broker(destination)?)))
            });
            let producers = producers.collect();
            let plans = subscription.consume.iter().filter_map(|spec| {
                let dead_letters = match &spec.dead_letters {
                    Some(policy) => Some(Producer::new(id, &policy.to, broker(&policy.to)?)),
                    None => None,
                };
                Some(Plan {
                    subscription: id.clone(),
                    broker: broker(&spec.source)?,
                    signer: Signer::new(&subscription.receipt_key, &spec.source.topic),
                    dead_letters,
                    spec: spec.clone(),
                })
            });
            let own = plans.map(|plan| {
                let key = (id.clone(), plan.spec.source.topic.clone());
                let consumer = match earlier.remove(&key) {
                    Some(consumer) => consumer.replan(plan),
                    None => Consumer::new(plan, Arc::clone(&self.shared)),
                };
                consumers.insert(key, Arc::clone(&consumer));
                consumer
            });
            grants.add(id, producers, own.collect());
        }
        for consumer in earlier.into_values() {
            consumer.revoke();
        }
        brokers.prune();
        grants
    }

    /// Settles receipts that another replica has passed on, and gives the indexes of those that
    /// stand for no lease here.
    pub(crate) async fn settle_for_peer(&self, request: PeerRequest) -> Result<Vec<usize>> {
        let PeerRequest { subscription, topic, verdict, receipts } = request;
        let consumer = self.consumers.lock().get(&(subscription, topic)).cloned();
        match consumer {
            Some(consumer) => consumer.settle_here(&receipts, &verdict).await,
            None => Ok((0..receipts.len()).collect()),
        }
    }

    /// Hands out no more messages, and gives each share back once its leases are settled.
    /// Producing and settling go on.
    pub(crate) fn drain(&self) {
        self.shared.sessions.drain();
    }

    /// Drains, and answers the polls that are waiting.
    pub(crate) fn end_polls(&self) {
        self.shared.sessions.end_polls();
    }

    /// Commits what is settled and gives everything else back, within a deadline.
    pub(crate) async fn close(&self) {
        self.shared.sessions.close().await;
    }
}
