//! The delivery logic shared by all brokers and dialects: grants, leases, QoS levels, dead letters,
//! filters and schemas.
//!
//! A [`Caller`] finds the [`Producer`] or [`Consumer`] that it has a grant for. A consumer opens a
//! session when it is polled. A session is a task that owns a broker source and a dispatcher, so
//! neither needs a lock.

mod caller;
mod consumer;
mod consumer_config;
mod control_record;
mod dead_letter;
mod dispatch;
#[cfg(test)]
mod fuzz;
mod log_reader;
pub(crate) mod operator;
mod peers;
mod poll;
mod producer;
mod provisioning;
pub(crate) mod push_health;
mod quota;
mod reader;
mod receipt;
mod redrive;
mod replay_pool;
mod schemas;
mod service;
mod session;
mod shared;
#[cfg(test)]
mod simulation;
mod spans;
mod topic_writer;
pub(crate) mod variables;

use weir_crds::Id;

pub(crate) use self::{
    caller::{Caller, Grants, TopicRef},
    consumer::Consumer,
    control_record::ControlRecord,
    dispatch::{Disposition, ReceiptError},
    log_reader::LogReader,
    peers::{PEER_PATH, PeerRequest, SIGNATURE as PEER_SIGNATURE},
    poll::{Delivery, PollRequest},
    producer::Producer,
    provisioning::{ConfigSnapshot, Provisioning},
    quota::Permit,
    reader::{ReadFrom, Reader},
    redrive::Redrive,
    schemas::{AvroSubject, BodySchema},
    service::DeliveryService,
};
pub(crate) use crate::broker::{CONFIRM_TIMEOUT, Cursor, Seek};
use crate::runtime::error::{Error, ErrorKind};

/// Longer failure reasons are truncated to this.
pub(crate) const MAX_REASON_BYTES: usize = 1024;

fn revoked(subscription: &Id, topic: &Id) -> Error {
    ErrorKind::Forbidden.because(format!(
        "the Subscription {subscription} no longer has this grant on {topic}; see its status"
    ))
}

/// The error for a broker call that has passed its deadline.
fn broker_timeout() -> Error {
    ErrorKind::Unavailable.because("the broker did not answer in time; retry")
}
