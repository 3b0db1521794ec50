//! Tries whether Kafka takes a connection's certificates and login.

use rdkafka::producer::{FutureProducer, Producer as _};
use weir_crds::config::sidecar::KafkaConnection;

use super::{ClientSettings, config::creation_error, health::HealthMonitor};
use crate::{broker::CONFIRM_TIMEOUT, runtime::error::Result};

#[derive(Clone)]
pub(in crate::broker) struct LoginCheck {
    settings: ClientSettings,
    health: HealthMonitor,
    topic: String,
}

impl LoginCheck {
    /// `topic` is one to ask about. It need not exist.
    pub(in crate::broker) fn new(connection: &KafkaConnection, topic: &str) -> Self {
        let mut settings = ClientSettings::new(connection);
        settings.set("client.id", "weir-login-check");
        Self { health: HealthMonitor::new(&settings), settings, topic: topic.to_owned() }
    }

    /// Connects once, on a client of its own.
    pub(in crate::broker) async fn run(&self) -> Result<()> {
        let Self { settings, health, topic } = self.clone();
        let check = tokio::task::spawn_blocking(move || {
            let client: FutureProducer<_> =
                settings.create_with_context(health.clone()).map_err(creation_error)?;
            let client = settings.authenticate(client);
            let answer = client.client().fetch_metadata(Some(&topic), CONFIRM_TIMEOUT);
            answer.map(drop).map_err(|_| health.unreachable())
        });
        check.await?
    }
}
