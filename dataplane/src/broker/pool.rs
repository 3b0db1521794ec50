//! Creates broker clients, and reuses them across configuration changes.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use weir_crds::{
    Id,
    config::sidecar::{self, ClientNaming, Connection},
};

use super::{Broker, client_names::ClientNames, embedded, kafka, mqtt, rabbitmq, solace};
use crate::runtime::error::Result;

/// Returns the same [`Broker`] while its settings are unchanged and it is still in use.
pub(crate) struct Pool {
    log: Option<embedded::Log>,
    open: HashMap<(Id, ClientNaming, Connection), Weak<dyn Broker>>,
}

impl Pool {
    pub(crate) fn new(log: Option<embedded::Log>) -> Self {
        Self { log, open: HashMap::new() }
    }

    pub(crate) fn get(
        &mut self,
        client: &sidecar::Subscription,
        connection: &Connection,
    ) -> Arc<dyn Broker> {
        let key = (client.id.clone(), client.client_naming, connection.clone());
        if let Some(broker) = self.open.get(&key).and_then(Weak::upgrade) {
            return broker;
        }
        let names = ClientNames::new(&client.id, client.client_naming);
        let broker: Arc<dyn Broker> = match connection {
            Connection::Kafka(settings) => Arc::new(kafka::Kafka::new(settings, &names)),
            Connection::RabbitMq(settings) => Arc::new(rabbitmq::RabbitMq::new(settings, names)),
            Connection::Mqtt(settings) => Arc::new(mqtt::Mqtt::new(settings, names.prefix)),
            Connection::Solace(settings) => Arc::new(solace::Solace::new(settings, names.prefix)),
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

/// Connects once, and disconnects. `topic` is one that the user may ask about.
pub(super) async fn try_login(connection: &Connection, topic: &str) -> Result<()> {
    const NAME: &str = "weir-login-check";
    match connection {
        Connection::Kafka(settings) => kafka::LoginCheck::new(settings, topic).run().await?,
        Connection::RabbitMq(settings) => drop(rabbitmq::connect(settings, NAME).await?),
        Connection::Mqtt(settings) => mqtt::try_login(settings, NAME).await?,
        Connection::Solace(settings) => solace::try_login(settings, NAME).await?,
        Connection::Embedded => {}
    }
    Ok(())
}
