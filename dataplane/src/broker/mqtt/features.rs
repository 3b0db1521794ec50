//! What an MQTT broker declares in its CONNACK. It disconnects a client that uses anything else.

use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{ConnAckProperties, Packet},
};

/// The optional parts of MQTT 5 that a broker has, and its limits.
#[derive(Clone, Copy, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "each is a flag of the protocol")]
pub struct Features {
    /// Whether it confirms messages, and waits for acknowledgements.
    pub has_qos_1: bool,
    /// Whether it keeps retained messages.
    pub has_retain: bool,
    /// Whether a subscription may have wildcards.
    pub has_wildcards: bool,
    /// Whether it has shared subscriptions.
    pub has_shared_subscriptions: bool,
    /// The session's expiry in seconds, if that differs from what the client asked for.
    pub session_expiry: Option<u32>,
    pub(super) max_packet_size: Option<u32>,
}

impl Features {
    pub(super) fn of(declared: Option<&ConnAckProperties>) -> Self {
        let has = |flag: fn(&ConnAckProperties) -> Option<u8>| declared.and_then(flag) != Some(0);
        Self {
            has_qos_1: has(|it| it.max_qos),
            has_retain: has(|it| it.retain_available),
            has_wildcards: has(|it| it.wildcard_subscription_available),
            has_shared_subscriptions: has(|it| it.shared_subscription_available),
            session_expiry: declared.and_then(|it| it.session_expiry_interval),
            max_packet_size: declared.and_then(|it| it.max_packet_size),
        }
    }

    /// The feature that `packet` needs and the broker lacks, if any.
    pub(super) fn missing_for(&self, packet: &Packet) -> Option<&'static str> {
        match packet {
            Packet::Publish(message) if message.qos != QoS::AtMostOnce && !self.has_qos_1 => {
                Some("QoS 1")
            }
            Packet::Publish(message) if message.retain && !self.has_retain => {
                Some("retained messages")
            }
            Packet::Subscribe(request) => request.filters.iter().find_map(|filter| {
                if filter.path.starts_with("$share/") && !self.has_shared_subscriptions {
                    return Some("shared subscriptions");
                }
                (filter.path.contains(['+', '#']) && !self.has_wildcards).then_some("wildcards")
            }),
            _ => None,
        }
    }
}
