//! Dead letters.

use super::{dispatch::DeadLetter, plan::Plan, producer::unconfirmed};
use crate::{
    error::{ErrorKind, Result},
    message::{Header, Message},
};

const PREFIX: &str = "weir-dead-letter-";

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
    let mut message = failed.record.stored().clone();
    message.headers.retain(|header| !header.name.starts_with(PREFIX));
    let facts = [
        ("topic", plan.spec.source.topic.to_string()),
        ("subscription", plan.subscription.to_string()),
        ("id", failed.record.place.to_string()),
        ("deliveries", failed.failures.to_string()),
        ("reason", failed.reason.to_string()),
    ];
    message
        .headers
        .extend(facts.map(|(name, value)| Header::new(format!("{PREFIX}{name}"), value)));
    message
}
