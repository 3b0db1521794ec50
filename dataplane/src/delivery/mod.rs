//! Grants, leases, levels of QoS, dead letters, filters and schemas: what is the same on every
//! broker and in every dialect.
//!
//! A [`Caller`] finds the [`Producer`] or [`Consumer`] that it has a grant for. A consumer opens a
//! session when it is polled. A session is a task that owns a broker source and a dispatcher, so
//! neither needs a lock.

mod caller;
mod consumer;
mod consumer_spans;
mod dead_letter;
mod dispatch;
mod fan_out;
mod feed;
#[cfg(test)]
mod fuzz;
mod hub;
mod log_reader;
mod note;
pub(crate) mod operator;
mod outlet;
mod peers;
mod places;
mod plan;
mod position;
mod producer;
mod provisioning;
pub(crate) mod push_health;
mod receipt;
mod redrive;
mod schemas;
mod session;
mod settling;
#[cfg(test)]
mod simulation;
mod spans;
pub(crate) mod variables;

use std::sync::{Arc, OnceLock};

use weir_crds::Id;

pub(crate) use self::{
    caller::{Caller, Grants, Wanted},
    consumer::{Consumer, Delivery, Demand},
    dispatch::{Refusal, Verdict},
    feed::{Feed, Origin},
    hub::Hub,
    log_reader::LogReader,
    note::Note,
    peers::{PEER_PATH, PeerRequest, SIGNATURE as PEER_SIGNATURE},
    places::Seat,
    producer::Producer,
    provisioning::{Edition, Provisioning},
    redrive::Redrive,
    schemas::AvroSubject,
};
pub(crate) use crate::broker::{CONFIRM_TIMEOUT, Cursor, Seek};
use crate::{
    Operator,
    runtime::error::{Error, ErrorKind},
};

/// The longest reason that a failure keeps.
pub(crate) const MAX_REASON_BYTES: usize = 1024;

/// What every consumer needs.
struct Shared {
    sessions: session::Sessions,
    peers: peers::Peers,
    spares: log_reader::Spares,
    operator: OnceLock<Arc<dyn Operator>>,
}

fn revoked(subscription: &Id, topic: &Id) -> Error {
    ErrorKind::Forbidden.because(format!(
        "the Subscription {subscription} no longer has this grant on {topic}; see its status"
    ))
}

/// The error of a read that has passed its deadline.
fn slow() -> Error {
    ErrorKind::Unavailable.because("the broker did not answer in time; retry")
}
