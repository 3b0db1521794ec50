//! What a ledger is told, and what it tells.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{broker::Tag, message::Record};

/// What a client says about a leased message. Replicas pass it to each other as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Verdict {
    /// It is consumed.
    Ack,
    /// It failed, and is to come again after the delay.
    Nack { delay: Duration, reason: Option<Arc<str>> },
    /// It is for the dead letters, however seldom it has failed. Without any it is a `Nack`.
    Reject { delay: Duration, reason: Arc<str> },
    /// The lease is to end this long from now; after the `ackTimeout` if absent.
    Extend(Option<Duration>),
    /// It never reached the application, so no failure is counted.
    Return { delay: Duration },
}

#[derive(Clone, Copy, Debug)]
pub(in crate::delivery) struct Rules {
    pub(in crate::delivery) ack_timeout: Duration,
    pub(in crate::delivery) max_deliveries: Option<u32>,
    pub(in crate::delivery) key_order: bool,
}

/// What the ledger's owner must do about a change.
#[derive(Debug)]
pub(in crate::delivery) enum Effect {
    Settled(Tag),
    Failed(Tag, u32),
    /// Publish a dead letter, then call [`super::Ledger::buried`].
    Bury(Doomed),
}

#[derive(Debug)]
pub(in crate::delivery) struct Doomed {
    pub(in crate::delivery) tag: Tag,
    pub(in crate::delivery) record: Arc<Record>,
    pub(in crate::delivery) failures: u32,
    pub(in crate::delivery) reason: Arc<str>,
}

#[derive(Debug)]
pub(in crate::delivery) struct Handout {
    pub(in crate::delivery) record: Arc<Record>,
    pub(in crate::delivery) count: u32,
    pub(in crate::delivery) lease: u64,
}
