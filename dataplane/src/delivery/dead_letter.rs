//! The headers that record where a dead letter came from. They are a stored format.

use weir_crds::Id;

use super::{consumer_config::ConsumerConfig, dispatch::DeadLetter, topic_writer::unconfirmed};
use crate::runtime::{
    error::{ErrorKind, Result},
    message::{Header, Message, Place, Via},
};

const PREFIX: &str = "weir-dead-letter-";
/// Names the only consumer that should get a redriven message. The topic's other consumers skip it.
pub(super) const RECIPIENT: &str = "weir-redrive-for";

/// Where a dead letter came from, as far as its headers say.
pub(super) struct DeadLetterSource {
    pub(super) topic: Option<String>,
    pub(super) subscription: Option<String>,
    pub(super) client: Option<String>,
    /// Its routing key, or its full topic on a broker whose topics have levels.
    pub(super) address: Option<String>,
}

/// Succeeds only once the broker has confirmed the dead letter.
pub(super) async fn publish(config: &ConsumerConfig, failed: &DeadLetter) -> Result<()> {
    let missing = || ErrorKind::NotFound.because("there is no deadLetterTopic; name one");
    let writer = config.dead_letters.as_ref().ok_or_else(missing)?;
    let sent = writer.send(&[dead_letter(config, failed)]).await.pop().ok_or_else(unconfirmed)?;
    let (subscription, topic, id) =
        (&config.subscription, &config.spec.source.topic, &failed.record.place);
    match &sent {
        Ok(_) => {
            config.meter.dead_lettered.inc();
            tracing::warn!(
                %subscription, %topic, %id, count = failed.failures, reason = &*failed.reason,
                "a message went to the dead letters; fix the reason, then send it back with `weir redrive`"
            );
        }
        Err(error) => {
            config.meter.failed_burials.inc();
            tracing::warn!(%subscription, %topic, %id, "a dead letter cannot be published, and is kept: {error}");
        }
    }
    sent.map(drop)
}

/// The message as it was, with headers that say where it came from and why it failed.
fn dead_letter(config: &ConsumerConfig, failed: &DeadLetter) -> Message {
    let (mut message, _) = open(failed.record.stored());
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

/// Splits a dead letter into the original message and where it came from.
pub(super) fn open(dead_letter: &Message) -> (Message, DeadLetterSource) {
    let text = |name: &str| {
        String::from_utf8(dead_letter.header(&format!("{PREFIX}{name}"))?.to_vec()).ok()
    };
    let [topic, subscription, client, address] =
        ["topic", "subscription", "client", "address"].map(text);
    let mut message = dead_letter.clone();
    message.headers.retain(|header| !header.name.starts_with(PREFIX) && header.name != RECIPIENT);
    (message, DeadLetterSource { topic, subscription, client, address })
}

/// The value of [`RECIPIENT`]. It names the topic too, since other clients may copy headers to
/// another.
pub(super) fn recipient(topic: &Id, subscription: &str, client: Option<&str>) -> String {
    let client = client.map(|id| format!(" {id}")).unwrap_or_default();
    format!("{topic} {subscription}{client}")
}

/// Whether a message whose [`RECIPIENT`] is `named` was redriven for another consumer of `topic`.
pub(super) fn is_for_another(config: &ConsumerConfig, named: &[u8]) -> bool {
    let topic = &config.spec.source.topic;
    let own = recipient(topic, &config.subscription.to_string(), config.client.as_deref());
    named.starts_with(format!("{topic} ").as_bytes()) && named != own.as_bytes()
}
