//! Dead letters, and the headers that say where each came from. Those are a stored format.

use weir_crds::Id;

use super::{dispatch::DeadLetter, outlet::unconfirmed, plan::Plan};
use crate::runtime::{
    error::{ErrorKind, Result},
    message::{Header, Message, Place, Via},
};

const PREFIX: &str = "weir-dead-letter-";
/// Names the one consumer that a message is sent back to. The others of its topic skip it.
pub(super) const RECIPIENT: &str = "weir-redrive-for";

/// Where a dead letter came from, as far as its headers say.
pub(super) struct Provenance {
    pub(super) topic: Option<String>,
    pub(super) subscription: Option<String>,
    pub(super) client: Option<String>,
    /// Its routing key on RabbitMQ, or its whole topic on MQTT and Solace.
    pub(super) address: Option<String>,
}

/// Succeeds only once the broker has confirmed the dead letter.
pub(super) async fn publish(plan: &Plan, failed: &DeadLetter) -> Result<()> {
    let missing = || ErrorKind::NotFound.because("there is no deadLetterTopic; name one");
    let outlet = plan.dead_letters.as_ref().ok_or_else(missing)?;
    let sent = outlet.send(&[letter(plan, failed)]).await.pop().ok_or_else(unconfirmed)?;
    let (subscription, topic, id) =
        (&plan.subscription, &plan.spec.source.topic, &failed.record.place);
    match &sent {
        Ok(_) => {
            plan.meter.dead_lettered.inc();
            tracing::warn!(
                %subscription, %topic, %id, count = failed.failures, reason = &*failed.reason,
                "a message went to the dead letters; fix the reason, then send it back with `weir redrive`"
            );
        }
        Err(error) => {
            plan.meter.failed_burials.inc();
            tracing::warn!(%subscription, %topic, %id, "a dead letter cannot be published, and is kept: {error}");
        }
    }
    sent.map(drop)
}

/// The message as it was, with headers that say where it came from and why it failed.
fn letter(plan: &Plan, failed: &DeadLetter) -> Message {
    let (mut message, _) = open(failed.record.stored());
    let facts = [
        ("topic", plan.spec.source.topic.to_string()),
        ("subscription", plan.subscription.to_string()),
        ("id", failed.record.place.to_string()),
        ("deliveries", failed.failures.to_string()),
        ("reason", failed.reason.to_string()),
    ];
    let address = match &failed.record.place {
        Place::Queue { via: Via::RoutingKey(at) | Via::BrokerTopic(at), .. } => Some(at.clone()),
        Place::Log { .. } => None,
    };
    let optional = [("client", plan.client.clone()), ("address", address)];
    let facts =
        facts.into_iter().chain(optional.into_iter().filter_map(|(name, it)| Some((name, it?))));
    message
        .headers
        .extend(facts.map(|(name, value)| Header::new(format!("{PREFIX}{name}"), value)));
    message
}

/// The message that `letter` was before it failed, and where it came from.
pub(super) fn open(letter: &Message) -> (Message, Provenance) {
    let text =
        |name: &str| String::from_utf8(letter.header(&format!("{PREFIX}{name}"))?.to_vec()).ok();
    let [topic, subscription, client, address] =
        ["topic", "subscription", "client", "address"].map(text);
    let mut message = letter.clone();
    message.headers.retain(|header| !header.name.starts_with(PREFIX) && header.name != RECIPIENT);
    (message, Provenance { topic, subscription, client, address })
}

/// The value of [`RECIPIENT`]. It names the topic too, since other clients may copy headers to another.
pub(super) fn recipient(topic: &Id, subscription: &str, client: Option<&str>) -> String {
    let client = client.map(|id| format!(" {id}")).unwrap_or_default();
    format!("{topic} {subscription}{client}")
}

/// Whether a message whose [`RECIPIENT`] is `named` was sent back for another consumer of its topic.
pub(super) fn is_for_another(plan: &Plan, named: &[u8]) -> bool {
    let topic = &plan.spec.source.topic;
    let own = recipient(topic, &plan.subscription.to_string(), plan.client.as_deref());
    named.starts_with(format!("{topic} ").as_bytes()) && named != own.as_bytes()
}
