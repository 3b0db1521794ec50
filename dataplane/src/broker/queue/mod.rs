//! What RabbitMQ, MQTT and Solace share: they push messages, take acknowledgements for them, and
//! carry Weir's keys and ids as properties.
//!
//! A queue cannot give one message again by its address, and counts a return against it. So a
//! message that must wait is moved to the entry's *holding place*: a copy is stored there with its
//! attempts, and then the original is acknowledged.
//!
//! ```text
//! session ▶ source ▶ custody ◀ driver ▶ feed ▶ broker
//!                       ▲                 │
//!                       └───── inbox ─────┘
//! ```
//!
//! A broker implements [`Feed`]. `custody` decides what to do and does no I/O, and `driver` has the
//! feed do it.

mod custody;
mod driver;
pub(super) mod envelope;
mod feed;
#[cfg(test)]
mod fuzz;
pub(super) mod held;
mod inbox;
mod memory;
mod redial;
mod source;

use std::fmt;

use weir_crds::config::sidecar::Destination;

pub(super) use self::{
    feed::{Confirmation, Demand, Feed, Stored, Wanted},
    inbox::Inbox,
    memory::Memories,
    redial::Redial,
    source::Opening,
};
use crate::runtime::error::{Error, ErrorKind};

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

/// The error of a holding place called `name` that the broker does not let this sidecar use.
pub(super) fn no_holding_place(name: &str, cause: impl fmt::Display) -> Error {
    ErrorKind::Unavailable.because(format!(
        "the holding place {name} cannot be used ({cause}), so waiting messages stay with one replica \
         and count against the broker's limits; upgrade the operator or run weir apply, and see the \
         Subscription's status"
    ))
}
