//! Compares what Subscriptions need with what the broker declares in its CONNACK.

use std::time::Duration;

use weir_crds::{
    HumanDuration,
    config::{desired, sidecar::MqttConnection},
    resources::Qos,
};
use weir_dataplane::{
    broker::mqtt::{Features, MqttClient, SessionOptions, seconds},
    runtime::net::NetError,
};

use super::CLIENT_NAME;
use crate::provision::{
    Failure, Warning,
    sequential::{consume_field, stalled},
};

/// Whether replicas can keep their group's state on the broker.
pub(super) fn keeps_state(features: &Features) -> bool {
    features.has_qos_1 && features.has_retain && features.has_wildcards
}

/// Fails if `client` needs something that the broker lacks.
pub(super) fn check(features: &Features, client: &desired::Client) -> Result<(), Failure> {
    let lacks = |field: &str, feature: &str, remedy: &str| {
        Err(stalled(field, format!("the broker has no {feature}; turn that on there{remedy}")))
    };
    if !client.produce.is_empty() && !features.has_qos_1 {
        return lacks("spec.produce", "QoS 1, so it confirms no message", "");
    }
    for consumer in &client.consume {
        let filters = consumer.settings.mqtt.filters(&consumer.source.name);
        let (qos, or_none) = (consume_field("qos"), ", or set qos: None");
        if !features.has_shared_subscriptions {
            return lacks(&consume_field("topic"), "shared subscriptions", "");
        } else if !features.has_wildcards && filters.iter().any(|it| it.contains(['+', '#'])) {
            return lacks(&consume_field("topic"), "wildcards", "");
        } else if consumer.qos == Qos::None {
        } else if !features.has_qos_1 {
            return lacks(&qos, "QoS 1", or_none);
        } else if !features.has_retain {
            return lacks(&qos, "retained messages, in which replicas keep their state", or_none);
        } else if !features.has_wildcards {
            return lacks(&qos, "wildcards, with which replicas find each other", or_none);
        }
    }
    Ok(())
}

/// A warning if the broker keeps a session for less than `sessionExpiry`. It says that only to a
/// client that asks for a session, so an empty one is opened and removed again.
pub(super) async fn check_expiry(settings: &MqttConnection) -> Result<Option<Warning>, NetError> {
    let (asked, clean) =
        (seconds(settings.session_expiry), SessionOptions::clean_session(CLIENT_NAME));
    let client_id = clean.client_id.clone();
    let lasting =
        SessionOptions { client_id, session_expiry: Some(asked), ..SessionOptions::default() };
    let client = MqttClient::open(&settings.entrance, lasting, drop).await?;
    let granted = client.features().session_expiry.filter(|granted| *granted < asked);
    client.close().await;
    MqttClient::open(&settings.entrance, clean, drop).await?.close().await;
    Ok(granted.map(|granted| Warning {
        reason: "SessionExpiryLimited",
        message: format!(
            "the broker keeps a session for only {}, so an entry that nobody polls for longer loses \
             its messages; raise that limit, or lower the Broker's spec.mqtt.sessionExpiry",
            HumanDuration::from(Duration::from_secs(granted.into()))
        ),
    }))
}
