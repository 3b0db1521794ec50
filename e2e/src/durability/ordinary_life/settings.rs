//! How a broker and Weir's resources are set up for a run.

use std::net::SocketAddr;

use reqwest::Method;
use serde_json::json;
use weir_crds::Capability;

use super::Size;
use crate::{
    Broker, Tenant,
    durability::traffic::{DEAD, EXPIRING, KEYED, PUSHED, RETENTION, UNORDERED},
    queues::{QueueBroker, RabbitMq},
    scratch,
};

/// Shorter than a slow worker takes for one poll.
const ACK_TIMEOUT: &str = "ackTimeout: 8s";
const TIMEOUT_MILLIS_PER_MESSAGE: usize = 20;

/// A set of settings that Weir must work under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settings {
    /// The broker's own, with which Mosquitto keeps 1,000 messages for a session.
    Default,
    /// `prefetch: 50`, and the broker's: `max.message.bytes` of 24,000 on Kafka, a policy with
    /// `delivery-limit: 1` on RabbitMQ, and `max_inflight_messages 5` on Mosquitto.
    Restrictive,
    /// RabbitMQ's `consumer_timeout` at 6 s, or at 20 ms for each message of the hot key if that is
    /// more. Each sidecar loses a channel before it knows of that, so this cannot go with a delivery
    /// limit of 1.
    ShortConsumerTimeout,
}

impl Settings {
    /// Those that `broker` has.
    pub fn of(broker: Broker) -> &'static [Self] {
        match broker {
            Broker::RabbitMq => &[Self::Default, Self::Restrictive, Self::ShortConsumerTimeout],
            _ => &[Self::Default, Self::Restrictive],
        }
    }

    /// Whether the broker leaves a message with its sidecar for as long as its lease lasts.
    pub(super) fn keeps_leases(self) -> bool {
        self != Self::ShortConsumerTimeout
    }

    /// Gives a tenant on `broker`, and the server too if these settings need one of their own.
    pub(super) async fn prepare(self, broker: Broker, size: Size) -> (Tenant, Option<QueueBroker>) {
        if broker != Broker::Mqtt && self != Self::ShortConsumerTimeout {
            let tenant = broker.tenant().await;
            if (broker, self) == (Broker::RabbitMq, Self::Restrictive) {
                limit_deliveries(&tenant).await;
            }
            return (tenant, None);
        }
        let mut server = QueueBroker::start(broker, scratch::host()).await;
        match &mut server {
            QueueBroker::Mqtt(mosquitto) => {
                mosquitto.reconfigure("max_queued_messages", "1000").await;
                if self == Self::Restrictive {
                    mosquitto.reconfigure("max_inflight_messages", "5").await;
                }
            }
            QueueBroker::RabbitMq(rabbit) => {
                // A sidecar reads every waiting message again within a third of the timeout.
                let millis = (TIMEOUT_MILLIS_PER_MESSAGE * size.hot_messages).max(6_000);
                let settings = format!(
                    "application:set_env(rabbit, consumer_timeout, {millis}), \
                     application:set_env(rabbit, channel_tick_interval, 200)."
                );
                rabbit.control(&["eval", &settings]).await;
            }
            QueueBroker::Solace(_) | QueueBroker::Artemis(_) => panic!("Solace has no {self:?}"),
        }
        (server.tenant(), Some(server))
    }

    /// The resources of a run whose application listens at `application`.
    pub(super) fn manifests(
        self,
        broker: Broker,
        tenant: &Tenant,
        application: SocketAddr,
    ) -> String {
        let (config, prefetch) = match self {
            Self::Restrictive => ("max.message.bytes: 24000", "prefetch: 50"),
            _ => ("", ""),
        };
        let spec = format!("kafka: {{partitions: 4, config: {{{config}}}}}");
        let mut resources =
            Vec::from([UNORDERED, KEYED, PUSHED, DEAD].map(|name| tenant.topic(name, &spec)));
        // Kafka removes only whole segments.
        let spec = format!("retention: {RETENTION:?}, kafka: {{config: {{segment.ms: 1000}}}}");
        resources.push(tenant.topic(EXPIRING, &spec));

        let is_log = broker.declared().can(Capability::Replay);
        let start = if is_log { ", startFrom: Latest" } else { "" };
        let dead_letters = format!("maxDeliveries: 3, deadLetterTopic: {DEAD}");
        let entries = [
            (UNORDERED, dead_letters.clone()),
            (KEYED, "ordering: Key, retry: {maxBackoff: 2s}".to_owned()),
            (PUSHED, format!("{dead_letters}, push: {{url: 'http://{application}/'}}")),
            (EXPIRING, format!("ordering: Key{start}")),
        ];
        let produce = entries.each_ref().map(|(topic, _)| format!("{{topic: {topic}}}")).join(", ");
        let entry = |(topic, settings)| {
            format!("{{topic: {topic}, {settings}, {ACK_TIMEOUT}, {prefetch}}}")
        };
        let consume = entries.map(entry).join(", ");
        let app = format!("produce: [{produce}], consume: [{consume}, {{topic: {DEAD}}}]");
        resources.push(tenant.subscription("app", &app));
        tenant.manifests(&resources)
    }
}

/// RabbitMQ applies one policy to a queue, so one that has a `retention` gets no limit.
async fn limit_deliveries(tenant: &Tenant) {
    let policy = json!({
        "pattern": tenant.name("app"), "definition": {"delivery-limit": 1}, "apply-to": "queues",
    });
    let path = format!("policies/%2f/{}", tenant.name("limit"));
    RabbitMq::shared().await.api(Method::PUT, &path, policy).await.expect(201);
}
