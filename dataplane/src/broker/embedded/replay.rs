//! Reading the log from any place.

use std::sync::Arc;

use async_trait::async_trait;

use super::{Log, store, tail::Tail};
use crate::{
    broker::{Cursor, Replay, Room, Seek},
    runtime::{error::Result, message::Record},
};

struct LogReplay {
    log: Log,
    topic: Arc<str>,
    tail: Tail,
    next: i64,
    /// Where the log ended at the start; absent once reaching it has been told.
    end: Option<i64>,
}

pub(super) async fn open(
    log: &Log,
    topic: Arc<str>,
    seek: Seek,
) -> Result<(Cursor, Box<dyn Replay>)> {
    let tail = Tail::new(log.clone(), Arc::clone(&topic));
    let mut replay = LogReplay { log: log.clone(), topic, tail, next: 0, end: None };
    Ok((replay.seek(seek).await?, Box::new(replay)))
}

#[async_trait]
impl Replay for LogReplay {
    async fn seek(&mut self, seek: Seek) -> Result<Cursor> {
        let topic = Arc::clone(&self.topic);
        self.tail = Tail::new(self.log.clone(), Arc::clone(&topic));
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

    async fn next(&mut self, room: Room) -> Result<Vec<Record>> {
        if self.end.take_if(|end| *end <= self.next).is_some() {
            return Ok(Vec::new());
        }
        let records = self.tail.read(self.next, room).await?;
        self.next = records.last().map_or(self.next, |(offset, _)| offset + 1);
        Ok(records.into_iter().map(|(_, record)| record).collect())
    }
}
