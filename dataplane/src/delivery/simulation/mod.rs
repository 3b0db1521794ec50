//! Simulation tests: whole sessions on a fake broker and a paused clock.

mod cases;
mod pushing;
mod randomized;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use serde_json::{Value, json};
use weir_crds::{Id, config::sidecar};

use super::{
    Consumer, Delivery, Disposition, PollRequest, ReceiptError, consumer_config::ConsumerConfig,
    peers::Peers, receipt::Signer, replay_pool::ReplayPool, session::Sessions, shared::Shared,
    topic_writer::TopicWriter,
};
use crate::{
    broker::{
        Broker, Budget,
        fake::{FakeBroker, Model},
    },
    runtime::{error::Result, message::Message, telemetry::metrics::sidecar::ConsumerMeter},
};

const LOG: Model = Model::Log { partitions: 3 };

/// One sidecar's consumer of a [`FakeBroker`].
#[derive(Clone)]
struct Replica {
    consumer: Arc<Consumer>,
    broker: Arc<dyn Broker>,
}

/// The settings of a `consume` entry: the defaults, but for the fields of `changes`. A
/// `maxDeliveries` among them gives it a dead-letter topic.
fn settings(changes: &Value) -> sidecar::Consumer {
    let id = Id::new("shop", "orders");
    let topic = json!({"topic": id, "broker": id, "name": "orders"});
    let mut spec = json!({
        "source": topic, "group": "g", "startFrom": "Earliest", "qos": "AtLeastOnce",
        "ackTimeout": "30s", "ordering": "None",
        "deadLetters": changes.get("maxDeliveries").map(|max| json!({"maxDeliveries": max, "to": topic})),
    });
    spec.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    serde_json::from_value(spec).unwrap()
}

fn config(broker: &Arc<dyn Broker>, changes: &Value) -> ConsumerConfig {
    let (spec, id) = (settings(changes), Id::new("shop", "orders"));
    let writer = |to| Arc::new(TopicWriter::new(to, Arc::clone(broker)));
    ConsumerConfig {
        dead_letters: spec.dead_letters.as_ref().map(|policy| writer(&policy.to)),
        broker: Arc::clone(broker),
        signer: Signer::new(&"key".to_owned().into(), &id),
        client: None,
        codec: None,
        filter: None,
        meter: ConsumerMeter::new(&id, &id),
        subscription: id,
        spec,
    }
}

impl Replica {
    fn start(broker: &FakeBroker, changes: &Value) -> Self {
        Self::within(Budget::new(32 << 20), broker, changes)
    }

    fn within(budget: Budget, broker: &FakeBroker, changes: &Value) -> Self {
        let (sessions, peers) = (Sessions::new(budget), Peers::new(None));
        let shared = Shared {
            sessions,
            peers,
            replay_pool: ReplayPool::default(),
            operator: OnceLock::new(),
        };
        let broker: Arc<dyn Broker> = Arc::new(broker.clone());
        Self { consumer: Consumer::new(config(&broker, changes), Arc::new(shared)), broker }
    }

    fn reconfigure(&self, changes: &Value) {
        self.consumer.reconfigure(config(&self.broker, changes), None);
    }

    async fn try_poll(&self, max: usize) -> Result<Vec<Delivery>> {
        self.consumer.poll(PollRequest { max, wait: Duration::from_secs(5) }).await
    }

    async fn poll(&self, max: usize) -> Vec<Delivery> {
        self.try_poll(max).await.unwrap()
    }

    async fn try_settle(
        &self,
        deliveries: &[Delivery],
        disposition: &Disposition,
    ) -> Result<Vec<ReceiptError>> {
        let receipts: Vec<_> = deliveries.iter().filter_map(|one| one.receipt.clone()).collect();
        let refused = self.consumer.settle(&receipts, disposition).await?;
        Ok(refused.into_iter().map(|(_, refusal)| refusal).collect())
    }

    /// Applies a disposition that must hold.
    async fn settle(&self, deliveries: &[Delivery], disposition: &Disposition) {
        assert_eq!(self.try_settle(deliveries, disposition).await.unwrap(), []);
    }

    async fn stop(&self) {
        self.consumer.shared.sessions.close().await;
    }
}

/// Publishes the message `number`, whose body starts with that, under the key `key`.
fn publish(broker: &FakeBroker, number: usize, key: usize, size: usize) {
    let body = format!("{number:<size$}");
    let message = Message {
        key: Some(key.to_string().into()),
        body: Some(body.into()),
        ..Message::default()
    };
    broker.append(key, message);
}

fn number_of(message: &Message) -> usize {
    str::from_utf8(message.body.as_ref().unwrap()).unwrap().trim_end().parse().unwrap()
}

fn numbers(deliveries: &[Delivery]) -> Vec<usize> {
    deliveries.iter().map(|delivery| number_of(&delivery.record.message)).collect()
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}
