//! Resolves and checks the fields that apply on MQTT.

use super::urls::Urls;
use crate::{
    Fault,
    config::sidecar::{MqttConnection, Scheme},
    resources::{MqttBroker, SessionExpiry},
};

/// Access can be managed only on Mosquitto.
pub(super) fn connection(
    spec: &MqttBroker,
    urls: &Urls,
    is_managed: bool,
) -> Result<MqttConnection, Fault> {
    if matches!(spec.session_expiry, SessionExpiry::After(time) if time.get().as_secs() == 0) {
        let message = "this would drop messages between two polls; give 1s or more, or Never";
        return Err(Fault::invalid("spec.mqtt.sessionExpiry", message));
    }
    Ok(MqttConnection {
        entrance: urls.connect_options(urls.data(Scheme::MQTT, &spec.url, "spec.mqtt.url")?.0),
        session_expiry: spec.session_expiry,
        is_mosquitto: is_managed,
    })
}
