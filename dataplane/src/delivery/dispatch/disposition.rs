//! The ways in which a client can settle a lease, and the reasons why a receipt can fail.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

/// How a client settles or extends a lease. Replicas pass it to each other as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Disposition {
    /// It is consumed.
    Ack,
    /// It failed, and is to come again after the delay.
    Nack {
        delay: Duration,
        /// It waits longer than `delay` if the retry policy says so.
        #[serde(default)]
        backoff: bool,
        reason: Option<Arc<str>>,
    },
    /// Dead-letter it, whatever its failure count. Without a dead-letter topic this is a `Nack`.
    Reject { delay: Duration, reason: Arc<str> },
    /// The lease is to end this long from now; after the `ackTimeout` if absent.
    Extend(Option<Duration>),
    /// The message is not at fault, so no failure is counted.
    Return { delay: Duration },
}

impl Disposition {
    /// A failure after which the message waits for `delay`, or else as the retry policy says.
    pub(crate) fn nack(delay: Option<Duration>, reason: Option<Arc<str>>) -> Self {
        Self::Nack { delay: delay.unwrap_or_default(), backoff: delay.is_none(), reason }
    }
}

/// Why a receipt settled nothing. Replicas pass it to each other as JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum ReceiptError {
    Foreign,
    Expired,
    Redelivered,
    DeadLettered,
    Acknowledged,
    Nacked,
    StreamEnded,
    Moved,
    Unreachable,
    #[serde(other)]
    Unknown,
}

impl ReceiptError {
    /// The cause and the remedy.
    pub(crate) fn explain(self) -> &'static str {
        match self {
            Self::Foreign => {
                "not issued for this Subscription and topic; send each receipt unchanged, to the \
                 topic that it came from"
            }
            Self::Expired => {
                "the lease has expired, so only an ack can still count; extend the lease sooner, or \
                 raise ackTimeout"
            }
            Self::Redelivered => {
                "the lease expired, and the message has been delivered again; settle sooner, extend \
                 the lease, or raise ackTimeout"
            }
            Self::DeadLettered => {
                "the lease expired, and the message has been dead-lettered; settle sooner, extend \
                 the lease, or raise ackTimeout"
            }
            Self::Acknowledged => "already acknowledged; settle each delivery once",
            Self::Nacked => "already nacked; use the receipt of the message's next delivery",
            Self::StreamEnded => {
                "the stream that held the lease has ended, so the message comes again; settle \
                 before closing a stream"
            }
            Self::Moved => {
                "this replica lost the message in a rebalance or with its connection to the broker; \
                 it comes again unless it was settled, so no action is needed"
            }
            Self::Unreachable => {
                "the replica that holds the lease cannot be reached, so the message comes again; \
                 if that pod is running, let replicas reach each other's admin port (7422)"
            }
            Self::Unknown => {
                "the replica no longer knows the lease, because it restarted or the lease ended \
                 long ago; the message comes again unless it was settled"
            }
        }
    }
}
