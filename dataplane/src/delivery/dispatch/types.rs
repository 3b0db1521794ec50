//! The settings that a dispatcher takes, and the results that it returns.

use std::{sync::Arc, time::Duration};

use weir_crds::resources::Retry;

use super::ReceiptError;
use crate::{broker::Tag, runtime::message::Record};

/// The result of applying a disposition to one lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::delivery) enum Outcome {
    /// It is durable once the source has committed.
    Applied,
    /// It is an ack of a message that is back on the broker. It applies if that arrives again.
    Pending,
    Refused(ReceiptError),
}

#[derive(Clone, Copy, Debug)]
pub(in crate::delivery) struct Rules {
    pub(in crate::delivery) ack_timeout: Duration,
    pub(in crate::delivery) max_deliveries: Option<u32>,
    pub(in crate::delivery) retry: Retry,
    pub(in crate::delivery) keeps_log: bool,
}

/// A message to publish to the dead-letter topic.
#[derive(Debug)]
pub(in crate::delivery) struct DeadLetter {
    pub(in crate::delivery) tag: Tag,
    pub(in crate::delivery) record: Arc<Record>,
    pub(in crate::delivery) failures: u32,
    pub(in crate::delivery) reason: Arc<str>,
}

#[derive(Debug)]
pub(in crate::delivery) struct LeasedMessage {
    pub(in crate::delivery) record: Arc<Record>,
    pub(in crate::delivery) count: u32,
    pub(in crate::delivery) lease: u64,
}

/// What has happened since it was last taken, for the session to act on and to report.
#[derive(Debug, Default)]
pub(in crate::delivery) struct Changes {
    /// The source has something to commit.
    pub(in crate::delivery) needs_commit: bool,
    pub(in crate::delivery) settled: u64,
    pub(in crate::delivery) expired_leases: u64,
    /// Waiting messages that the broker removed.
    pub(in crate::delivery) removed: usize,
    pub(in crate::delivery) dead_letters: Vec<DeadLetter>,
}

/// What to do with a record after decoding and filtering it.
pub(in crate::delivery) enum RecordAction {
    Deliver,
    /// It does not match the filter, was redriven for another consumer, or is a control record.
    Skip,
    /// It cannot be decoded or filtered, for this reason. It has an error header, and can be
    /// delivered.
    Invalid(Arc<str>),
}
