//! Whole sessions on a fake broker and a paused clock.

mod cases;
mod ordinary_life;
mod pushing;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use serde_json::{Value, json};
use weir_crds::{Id, config::sidecar};

use super::{
    Consumer, Delivery, Demand, Refusal, Shared, Verdict, log_reader::Spares, outlet::Outlet,
    peers::Peers, plan::Plan, receipt::Signer, session::Sessions,
};
use crate::{
    broker::{
        Broker, Budget,
        fake::{Fake, Model},
    },
    runtime::{error::Result, message::Message, telemetry::metrics::sidecar::ConsumerMeter},
};

const LOG: Model = Model::Log { partitions: 3 };

/// One sidecar's consumer of a [`Fake`].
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

fn plan(broker: &Arc<dyn Broker>, changes: &Value) -> Plan {
    let (spec, id) = (settings(changes), Id::new("shop", "orders"));
    let outlet = |to| Arc::new(Outlet::new(to, Arc::clone(broker)));
    Plan {
        dead_letters: spec.dead_letters.as_ref().map(|policy| outlet(&policy.to)),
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
    fn start(broker: &Fake, changes: &Value) -> Self {
        Self::within(Budget::new(32 << 20), broker, changes)
    }

    fn within(budget: Budget, broker: &Fake, changes: &Value) -> Self {
        let (sessions, peers) = (Sessions::new(budget), Peers::new(None));
        let shared =
            Shared { sessions, peers, spares: Spares::default(), operator: OnceLock::new() };
        let broker: Arc<dyn Broker> = Arc::new(broker.clone());
        Self { consumer: Consumer::new(plan(&broker, changes), Arc::new(shared)), broker }
    }

    fn reconfigure(&self, changes: &Value) {
        self.consumer.replan(plan(&self.broker, changes), None);
    }

    async fn try_poll(&self, max: usize) -> Result<Vec<Delivery>> {
        self.consumer.poll(Demand { max, wait: Duration::from_secs(5) }).await
    }

    async fn poll(&self, max: usize) -> Vec<Delivery> {
        self.try_poll(max).await.unwrap()
    }

    async fn try_settle(&self, deliveries: &[Delivery], verdict: &Verdict) -> Result<Vec<Refusal>> {
        let receipts: Vec<_> = deliveries.iter().filter_map(|one| one.receipt.clone()).collect();
        let refused = self.consumer.settle(&receipts, verdict).await?;
        Ok(refused.into_iter().map(|(_, refusal)| refusal).collect())
    }

    /// Applies a verdict that must hold.
    async fn settle(&self, deliveries: &[Delivery], verdict: &Verdict) {
        assert_eq!(self.try_settle(deliveries, verdict).await.unwrap(), []);
    }

    async fn stop(&self) {
        self.consumer.shared.sessions.close().await;
    }
}

/// Publishes the message `number`, whose body starts with that, under the key `key`.
fn publish(broker: &Fake, number: usize, key: usize, size: usize) {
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
