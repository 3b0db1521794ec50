//! Publishes failed messages to the dead-letter topic.

use crate::{
    delivery::{
        consumer_config::ConsumerConfig,
        dead_letter::{self, PREFIX},
        dispatch::DeadLetter,
        topic_writer::unconfirmed,
    },
    runtime::{
        error::{ErrorKind, Result},
        message::{Header, Message, Place, Via},
        properties::Property,
    },
};

/// Succeeds only once the broker has confirmed the dead letter.
pub(super) async fn publish(config: &ConsumerConfig, failed: &DeadLetter) -> Result<()> {
    let missing = || ErrorKind::NotFound.because("there is no deadLetterTopic; name one");
    let writer = config.dead_letters.as_ref().ok_or_else(missing)?;
    let sent = writer.send(&[with_headers(config, failed)]).await.pop().ok_or_else(unconfirmed)?;
    let (subscription, topic, id) =
        (&config.subscription, &config.spec.source.topic, &failed.record.place);
    match &sent {
        Ok(_) => {
            config.meter.dead_lettered.inc();
            tracing::warn!(
                %subscription, %topic, %id, count = failed.failures, reason = &*failed.reason,
                "a message was dead-lettered; fix the cause, then send it back with `weir \
                 redrive`"
            );
        }
        Err(error) => {
            config.meter.failed_dead_letters.inc();
            tracing::warn!(%subscription, %topic, %id, "a dead letter cannot be published, and is kept: {error}");
        }
    }
    sent.map(drop)
}

/// The original message, with headers that say where it came from and why it failed.
fn with_headers(config: &ConsumerConfig, failed: &DeadLetter) -> Message {
    let (mut message, _) = dead_letter::open(failed.record.stored());
    // A dead letter must wait for somebody to read it.
    message.remove_property(Property::Expiration);
    let fields = [
        ("topic", config.spec.source.topic.to_string()),
        ("subscription", config.subscription.to_string()),
        ("id", failed.record.place.to_string()),
        ("deliveries", failed.failures.to_string()),
        ("reason", failed.reason.to_string()),
    ];
    let address = match &failed.record.place {
        Place::Queue { via: Via::RoutingKey(at) | Via::BrokerTopic(at), .. } => Some(at.clone()),
        Place::Log { .. } => None,
    };
    let optional = [("client", config.client.clone()), ("address", address)];
    let fields =
        fields.into_iter().chain(optional.into_iter().filter_map(|(name, it)| Some((name, it?))));
    message
        .headers
        .extend(fields.map(|(name, value)| Header::new(format!("{PREFIX}{name}"), value)));
    message
}
