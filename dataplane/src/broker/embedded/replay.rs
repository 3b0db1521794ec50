//! Replays a topic of the embedded log from any offset.

use std::sync::Arc;

use async_trait::async_trait;

use super::{Log, store, tail::TailReader};
use crate::{
    broker::{Capacity, Cursor, Replay, Seek},
    runtime::{error::Result, message::Record},
};

struct LogReplay {
    log: Log,
    topic: Arc<str>,
    tail: TailReader,
    next: i64,
    /// The log's end when the replay started. `None` once reaching it has been reported.
    end: Option<i64>,
}

pub(super) async fn open(
    log: &Log,
    topic: Arc<str>,
    seek: Seek,
) -> Result<(Cursor, Box<dyn Replay>)> {
    let tail = TailReader::new(log.clone(), Arc::clone(&topic));
    let mut replay = LogReplay { log: log.clone(), topic, tail, next: 0, end: None };
    Ok((replay.seek(seek).await?, Box::new(replay)))
}

#[async_trait]
impl Replay for LogReplay {
    async fn seek(&mut self, seek: Seek) -> Result<Cursor> {
        let topic = Arc::clone(&self.topic);
        self.tail = TailReader::new(self.log.clone(), Arc::clone(&topic));
        let extent = self.log.extent(&topic).await?;
        self.end = Some(extent.end);
        let find = move |read: &_| {
            seek.start(0, extent.clone(), |time| {
                store::first_since(read, &topic, extent, time).map(Some)
            })
        };
        self.next = self.log.read(find).await?;
        Ok(Cursor::from_iter([(0, self.next)]))
    }

    async fn next(&mut self, capacity: Capacity) -> Result<Vec<Record>> {
        if self.end.take_if(|end| *end <= self.next).is_some() {
            return Ok(Vec::new());
        }
        let records = self.tail.read(self.next, capacity).await?;
        self.next = records.last().map_or(self.next, |(offset, _)| offset + 1);
        Ok(records.into_iter().map(|(_, record)| record).collect())
    }
}
