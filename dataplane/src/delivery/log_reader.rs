//! Reads a topic's raw records, including notes, without affecting any consumer's position.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Consumer,
    plan::{Fate, Plan},
    slow,
};
use crate::{
    broker::{CONFIRM_TIMEOUT, Cursor, Replay, Room, Seek},
    runtime::{
        error::Result,
        message::{Message, Record},
    },
};

const PAGE: Room = Room { messages: 2000, bytes: 1 << 20 };
const MAX_SPARES: usize = 16;

const SPARE_TIME: Duration = Duration::from_secs(30);

/// Reads at least up to where the topic ended when the reader was opened.
pub(crate) struct LogReader {
    plan: Arc<Plan>,
    /// `None` after a failure.
    reader: Option<Box<dyn Replay>>,
    spares: Spares,
}

impl Consumer {
    /// Opens this entry's topic at `seek`, and returns the offsets at which reading starts.
    /// Returns `None` if the broker keeps no log.
    pub(crate) async fn read_log(&self, seek: Seek) -> Result<Option<(Cursor, LogReader)>> {
        let (plan, spares) = (self.granted_plan()?, self.shared.spares.clone());
        if !plan.broker.keeps_log() {
            return Ok(None);
        }
        let open = async {
            match spares.take(&plan) {
                Some(mut reader) => Ok((reader.seek(seek).await?, reader)),
                None => plan.broker.replay(&plan.spec, seek).await,
            }
        };
        let (cursor, reader) = timeout(CONFIRM_TIMEOUT, open).await.map_err(|_| slow())??;
        Ok(Some((cursor, LogReader { plan, reader: Some(reader), spares })))
    }
}

impl LogReader {
    /// The next records. An empty page marks the end of the log.
    pub(crate) async fn next(&mut self) -> Result<Vec<Record>> {
        let reader = self.reader.as_mut().ok_or_else(slow)?;
        let read =
            timeout(CONFIRM_TIMEOUT, reader.next(PAGE)).await.unwrap_or_else(|_| Err(slow()));
        read.inspect_err(|_| self.reader = None)
    }

    /// Decodes `record` for a client. Returns `None` for a note, or if the filter drops it.
    pub(crate) async fn decode(&mut self, mut record: Record) -> Result<Option<Message>> {
        let is_shown = !matches!(self.plan.prepare(&mut record).await?, Fate::Skip);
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
            self.spares.keep(Arc::clone(&self.plan), reader);
        }
    }
}

/// Readers that are kept for the next poll, since connecting costs more than most polls do.
#[derive(Clone, Default)]
pub(super) struct Spares(Arc<Mutex<Vec<Spare>>>);

struct Spare {
    plan: Arc<Plan>,
    reader: Box<dyn Replay>,
    expiry: AbortOnDropHandle<()>,
}

impl Spares {
    fn take(&self, plan: &Arc<Plan>) -> Option<Box<dyn Replay>> {
        let mut spares = self.0.lock();
        let at = spares.iter().rposition(|spare| Arc::ptr_eq(&spare.plan, plan))?;
        Some(spares.remove(at).reader)
    }

    fn keep(&self, plan: Arc<Plan>, reader: Box<dyn Replay>) {
        let all = Arc::downgrade(&self.0);
        let expiry = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::time::sleep(SPARE_TIME).await;
            if let Some(all) = all.upgrade() {
                all.lock().retain(|spare| spare.expiry.abort_handle().id() != tokio::task::id());
            }
        }));
        let mut spares = self.0.lock();
        if spares.len() >= MAX_SPARES {
            spares.remove(0);
        }
        spares.push(Spare { plan, reader, expiry });
    }
}
