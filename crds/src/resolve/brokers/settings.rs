//! Selects a spec's settings for its broker type, and rejects what that broker cannot do.

use super::{
    checks::{check_filters, check_reach, unsupported},
    kafka, names, rabbitmq, solace,
};
use crate::{
    BrokerType, Capability, Fault, HumanDuration,
    config::sidecar::{ConsumeSettings, Destination, TopicSettings},
    resources::{BrokerSpec, Consume, TopicSpec},
};

/// RabbitMQ refuses more, and the others count seconds in 32 bits.
const MAX_QUEUE_RETENTION: HumanDuration = HumanDuration::seconds(3650 * 24 * 3600);

/// The settings of a Topic that is called `name` on a `broker`. It `is_owner` if it is in the
/// Broker's namespace.
pub(in crate::resolve) fn of_topic(
    broker: BrokerType,
    name: &str,
    spec: &TopicSpec,
    is_owner: bool,
) -> Result<TopicSettings, Fault> {
    names::check_topic(broker, name, is_owner)?;
    let mut settings = TopicSettings {
        retention: spec.retention,
        allow_unroutable: spec.allow_unroutable,
        ..TopicSettings::default()
    };
    match broker {
        BrokerType::Embedded => return Ok(TopicSettings::default()),
        BrokerType::Kafka => return Ok(kafka::topic_settings(spec)),
        BrokerType::RabbitMq => settings.rabbitmq = rabbitmq::topic_settings(name, spec, is_owner)?,
        BrokerType::Mqtt => {}
        BrokerType::Solace => settings.solace = solace::topic_settings(name, spec)?,
    }
    if broker.can(Capability::TopicLevels) {
        check_filters(&spec.subtopics, "spec.subtopics")?;
        settings.subtopics.clone_from(&spec.subtopics);
    }
    if spec.retention > Some(MAX_QUEUE_RETENTION) {
        let message = format!(
            "{broker} counts at most {MAX_QUEUE_RETENTION}; leave it out to keep messages for ever"
        );
        return unsupported("spec.retention", message);
    }
    Ok(settings)
}

/// The settings of the `consume` entry at `field`, which reads `source`.
pub(in crate::resolve) fn of_consumer(
    broker: &BrokerSpec,
    source: &Destination,
    entry: &Consume,
    field: &str,
) -> Result<ConsumeSettings, Fault> {
    if let Some(group) = &entry.group {
        names::check_group(broker.broker_type(), group, &format!("{field}.group"))?;
    }
    let mut settings = ConsumeSettings::default();
    match broker.broker_type() {
        BrokerType::Embedded => {}
        BrokerType::Kafka => settings.kafka = kafka::group(broker, entry),
        BrokerType::RabbitMq => {
            settings.rabbitmq = entry.rabbitmq.clone().unwrap_or_default();
            let exchange = source.settings.rabbitmq.exchange_type;
            rabbitmq::check_queue(
                &settings.rabbitmq,
                exchange,
                entry.qos,
                &format!("{field}.rabbitmq"),
            )?;
        }
        BrokerType::Mqtt => {
            settings.mqtt = entry.mqtt.clone().unwrap_or_default();
            let field = format!("{field}.mqtt.topicFilters");
            check_reach(&settings.mqtt.topic_filters, source, &field)?;
            if settings.mqtt.topic_filters.is_empty() {
                settings.mqtt.topic_filters = source.default_filters('#');
            }
        }
        BrokerType::Solace => {
            settings.solace = solace::consume_settings(broker, source, entry, field)?;
        }
    }
    Ok(settings)
}
