//! The delivery layer's entry point: builds producers and consumers from each configuration, and
//! drains them at shutdown.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use tokio::sync::watch;
use weir_crds::{Id, config::sidecar, expr::Expression, resources::FILTER_VARIABLES};

use super::{
    ConfigSnapshot, Consumer, Grants, PeerRequest, Producer, Provisioning,
    consumer_config::ConsumerConfig,
    operator::Operator,
    peers::{PeerAnswer, Peers},
    receipt::Signer,
    replay_pool::ReplayPool,
    schemas::Codec,
    session::Sessions,
    shared::Shared,
    topic_writer::TopicWriter,
};
use crate::{
    broker::{Broker, Budget, Pool, embedded::Log},
    runtime::{
        error::{ErrorKind, Result},
        json,
        telemetry::metrics::sidecar::ConsumerMeter,
    },
};

/// The state that outlives a change of configuration.
pub(crate) struct DeliveryService {
    shared: Arc<Shared>,
    log: Option<Log>,
    brokers: Mutex<Pool>,
    current: Mutex<Components>,
    snapshots: watch::Sender<Option<Arc<ConfigSnapshot>>>,
}

/// Producers and consumers are by Subscription and Topic.
#[derive(Default)]
struct Components {
    producers: HashMap<(Id, Id), Arc<Producer>>,
    consumers: HashMap<(Id, Id), Arc<Consumer>>,
    codecs: HashMap<sidecar::Schemas, Arc<Codec>>,
}

impl DeliveryService {
    /// `address` is where other replicas reach this one, if they can.
    pub(crate) fn new(log: Option<Log>, address: Option<SocketAddr>) -> Self {
        let (sessions, peers) = (Sessions::new(Budget::global().clone()), Peers::new(address));
        Self {
            shared: Arc::new(Shared {
                sessions,
                peers,
                replay_pool: ReplayPool::default(),
                operator: OnceLock::new(),
            }),
            brokers: Mutex::new(Pool::new(log.clone())),
            log,
            current: Mutex::default(),
            snapshots: watch::Sender::default(),
        }
    }

    pub(crate) fn attach(&self, operator: Arc<dyn Operator>) {
        self.shared.operator.get_or_init(|| operator);
    }

    /// Applies a configuration. Unchanged entries keep their connections and leases. Changed
    /// entries deliver nothing more under their old settings, but their leases can still be
    /// settled.
    pub(crate) fn configure(&self, config: &sidecar::Config) -> Grants {
        let (mut brokers, mut current) = (self.brokers.lock(), self.current.lock());
        let earlier = std::mem::take(&mut *current);
        let mut update = ConfigUpdate {
            service: self,
            brokers: &mut brokers,
            earlier,
            components: &mut current,
        };
        let mut grants = Grants::new(config.declared_topics.clone());
        for client in &config.subscriptions {
            let producers =
                client.produce.iter().filter_map(|to| update.producer(client, to)).collect();
            let consumers = client.consume.iter().filter_map(|spec| update.consumer(client, spec));
            grants.add(&client.id, producers, consumers.collect());
        }
        update.revoke_the_rest();
        brokers.prune();
        grants
    }

    pub(crate) fn provisioning(&self) -> Provisioning {
        Provisioning { shared: Arc::clone(&self.shared), snapshots: self.snapshots.subscribe() }
    }

    /// Tells the requests that wait for a change that `config` is being served.
    pub(crate) fn announce(&self, config: &sidecar::Config, grants: Grants) {
        let is_awaited = config.endpoints.iter().any(|endpoint| endpoint.catalog.is_some());
        let snapshot =
            is_awaited.then(|| Arc::new(ConfigSnapshot { config: config.clone(), grants }));
        self.snapshots.send_replace(snapshot);
    }

    /// Serves the request of another replica, which came as `body`.
    pub(crate) async fn settle_for_peer(
        &self,
        body: &[u8],
        signature: Option<&[u8]>,
    ) -> Result<PeerAnswer> {
        let malformed =
            |_| ErrorKind::BadInput.because("the body is not a valid request from a replica");
        let request: PeerRequest = json::parse(body).map_err(malformed)?;
        let key = (request.subscription.clone(), request.topic.clone());
        let Some(consumer) = self.current.lock().consumers.get(&key).cloned() else {
            return Ok(PeerAnswer::Bare((0..request.receipts.len()).collect()));
        };
        self.shared.peers.authenticate(&request, body, signature, &consumer.config().signer)?;
        let refused =
            consumer.settle_here(&request.receipts, &request.disposition.bounded()).await?;
        Ok(match signature {
            Some(_) => PeerAnswer::Explained(refused),
            None => PeerAnswer::Bare(refused.into_iter().map(|(index, _)| index).collect()),
        })
    }

