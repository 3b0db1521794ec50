//! Reads a topic's raw records, including control records, without affecting any consumer's
//! position.

use std::sync::Arc;

use tokio::time::timeout;

use super::{
    Consumer, broker_timeout, consumer_config::ConsumerConfig, dispatch::RecordAction,
    replay_pool::ReplayPool,
};
use crate::{
    broker::{CONFIRM_TIMEOUT, Capacity, Cursor, Replay, Seek},
    runtime::{
        error::Result,
        message::{Message, Record},
    },
};

const PAGE: Capacity = Capacity { messages: 2000, bytes: 1 << 20 };

/// Reads at least up to where the topic ended when the reader was opened.
pub(crate) struct LogReader {
    config: Arc<ConsumerConfig>,
    /// `None` after a failure.
    reader: Option<Box<dyn Replay>>,
    replay_pool: ReplayPool,
}

impl Consumer {
    /// Opens this entry's topic at `seek`, and returns the offsets at which reading starts.
    /// Returns `None` if the broker keeps no log.
    pub(crate) async fn read_log(&self, seek: Seek) -> Result<Option<(Cursor, LogReader)>> {
        let (config, replay_pool) = (self.granted_config()?, self.shared.replay_pool.clone());
        if !config.broker.keeps_log() {
            return Ok(None);
        }
        let open = async {
            match replay_pool.take(&config) {
                Some(mut reader) => Ok((reader.seek(seek).await?, reader)),
                None => config.broker.replay(&config.spec, seek).await,
            }
        };
        let (cursor, reader) =
            timeout(CONFIRM_TIMEOUT, open).await.map_err(|_| broker_timeout())??;
        Ok(Some((cursor, LogReader { config, reader: Some(reader), replay_pool })))
    }
}

impl LogReader {
    /// The next records. An empty page marks the end of the log.
    pub(crate) async fn next(&mut self) -> Result<Vec<Record>> {
        let reader = self.reader.as_mut().ok_or_else(broker_timeout)?;
        let read = timeout(CONFIRM_TIMEOUT, reader.next(PAGE))
            .await
            .unwrap_or_else(|_| Err(broker_timeout()));
        read.inspect_err(|_| self.reader = None)
    }

    /// Decodes `record` for a client. Returns `None` for a control record, or if the filter drops
    /// it.
    pub(crate) async fn decode(&mut self, mut record: Record) -> Result<Option<Message>> {
        let is_shown = !matches!(self.config.prepare(&mut record).await?, RecordAction::Skip);
        Ok(is_shown.then_some(record.message))
    }

    /// Closes the connection, which dropping the reader would keep for reuse.
    pub(crate) fn close(mut self) {
        self.reader = None;
    }
}

impl Drop for LogReader {
    fn drop(&mut self) {
        if let Some(reader) = self.reader.take() {
            self.replay_pool.put(Arc::clone(&self.config), reader);
        }
    }
}
