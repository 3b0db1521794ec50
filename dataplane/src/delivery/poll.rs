//! What a poll asks for, and the messages that it returns.

use std::{sync::Arc, time::Duration};

use crate::{broker::Cursor, runtime::message::Record};

/// What a poll asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PollRequest {
    pub(crate) max: usize,
    pub(crate) wait: Duration,
}

/// A message on its way to a client.
#[derive(Clone, Debug)]
pub(crate) struct Delivery {
    pub(crate) record: Arc<Record>,
    /// 1 the first time.
    pub(crate) count: u32,
    /// Present where the message awaits an acknowledgement.
    pub(crate) receipt: Option<String>,
    /// Where a reader would resume after this message, if it can resume from a cursor.
    pub(crate) cursor: Option<Cursor>,
}