    /// Stops delivering messages, and gives up each assignment once its leases are settled.
    /// Producing and settling continue.
    pub(crate) fn drain(&self) {
        self.shared.sessions.drain();
    }

    /// Drains, answers the polls that are waiting, and ends the streams.
    pub(crate) fn end_polls(&self) {
        self.shared.sessions.end_polls();
    }

    /// Commits what is settled and returns everything else back, within a deadline.
    pub(crate) async fn close(&self) {
        self.shared.sessions.close().await;
    }
}

/// Moves the components that are still needed from `earlier` to `components`, and creates the new
/// ones.
struct ConfigUpdate<'a> {
    service: &'a DeliveryService,
    brokers: &'a mut Pool,
    earlier: Components,
    components: &'a mut Components,
}

impl ConfigUpdate<'_> {
    fn broker(
        &mut self,
        client: &sidecar::Subscription,
        of: &sidecar::Destination,
    ) -> Option<Arc<dyn Broker>> {
        Some(self.brokers.get(client, client.connections.get(&of.broker.to_string())?))
    }

    fn writer(
        &mut self,
        client: &sidecar::Subscription,
        to: &sidecar::Destination,
    ) -> Option<TopicWriter> {
        Some(TopicWriter::new(to, self.broker(client, to)?))
    }

    fn codec(&mut self, client: &sidecar::Subscription, topic: &Id) -> Option<Arc<Codec>> {
        let schemas = client.schemas.iter().find(|schemas| schemas.of.topic == *topic)?;
        let codec = self.components.codecs.entry(schemas.clone()).or_insert_with(|| {
            let (log, earlier) = (self.service.log.as_ref(), &mut self.earlier.codecs);
            let same = earlier.remove(schemas);
            same.unwrap_or_else(|| Arc::new(Codec::new(schemas, log, earlier.iter())))
        });
        Some(Arc::clone(codec))
    }

    fn producer(
        &mut self,
        client: &sidecar::Subscription,
        to: &sidecar::Destination,
    ) -> Option<Arc<Producer>> {
        let (writer, key) = (self.writer(client, to)?, (client.id.clone(), to.topic.clone()));
        let producer = self.earlier.producers.remove(&key);
        let producer = producer.unwrap_or_else(|| Producer::new(&client.id, &to.topic));
        producer.route(writer, self.codec(client, &to.topic));
        self.components.producers.insert(key, Arc::clone(&producer));
        Some(producer)
    }

    fn consumer(
        &mut self,
        client: &sidecar::Subscription,
        spec: &sidecar::Consumer,
    ) -> Option<Arc<Consumer>> {
        let topic = &spec.source.topic;
        let config = ConsumerConfig {
            subscription: client.id.clone(),
            client: None,
            spec: spec.clone(),
            broker: self.broker(client, &spec.source)?,
            signer: Signer::new(&client.receipt_key, topic),
            dead_letters: match &spec.dead_letters {
                Some(policy) => Some(Arc::new(self.writer(client, &policy.to)?)),
                None => None,
            },
            codec: self.codec(client, topic),
            filter: spec.filter.as_ref().map(|text| Expression::compile(text, FILTER_VARIABLES)),
            meter: ConsumerMeter::new(&client.id, topic),
        };
        let key = (client.id.clone(), topic.clone());
        let consumer = self.earlier.consumers.remove(&key);
        let consumer = consumer
            .unwrap_or_else(|| Consumer::new(config.clone(), Arc::clone(&self.service.shared)));
        consumer.reconfigure(config, client.fan_out.iter().find(|fan_out| fan_out.topic == *topic));
        self.components.consumers.insert(key, Arc::clone(&consumer));
        Some(consumer)
    }

    fn revoke_the_rest(self) {
        let Components { producers, consumers, .. } = &self.earlier;
        for producer in producers.values() {
            producer.revoke();
        }
        for consumer in consumers.values() {
            consumer.revoke();
        }
    }
}
