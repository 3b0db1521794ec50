//! Resolves and checks the fields that apply on Solace.

use super::{
    checks::{check_reach, is_within, unsupported},
    urls::{Urls, management},
};
use crate::{
    Fault,
    config::sidecar::{Destination, Scheme, SolaceConnection},
    resources::{BrokerSpec, Consume, Qos, SolaceBroker, SolaceConsume, SolaceTopic, TopicSpec},
};

/// Solace allows 250 bytes, and the subscription that marks a queue as Weir's adds a prefix.
const MAX_SOLACE_NAME: usize = 230;

pub(super) fn connection(spec: &SolaceBroker, urls: &Urls) -> Result<SolaceConnection, Fault> {
    let mqtt =
        spec.mqtt_url.as_ref().map(|url| urls.data(Scheme::MQTT, url, "spec.solace.mqttUrl"));
    Ok(SolaceConnection {
        entrance: urls
            .connect_options(urls.data(Scheme::AMQP, &spec.amqp_url, "spec.solace.amqpUrl")?.0),
        mqtt: mqtt.transpose()?.map(|(server, _)| server),
        semp_url: management(&spec.semp_url, "spec.solace.sempUrl")?,
        vpn: spec.vpn.clone(),
        client_profile: spec.client_profile.clone(),
    })
}

pub(super) fn topic_settings(name: &str, spec: &TopicSpec) -> Result<SolaceTopic, Fault> {
    if name.len() > MAX_SOLACE_NAME || name.starts_with(['_', '/']) || is_within(name, "weir") {
        let message = format!(
            "on Solace a name has at most {MAX_SOLACE_NAME} characters, and does not start with _, \
             / or the level \"weir\"; give the Topic another topicName"
        );
        return unsupported("spec.topicName", message);
    }
    Ok(spec.solace.clone().unwrap_or_default())
}

pub(super) fn consume_settings(
    broker: &BrokerSpec,
    source: &Destination,
    entry: &Consume,
    field: &str,
) -> Result<SolaceConsume, Fault> {
    let mut settings = entry.solace.clone().unwrap_or_default();
    let subscriptions = &settings.topic_subscriptions;
    check_reach(subscriptions, source, &format!("{field}.solace.topicSubscriptions"))?;
    if entry.qos == Qos::None {
        check_direct(broker, subscriptions, field)?;
    }
    if settings.topic_subscriptions.is_empty() {
        settings.topic_subscriptions = source.default_filters('>');
    }
    Ok(settings)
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
