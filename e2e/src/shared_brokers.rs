//! Gives each test a tenant on a broker that the whole test process shares.

use crate::{Broker, Kafka, Tenant, broker::document, kafka::Security, queues::QueueBroker};

impl Broker {
    /// Starts the broker if need be, and gives one test a tenant on it.
    pub async fn tenant(self) -> Tenant {
        match self {
            Self::Embedded => Tenant::new(document("Broker", "main", "embedded: {}")),
            Self::Kafka => Kafka::shared().await.tenant(Security::ScramSha512),
            Self::RabbitMq | Self::Mqtt | Self::Solace | Self::Artemis => {
                QueueBroker::shared(self).await.tenant()
            }
        }
    }
}
