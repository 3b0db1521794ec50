//! Dead letters.

use super::{ledger::Doomed, plan::Plan, producer::unconfirmed};
use crate::{
    error::{ErrorKind, Result},
    message::{Header, Message},
};

const PREFIX: &str = "weir-dead-letter-";

/// Succeeds only once the broker has confirmed the dead letter.
pub(super) async fn bury(plan: &Plan, doomed: &Doomed) -> Result<()> {
    let missing = || ErrorKind::NotFound.because("there is no deadLetterTopic; name one");
    let outlet = plan.dead_letters.as_ref().ok_or_else(missing)?;
    let sent = outlet.send(&[letter(plan, doomed)]).await.pop().ok_or_else(unconfirmed)?;
    if sent.is_ok() { &plan.meter.dead_lettered } else { &plan.meter.failed_burials }.inc();
    sent.map(drop)
}

/// The message as it was, with headers that say where it came from and why it failed.
fn letter(plan: &Plan, doomed: &Doomed) -> Message {
    let mut message = doomed.record.stored().clone();
    message.headers.retain(|header| !header.name.starts_with(PREFIX));
    let facts = [
        ("topic", plan.spec.source.topic.to_string()),
        ("subscription", plan.subscription.to_string()),
        ("id", doomed.record.place.to_string()),
        ("deliveries", doomed.failures.to_string()),
        ("reason", doomed.reason.to_string()),
    ];
    message
        .headers
        .extend(facts.map(|(name, value)| Header::new(format!("{PREFIX}{name}"), value)));
    message
}
