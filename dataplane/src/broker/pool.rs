//! Brokers that outlive a change of configuration.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use weir_crds::{Id, sidecar::Connection};

use super::{Broker, embedded, kafka, mqtt, rabbitmq, solace};

/// Hands out the same [`Broker`] for as long as its settings stay and anything uses it.
pub(crate) struct Pool {
    log: Option<embedded::Log>,
    open: HashMap<(Id, Connection), Weak<dyn Broker>>,
}

impl Pool {
    pub(crate) fn new(log: Option<embedded::Log>) -> Self {
        Self { log, open: HashMap::new() }
    }

    pub(crate) fn get(&mut self, subscription: &Id, connection: &Connection) -> Arc<dyn Broker> {
        let key = (subscription.clone(), connection.clone());
        if let Some(broker) = self.open.get(&key).and_then(Weak::upgrade) {
            return broker;
        }
        let name = client_name(subscription);
        let broker: Arc<dyn Broker> = match connection {
            Connection::Kafka(settings) => Arc::new(kafka::Kafka::new(settings, &name)),
            Connection::RabbitMq(settings) => Arc::new(rabbitmq::RabbitMq::new(settings, name)),
            Connection::Mqtt(settings) => Arc::new(mqtt::Mqtt::new(settings, name)),
            Connection::Solace(settings) => Arc::new(solace::Solace::new(settings, name)),
            Connection::Embedded => Arc::new(embedded::Embedded::new(self.log.clone())),
        };
        self.open.insert(key, Arc::downgrade(&broker));
        broker
    }

    /// Forgets the brokers that nothing uses, and their credentials with them.
    pub(crate) fn prune(&mut self) {
        self.open.retain(|_, broker| broker.strong_count() > 0);
    }
}

/// Tells a broker's administrator which Subscription and pod a connection belongs to.
fn client_name(subscription: &Id) -> String {
    let Id { namespace, name } = subscription;
    match std::env::var("HOSTNAME") {
        Ok(host) => format!("weir_{namespace}_{name}_{host}"),
        Err(_) => format!("weir_{namespace}_{name}"),
    }
}
