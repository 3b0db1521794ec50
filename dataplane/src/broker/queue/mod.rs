//! What RabbitMQ, MQTT and Solace share: they push messages, take acknowledgements for them, and
//! carry Weir's keys and ids as properties.

pub(super) mod envelope;
#[cfg(test)]
mod fuzz;
mod inbox;
mod memory;
mod redial;
mod source;

use std::fmt;

use weir_crds::sidecar::Destination;

pub(super) use self::{
    inbox::Inbox,
    memory::Memories,
    redial::Redial,
    source::{Confirmation, Feed, Opening},
};
use crate::error::{Error, ErrorKind};

/// The error of a message that was sent, and for which no answer came.
pub(super) fn unconfirmed(cause: impl fmt::Display) -> Error {
    ErrorKind::OutcomeUnknown.because(format!(
        "the broker did not confirm the message ({cause}), but may have stored it; \
         send it again if a duplicate is better than a loss"
    ))
}

/// The error of a message that the broker dropped for want of a taker.
pub(super) fn unroutable(Destination { topic, .. }: &Destination) -> Error {
    ErrorKind::Unavailable.because(format!(
        "no queue or subscriber takes this message, so the broker dropped it; declare a \
         Subscription that consumes Topic {topic}, or set spec.allowUnroutable on the Topic"
    ))
}

/// The error of a message that is over `limit` bytes, which `setting` would raise.
pub(super) fn too_large(limit: impl fmt::Display, setting: &str) -> Error {
    ErrorKind::TooLarge.because(format!(
        "the message is over the broker's limit of {limit} bytes; send less, or raise {setting}"
    ))
}
