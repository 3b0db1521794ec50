//! Reads a topic of the embedded log, and waits at its end for new messages.

use std::sync::Arc;

use futures::{FutureExt, future::BoxFuture};
use tokio::sync::watch;

use super::{Log, LogError, store};
use crate::{
    broker::Capacity,
    runtime::{message::Record, task::finished},
};

pub(super) type Pending<T> = Option<BoxFuture<'static, Result<T, LogError>>>;

/// Reads a topic from an offset on, and waits at its end.
pub(super) struct TailReader {
    log: Log,
    topic: Arc<str>,
    writes: watch::Receiver<u64>,
    deletions: u64,
    reading: Pending<Vec<(i64, Record)>>,
}

impl TailReader {
    pub(super) fn new(log: Log, topic: Arc<str>) -> Self {
        let mut writes = log.topic_state(&topic).deletions.subscribe();
        let deletions = *writes.borrow();
        writes.mark_changed();
        Self { log, topic, writes, deletions, reading: None }
    }

    /// Waits for at least one message from `offset` on. A call that follows a cancelled one must
    /// ask for the same offset.
    pub(super) async fn read(
        &mut self,
        offset: i64,
        capacity: Capacity,
    ) -> Result<Vec<(i64, Record)>, LogError> {
        loop {
            if self.reading.is_none() {
                let _ = self.writes.changed().await;
                let topic = Arc::clone(&self.topic);
                let read = self.log.read(move |read| store::read(read, &topic, offset, capacity));
                self.reading = Some(read.boxed());
            }
            let records = finished(&mut self.reading).await?;
            if *self.writes.borrow() != self.deletions {
                return Err(LogError::NoTopic(self.topic.to_string()));
            }
            if !records.is_empty() {
                self.writes.mark_changed();
                return Ok(records);
            }
        }
    }
}
