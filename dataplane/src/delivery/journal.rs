//! A topic read as one ordered log, with the notes that Weir keeps among its messages.
//!
//! A note is a record that a dialect writes for itself. No consumer, stream or replay ever gets one,
//! and no client can write one.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Consumer,
    plan::{Fate, Plan},
    slow,
};
use crate::{
    broker::{CONFIRM_TIMEOUT, Replay, Room, Seek},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{Header, Message, Record},
    },
};

/// The header that makes a record a note, and says what sort it is. This is a stored format.
pub(super) const NOTE: &str = "weir-note";

const PAGE: Room = Room { messages: 2000, bytes: 1 << 20 };
/// Each open journal has a client and a buffer of its own, and so has each spare reader.
static OPEN: Semaphore = Semaphore::const_new(16);
const MAX_SPARES: usize = 16;
const SPARE_TIME: Duration = Duration::from_secs(30);

/// Something for [`super::Producer::annotate`] to write.
pub(crate) struct Note {
    pub(crate) text: String,
    pub(crate) body: Bytes,
}

impl From<Note> for Message {
    fn from(Note { text, body }: Note) -> Self {
        Self { headers: vec![Header::new(NOTE, text)], body: Some(body), ..Self::default() }
    }
}

/// Whether a client's `message` might be read back as a note. A null value counts too, since some
/// brokers give it back as an empty one.
pub(super) fn poses_as_note(message: &Message) -> bool {
    message.headers.iter().any(|header| header.name.eq_ignore_ascii_case(NOTE))
}

/// A record of a [`Journal`], as its broker holds it.
pub(crate) struct Entry {
    pub(crate) offset: i64,
    pub(crate) record: Record,
}

impl Entry {
    /// The text of the note that it is.
    pub(crate) fn note(&self) -> Option<&Bytes> {
        self.record.message.header(NOTE)
    }
}

/// Where a [`Journal`] begins.
#[derive(Clone, Copy)]
pub(crate) enum Opening {
    /// At the first record whose time is this or later, in milliseconds since 1970.
    Time(i64),
    /// At this offset, or at the nearest that the topic has.
    Offset(i64),
}

/// Reads up to where the topic ended when it was opened, or somewhat further.
pub(crate) struct Journal {
    plan: Arc<Plan>,
    /// Absent once it has failed.
    reader: Option<Box<dyn Replay>>,
    start: i64,
    has_ended: bool,
    spares: Spares,
    _place: SemaphorePermit<'static>,
}

impl Consumer {
    /// Opens this entry's topic, with no effect on its position. The topic must have one partition.
    /// Open one at a time, since journals wait for each other's places.
    pub(crate) async fn journal(&self, opening: Opening) -> Result<Journal> {
        let busy = || ErrorKind::SlowDown.because("too many polls are under way; retry later");
        let place = timeout(CONFIRM_TIMEOUT, OPEN.acquire()).await.map_err(|_| busy())?;
        let (plan, spares) = (self.granted_plan()?, self.shared.spares.clone());
        if !plan.broker.keeps_log() {
            return Err(unfit(self, "is on a broker that keeps no log; move it to Kafka"));
        }
        let seek = match opening {
            Opening::Time(time) => Seek::Since(time),
            Opening::Offset(offset) => Seek::From([(0, offset)].into_iter().collect()),
        };
        let open = async {
            match spares.take(&plan) {
                Some(mut reader) => Ok((reader.seek(seek).await?, reader)),
                None => plan.broker.replay(&plan.spec, seek).await,
            }
        };
        let (cursor, reader) = timeout(CONFIRM_TIMEOUT, open).await.map_err(|_| slow())??;
        let (Some(start), None) = (cursor.offset(0), cursor.offset(1)) else {
            return Err(unfit(self, "has several partitions; use one with kafka.partitions: 1"));
        };
        let (reader, place) = (Some(reader), place.map_err(|_| busy())?);
        Ok(Journal { plan, reader, start, has_ended: false, spares, _place: place })
    }
}

fn unfit(consumer: &Consumer, cause: &str) -> Error {
    let topic = &consumer.topic;
    ErrorKind::BadInput.because(format!("this API reads a topic in one order, but {topic} {cause}"))
}

impl Journal {
    /// The offset at which it began.
    pub(crate) fn start(&self) -> i64 {
        self.start
    }

    /// The next records, or nothing at the end.
    pub(crate) async fn page(&mut self) -> Result<Option<Vec<Entry>>> {
        if self.has_ended {
            return Ok(None);
        }
        let reader = self.reader.as_mut().ok_or_else(slow)?;
        let read =
            timeout(CONFIRM_TIMEOUT, reader.next(PAGE)).await.unwrap_or_else(|_| Err(slow()));
        let records = read.inspect_err(|_| self.reader = None)?;
        self.has_ended = records.is_empty();
        // A long search would otherwise keep the thread to itself.
        tokio::task::yield_now().await;
        let entry = |record: Record| Some(Entry { offset: record.place.in_log()?.1, record });
        Ok((!self.has_ended).then(|| records.into_iter().filter_map(entry).collect()))
    }

    /// What a client is to see of `entry`: nothing of a note, or of what the entry's filter drops.
    pub(crate) async fn show(
        &mut self,
        Entry { mut record, .. }: Entry,
    ) -> Result<Option<Message>> {
        let is_shown = !matches!(self.plan.prepare(&mut record).await?, Fate::Skip);
        Ok(is_shown.then_some(record.message))
    }
}

impl Drop for Journal {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_of_notes_counts_in_any_case_and_with_no_value() {
        let header = Header { name: "Weir-Note".into(), value: None };
        assert!(poses_as_note(&Message { headers: vec![header], ..Message::default() }));
        assert!(!poses_as_note(&Message::default()));
    }
}
