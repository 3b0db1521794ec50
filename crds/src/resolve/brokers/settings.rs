//! Picks from a spec the settings for its sort of broker, and refuses what that broker cannot do.

use crate::{
    BrokerType, Capability, Fault, Reason, Span,
    config::sidecar::{ConsumeSettings, Destination, TopicSettings},
    resources::{BrokerSpec, Consume, ExchangeType, Qos, RabbitMqConsume, TopicSpec},
};

/// RabbitMQ refuses more, and the others count seconds in 32 bits.
const MAX_QUEUE_RETENTION: Span = Span::seconds(3650 * 24 * 3600);

/// Solace takes 250 bytes, and a queue's mark of origin adds to the name.
const MAX_SOLACE_NAME: usize = 230;

/// The longest name in a RabbitMQ table.
const MAX_HEADER_NAME: usize = 255;

fn unsupported<T>(field: impl Into<String>, message: impl Into<String>) -> Result<T, Fault> {
    Err(Fault::new(Reason::Unsupported, field, message))
}

/// The settings of a Topic that is called `name` on a `broker`.
pub(in crate::resolve) fn of_topic(
    broker: BrokerType,
    name: &str,
    spec: &TopicSpec,
) -> Result<TopicSettings, Fault> {
    if name.contains('/') && !broker.can(Capability::TopicLevels) {
        let message = format!("topic names have no levels on {broker}; write {name:?} without /");
        return unsupported("spec.topicName", message);
    }
    let mut settings = TopicSettings {
        retention: spec.retention,
        allow_unroutable: spec.allow_unroutable,
        ..TopicSettings::default()
    };
    match broker {
        BrokerType::Embedded | BrokerType::Kafka => return Ok(TopicSettings::default()),
        BrokerType::RabbitMq => settings.rabbitmq = spec.rabbitmq.clone().unwrap_or_default(),
        BrokerType::Mqtt => {}
        BrokerType::Solace => settings.solace = spec.solace.clone().unwrap_or_default(),
    }
    if spec.retention > Some(MAX_QUEUE_RETENTION) {
        let message = format!(
            "{broker} counts at most {MAX_QUEUE_RETENTION}; leave it out to keep messages for ever"
        );
        return unsupported("spec.retention", message);
    }
    if broker == BrokerType::Solace
        && (name.len() > MAX_SOLACE_NAME || name.starts_with('_') || is_within(name, "weir"))
    {
        let message = format!(
            "on Solace a name has at most {MAX_SOLACE_NAME} characters, and starts with neither _ \
             nor the level \"weir\"; give the Topic another topicName"
        );
        return unsupported("spec.topicName", message);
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
    let mut settings = ConsumeSettings::default();
    match broker.broker_type() {
        BrokerType::Embedded | BrokerType::Kafka => {}
        BrokerType::RabbitMq => {
            settings.rabbitmq = entry.rabbitmq.clone().unwrap_or_default();
            let exchange = source.settings.rabbitmq.exchange_type;
            check_queue(&settings.rabbitmq, exchange, entry.qos, &format!("{field}.rabbitmq"))?;
        }
        BrokerType::Mqtt => {
            settings.mqtt = entry.mqtt.clone().unwrap_or_default();
            let field = format!("{field}.mqtt.topicFilters");
            check_reach(&settings.mqtt.topic_filters, source, &field)?;
        }
        BrokerType::Solace => {
            settings.solace = entry.solace.clone().unwrap_or_default();
            let subscriptions = &settings.solace.topic_subscriptions;
            check_reach(subscriptions, source, &format!("{field}.solace.topicSubscriptions"))?;
            if entry.qos == Qos::None {
                check_direct(broker, subscriptions, field)?;
            }
        }
    }
    Ok(settings)
}

fn check_queue(
    queue: &RabbitMqConsume,
    exchange: ExchangeType,
    qos: Qos,
    field: &str,
) -> Result<(), Fault> {
    let has_wildcards = queue.routing_keys.iter().any(|key| key.contains(['*', '#']));
    let is_matchable = |name: &String| !name.starts_with("x-") && name.len() <= MAX_HEADER_NAME;
    let (name, message) = match exchange {
        ExchangeType::Fanout | ExchangeType::Headers if !queue.routing_keys.is_empty() => {
            ("routingKeys", format!("a {exchange} exchange ignores routing keys; take them out"))
        }
        ExchangeType::Direct if has_wildcards => {
            ("routingKeys", "a direct exchange knows no wildcards; list whole keys".to_owned())
        }
        _ if exchange != ExchangeType::Headers && !queue.headers.is_empty() => {
            ("headers", format!("a {exchange} exchange ignores headers; take them out"))
        }
        _ if !queue.headers.keys().all(is_matchable) => (
            "headers",
            "RabbitMQ matches no name that starts with x- or is over 255 bytes".to_owned(),
        ),
        _ if qos == Qos::None && queue.queue_type.is_some() => {
            ("queueType", "at qos: None the queue is a transient one; take this out".to_owned())
        }
        _ => return Ok(()),
    };
    unsupported(format!("{field}.{name}"), message)
}

/// Refuses a filter that would read what the grant does not cover.
fn check_reach(filters: &[String], source: &Destination, field: &str) -> Result<(), Fault> {
    let Destination { name, topic, .. } = source;
    let Some(index) = filters.iter().position(|filter| !is_within(filter, name)) else {
        return Ok(());
    };
    let message = format!("this reaches beyond Topic {topic}; start it with \"{name}/\"");
    Err(Fault::invalid(format!("{field}[{index}]"), message))
}

fn check_direct(broker: &BrokerSpec, subscriptions: &[String], field: &str) -> Result<(), Fault> {
    if broker.solace.as_ref().is_some_and(|solace| solace.mqtt_url.is_none()) {
        let message = "on Solace, None reads over MQTT; set spec.solace.mqttUrl on the Broker";
        return unsupported(format!("{field}.qos"), message);
    }
    let is_prefix = |level: &str| level.len() > 1 && level.ends_with('*');
    match subscriptions.iter().position(|written| written.split('/').any(is_prefix)) {
        Some(index) => unsupported(
            format!("{field}.solace.topicSubscriptions[{index}]"),
            "at qos: None a * must be a whole level; write it so, or choose another qos",
        ),
        None => Ok(()),
    }
}

/// Whether `name` is `topic`, or lies beneath it.
fn is_within(name: &str, topic: &str) -> bool {
    name.strip_prefix(topic).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
