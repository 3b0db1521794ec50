//! Reading a topic from any place, outside the consumer's group.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use async_trait::async_trait;
use rdkafka::{ClientConfig, Message as _, Offset, consumer::Consumer as _, error::KafkaError};
use tokio::task::spawn_blocking;
use weir_crds::sidecar::Consumer;

use super::{
    codec,
    membership::{Member, failed},
};
use crate::{
    broker::{CONFIRM_TIMEOUT, Cursor, Replay, Room, Seek},
    error::Result,
    message::Record,
};

pub(super) struct TopicReplay {
    member: Arc<Member>,
    /// The ends that have not been reached yet, by partition; absent once that has been told.
    behind: Option<BTreeMap<i32, i64>>,
}

pub(super) async fn open(
    common: &ClientConfig,
    consumer: &Consumer,
    seek: Seek,
) -> Result<(Cursor, Box<dyn Replay>)> {
    let mut config = common.clone();
    config.set("enable.partition.eof", "true").set("auto.offset.reset", "earliest");
    let (group, topic) = (consumer.group.clone(), consumer.source.name.clone());
    // It never subscribes or commits, so the group does not notice it.
    let member = spawn_blocking(move || Member::new(config, &group, topic)).await??;
    let mut replay = TopicReplay { member: Arc::new(member), behind: None };
    Ok((replay.seek(seek).await?, Box::new(replay)))
}

/// Moves `member` to `seek`, and gives where that is and the ends that lie after it. It blocks.
fn assign(member: &Member, seek: &Seek) -> Result<(Cursor, BTreeMap<i32, i64>)> {
    let count = member.context().watch.probe(member.client.client(), &member.topic)?;
    let (mut starts, mut behind) = (Vec::new(), BTreeMap::new());
    for partition in 0..count {
        let (oldest, end) = member.watermarks(partition)?;
        let start = seek.start(partition, oldest..end, |time| by_time(member, partition, time))?;
        starts.push((partition, start));
        behind.extend((start < end).then_some((partition, end)));
    }
    let list = member.list(starts.iter().map(|(partition, at)| (*partition, Offset::Offset(*at))));
    member.client.assign(&list).map_err(|error| failed("seeking", &error))?;
    Ok((starts.into_iter().collect(), behind))
}

fn by_time(member: &Member, partition: i32, time: i64) -> Result<Option<i64>> {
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
        let member = Arc::clone(&self.member);
        let (start, behind) = spawn_blocking(move || assign(&member, &seek)).await??;
        self.behind = Some(behind);
        Ok(start)
    }

    async fn next(&mut self, mut room: Room) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        loop {
            if self.behind.take_if(|behind| behind.is_empty()).is_some() {
                return Ok(records);
            }
            while room.is_left()
                && let Some(polled) = self.member.poll()
            {
                match polled {
                    Ok(record) => {
                        if let Some(behind) = &mut self.behind
                            && behind.get(&record.partition()) <= Some(&(record.offset() + 1))
                        {
                            behind.remove(&record.partition());
                        }
                        room.take(records.push_mut(codec::decode(&record)).message.size());
                    }
                    Err(KafkaError::PartitionEOF(partition)) => {
                        self.behind.as_mut().map(|behind| behind.remove(&partition));
                    }
                    Err(error) => return Err(failed("replaying", &error)),
                }
            }
            if !records.is_empty() {
                return Ok(records);
            }
            if !self.behind.as_ref().is_some_and(BTreeMap::is_empty) {
                let _ = tokio::time::timeout(Duration::from_secs(1), self.member.woken()).await;
            }
        }
    }
}
