//! The MQTT [`Sink`]: publishes at QoS 1.

use std::sync::Arc;

use async_trait::async_trait;
use rumqttc::v5::mqttbytes::v5::{Packet, PubAck, PubAckReason};
use weir_crds::config::sidecar::Destination;

use super::{Mqtt, MqttClient, SessionOptions, codec, packet_codec::TOO_LARGE};
use crate::{
    broker::{
        Sink,
        queue::{too_large, unroutable},
        unconfirmed,
    },
    runtime::{
        error::{ErrorKind, Result},
        message::{Message, Place, Via},
    },
};

pub(super) struct TopicSink {
    pub(super) mqtt: Arc<Mqtt>,
    pub(super) to: Destination,
}

#[async_trait]
impl Sink for TopicSink {
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        let Mqtt { settings, client_name, publishing, .. } = &*self.mqtt;
        let connect = async {
            MqttClient::open(&settings.entrance, SessionOptions::clean_session(client_name), drop)
                .await
        };
        let client = publishing.get(MqttClient::is_open, connect).await?;
        let encoded = messages.iter().map(|message| codec::encode(message, &self.to));
        let mut sent = Vec::with_capacity(messages.len());
        for (id, publish) in encoded.collect::<Result<Vec<_>>>()? {
            let via = Via::BrokerTopic(String::from_utf8_lossy(&publish.topic).into_owned());
            // A retained message is kept for later subscribers.
            let needs_subscriber = !publish.retain && !self.to.settings.allow_unroutable;
            let answer = match client
                .features()
                .max_packet_size
                .filter(|max| publish.size() > *max as usize)
            {
                Some(max) => Err(too_large(max, "its maximum packet size")),
                None if publish.retain && !client.features().has_retain => Err(ErrorKind::BadInput
                    .because("the broker has no retained messages; leave out retain")),
                None => client.request(Packet::Publish(publish)).await.map_err(Into::into),
            };
            sent.push((id, via, needs_subscriber, answer));
        }
        let mut results = Vec::with_capacity(sent.len());
        for (id, via, needs_subscriber, answer) in sent {
            let checked =
                async { self.check_outcome(answer?.await.map_err(unconfirmed)?, needs_subscriber) };
            results.push(checked.await.map(|()| Place::Queue { id, via }));
        }
        Ok(results)
    }
}

impl TopicSink {
    fn check_outcome(&self, answer: Packet, needs_subscriber: bool) -> Result<()> {
        let Packet::PubAck(PubAck { reason, properties, .. }) = answer else {
            return Err(unconfirmed("its response was not a PUBACK"));
        };
        let reason_string = properties.and_then(|properties| properties.reason_string);
        let (kind, remedy) = match reason {
            PubAckReason::Success => return Ok(()),
            PubAckReason::NoMatchingSubscribers if !needs_subscriber => {
                return Ok(());
            }
            PubAckReason::NoMatchingSubscribers => return Err(unroutable(&self.to)),
            _ if reason_string.as_deref() == Some(TOO_LARGE) => {
                (ErrorKind::TooLarge, "send less, or raise its message_size_limit")
            }
            PubAckReason::QuotaExceeded => (ErrorKind::SlowDown, "slow down, and retry"),
            PubAckReason::PayloadFormatInvalid => (ErrorKind::BadInput, "correct its payload"),
            _ => (ErrorKind::Unavailable, "see the Subscription's status, and its user's rights"),
        };
        let reason = reason_string.unwrap_or_else(|| format!("{reason:?}"));
        Err(kind.because(format!("the broker refused the message: {reason}; {remedy}")))
    }
}
