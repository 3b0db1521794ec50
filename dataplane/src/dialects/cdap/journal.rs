//! Reads a topic as CDAP sees it: one ordered log of messages and transaction notes.

use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

use crate::{
    delivery::{CONFIRM_TIMEOUT, Consumer, LogReader, Seek},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{Message, Record},
    },
};

/// Limits the open journals, each of which has its own broker client and buffer.
static OPEN: Semaphore = Semaphore::const_new(16);

/// A record of a [`Journal`], as its broker holds it.
pub(super) struct Entry {
    pub(super) offset: i64,
    pub(super) record: Record,
}

/// Where a [`Journal`] begins.
#[derive(Clone, Copy)]
pub(super) enum Opening {
    /// At the first record whose time is this or later, in milliseconds since the Unix epoch.
    Time(i64),
    /// At this offset, or at the nearest that the topic has.
    Offset(i64),
}

/// Reads at least up to where the topic ended when the journal was opened.
pub(super) struct Journal {
    reader: LogReader,
    start: i64,
    has_ended: bool,
    _permit: SemaphorePermit<'static>,
}

impl Journal {
    /// Opens the topic of `consumer`, which must have one partition. Its position is unaffected.
    /// Open one journal at a time: holding one while waiting for another can deadlock.
    pub(super) async fn open(consumer: &Consumer, opening: Opening) -> Result<Self> {
        let busy = || ErrorKind::SlowDown.because("too many polls are in progress; retry later");
        let permit = timeout(CONFIRM_TIMEOUT, OPEN.acquire()).await.map_err(|_| busy())?;
        let permit = permit.map_err(|_| busy())?;
        let seek = match opening {
            Opening::Time(time) => Seek::Since(time),
            Opening::Offset(offset) => Seek::From([(0, offset)].into_iter().collect()),
        };
        let Some((cursor, reader)) = consumer.read_log(seek).await? else {
            return Err(unsuitable(consumer, "is on a broker that keeps no log; move it to Kafka"));
        };
        let (Some(start), None) = (cursor.offset(0), cursor.offset(1)) else {
            reader.close();
            return Err(unsuitable(
                consumer,
                "has several partitions; use one with kafka.partitions: 1",
            ));
        };
        Ok(Self { reader, start, has_ended: false, _permit: permit })
    }

    /// The offset at which reading started.
    pub(super) fn start(&self) -> i64 {
        self.start
    }

    /// The next records, or `None` at the end.
    pub(super) async fn page(&mut self) -> Result<Option<Vec<Entry>>> {
        if self.has_ended {
            return Ok(None);
        }
        let records = self.reader.next().await?;
        self.has_ended = records.is_empty();
        // A long search would otherwise starve the other tasks.
        tokio::task::yield_now().await;
        let entry = |record: Record| Some(Entry { offset: record.place.in_log()?.1, record });
        Ok((!self.has_ended).then(|| records.into_iter().filter_map(entry).collect()))
    }

    /// Decodes `entry` for a client. Returns `None` for a note, or if the filter drops it.
    pub(super) async fn decode(&mut self, entry: Entry) -> Result<Option<Message>> {
        self.reader.decode(entry.record).await
    }
}

fn unsuitable(consumer: &Consumer, cause: &str) -> Error {
    let topic = &consumer.topic;
    ErrorKind::BadInput.because(format!("this API reads a topic in one order, but {topic} {cause}"))
}
