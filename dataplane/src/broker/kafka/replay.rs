//! Replays a Kafka topic from any offset, outside the consumer group.

use std::{
    collections::BTreeMap,
    ops::{
        ControlFlow::{Break, Continue},
        Range,
    },
    sync::Arc,
};

use async_trait::async_trait;
use rdkafka::{Message as _, Offset, consumer::Consumer as _};
use tokio::{
    sync::{Mutex, Notify},
    task::spawn_blocking,
};
use tokio_util::task::AbortOnDropHandle;
use weir_crds::config::sidecar::Consumer;

use super::{
    ClientSettings, codec,
    member::{GroupMember, failed},
    reader::{PartitionReader, ReadEvent, YIELD_AFTER},
};
use crate::{
    broker::{CONFIRM_TIMEOUT, CONNECT_TIMEOUT, Capacity, Cursor, Replay, Seek},
    runtime::{error::Result, message::Record},
};

pub(super) struct TopicReplay {
    member: Arc<GroupMember>,
    reader: Arc<Mutex<PartitionReader>>,
    /// The end offsets not yet reached, by partition. `None` once reaching them all has been
    /// reported.
    behind: Option<BTreeMap<i32, i64>>,
    used: Arc<Notify>,
    _pausing: AbortOnDropHandle<()>,
}

pub(super) async fn open(
    common: &ClientSettings,
    consumer: &Consumer,
    seek: Seek,
) -> Result<(Cursor, Box<dyn Replay>)> {
    let config = common.clone();
    let (group, topic) = (consumer.group.clone(), consumer.source.name.clone());
    // It never subscribes or commits, so the group does not notice it.
    let member = Arc::new(spawn_blocking(move || GroupMember::new(config, &group, topic)).await??);
    let reader = Arc::new(Mutex::new(PartitionReader::new(Arc::clone(&member), true)));
    let used = Arc::new(Notify::new());
    let pausing = tokio::spawn(pause_between_calls(Arc::clone(&reader), Arc::clone(&used)));
    let pausing = AbortOnDropHandle::new(pausing);
    let mut replay = TopicReplay { member, reader, behind: None, used, _pausing: pausing };
    Ok((replay.seek(seek).await?, Box::new(replay)))
}

/// Releases the reader's permit when its caller stops reading.
async fn pause_between_calls(reader: Arc<Mutex<PartitionReader>>, used: Arc<Notify>) {
    loop {
        used.notified().await;
        loop {
            let mut reader = reader.lock().await;
            if reader.update_fetching(false).is_err() || !reader.is_fetching() {
                // This frees what was fetched.
                reader.read(|_| Continue(()));
                break;
            }
            drop(reader);
            tokio::time::sleep(YIELD_AFTER).await;
        }
    }
}

/// Assigns all partitions to `member`, and returns the offsets from `seek` to the end in each.
/// Blocks the thread.
fn assign(member: &GroupMember, seek: &Seek) -> Result<BTreeMap<i32, Range<i64>>> {
    let count = member.context().health.probe(member.client.client(), &member.topic)?;
    let mut ahead = BTreeMap::new();
    for partition in 0..count {
        let (oldest, end) = member.watermarks(partition)?;
        let start = seek.start(partition, oldest..end, |time| by_time(member, partition, time))?;
        ahead.insert(partition, start..end);
    }
    // At the ends, the client finds nothing to fetch in the moment before it is paused.
    let ends: Vec<_> = ahead.iter().map(|(partition, range)| (*partition, range.end)).collect();
    member.client.assign(&member.at(&ends)).map_err(|error| failed("seeking", &error))?;
    member.pause(&ends)?;
    Ok(ahead)
}

fn by_time(member: &GroupMember, partition: i32, time: i64) -> Result<Option<i64>> {
    let asked = member.list([(partition, Offset::Offset(time.max(0)))]);
    let found = member.client.offsets_for_times(asked, CONFIRM_TIMEOUT);
    let found = found.map_err(|error| failed("finding a time", &error))?;
    Ok(found.elements().first().and_then(|entry| match entry.offset() {
        Offset::Offset(offset) => Some(offset),
        _ => None,
    }))
}

#[async_trait]
impl Replay for TopicReplay {
    async fn seek(&mut self, seek: Seek) -> Result<Cursor> {
        let (member, mut reader) = (Arc::clone(&self.member), self.reader.lock().await);
        reader.retain(|_| false)?;
        reader.update_fetching(false)?;
        let assigning = spawn_blocking(move || {
            assign(&member, &seek).map(|ahead| (ahead, member.topic_id(CONNECT_TIMEOUT)))
        });
        let (ahead, topic_id) = assigning.await??;
        reader.set_topic_id(topic_id.unwrap_or_default());
        for (partition, range) in &ahead {
            reader.start(*partition, range.start, Some(range.end));
        }
        let behind = ahead.iter().filter(|(_, range)| !range.is_empty());
        self.behind = Some(behind.map(|(partition, range)| (*partition, range.end)).collect());
        Ok(ahead.into_iter().map(|(partition, range)| (partition, range.start)).collect())
    }

    async fn next(&mut self, mut capacity: Capacity) -> Result<Vec<Record>> {
        let mut reader = self.reader.lock().await;
        self.used.notify_one();
        let (mut records, mut failure) = (Vec::new(), None);
        while self.behind.take_if(|behind| behind.is_empty()).is_none() {
            reader.update_fetching(true)?;
            reader.read(|found| {
                let (partition, reached) = match found {
                    ReadEvent::Message(message) => {
                        capacity.take(records.push_mut(codec::decode(message)).message.size());
                        (message.partition(), message.offset() + 1)
                    }
                    ReadEvent::End { partition, .. } => (partition, i64::MAX),
                    ReadEvent::Rewound { .. } => return Continue(()),
                    ReadEvent::Failure(error) => {
                        failure = Some(failed("replaying", &error));
                        return Break(());
                    }
                };
                if let Some(behind) = &mut self.behind
                    && behind.get(&partition) <= Some(&reached)
                {
                    behind.remove(&partition);
                }
                if capacity.is_left() { Continue(()) } else { Break(()) }
            });
            if let Some(error) = failure {
                return Err(error);
            }
            if !records.is_empty() {
                break;
            }
            if !self.behind.as_ref().is_some_and(BTreeMap::is_empty) {
                reader.wait().await;
            }
        }
        Ok(records)
    }
}
