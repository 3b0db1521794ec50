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
