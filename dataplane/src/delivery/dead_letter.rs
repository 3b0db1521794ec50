//! The headers that record where a dead letter came from. They are a stored format.

use weir_crds::Id;

use crate::runtime::message::Message;

pub(super) const PREFIX: &str = "weir-dead-letter-";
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
pub(super) fn is_for_another(
    named: &[u8],
    topic: &Id,
    subscription: &Id,
    client: Option<&str>,
) -> bool {
    let own = recipient(topic, &subscription.to_string(), client);
    named.starts_with(format!("{topic} ").as_bytes()) && named != own.as_bytes()
}
