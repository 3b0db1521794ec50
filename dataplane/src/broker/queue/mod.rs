//! Shared code for queue brokers: those that push messages, take an ack for each, and carry Weir's
//! keys and ids as properties.
//!
//! A queue cannot redeliver one chosen message, and counts each return as a failed delivery. So a
//! message that must wait is moved to the `consume` entry's *holding place*: a copy is stored there
//! with its attempts, and then the original is acknowledged.
//!
//! ```text
//! session ▶ source ▶ tracker ◀ task ▶ driver ▶ broker
//!                       ▲                 │
//!                       └───── inbox ─────┘
//! ```
//!
//! A broker implements [`QueueDriver`]. `tracker` decides what to do and does no I/O, and `task`
//! calls the driver to do it.

mod carryover;
mod driver;
pub(super) mod envelope;
#[cfg(test)]
mod fuzz;
pub(super) mod held_copy;
mod inbox;
mod reconnect;
mod source;
mod task;
mod tracker;

use std::fmt;

use weir_crds::config::sidecar::Destination;

pub(super) use self::{
    carryover::CarryoverCache,
    driver::{Confirmation, DriverDemand, QueueDemand, QueueDriver, StoreResults},
    inbox::Inbox,
    reconnect::Reconnecting,
    source::SourceBuilder,
};
use crate::runtime::error::{Error, ErrorKind};

/// The error for a message that the broker dropped because nothing is subscribed to it.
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

/// The error for a holding place that the broker does not let this sidecar use.
pub(super) fn no_holding_place(name: &str, cause: impl fmt::Display) -> Error {
    ErrorKind::Unavailable.because(format!(
        "the holding place {name} cannot be used ({cause}), so waiting messages stay with one replica \
         and count against the broker's limits; upgrade the operator or run weir apply, and see the \
         Subscription's status"
    ))
}
