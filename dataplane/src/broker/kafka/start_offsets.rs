//! Chooses the offset at which a consumer starts in each partition. In doubt it is the oldest,
//! since a duplicate is better than a loss.

use std::{collections::HashMap, time::Duration};

use weir_crds::{
    config::sidecar::Consumer,
    resources::{Qos, StartFrom},
};

use super::member::GroupMember;
use crate::{
    broker::offsets::{Checkpoint, GroupOffsets, MemoryOffsets, OffsetTracker},
    runtime::error::Result,
};

/// Limits how long a partition without a leader delays the others.
const ENDS_TIMEOUT: Duration = Duration::from_secs(1);

/// Where a consumer's positions come from.
#[derive(Clone)]
pub(super) struct OffsetStore {
    start_from: StartFrom,
    /// Whether Kafka stores them.
    pub(super) is_stored: bool,
    /// The positions last committed by this process. They are the fallback when Kafka's have
    /// expired or were deleted with the topic, where `Latest` would skip the messages published
    /// since.
    pub(super) memory: Option<GroupOffsets>,
}

pub(super) struct StartPosition {
    pub(super) partition: i32,
    pub(super) at: Checkpoint,
    /// The hold marker of a member that still has leases here, or 0.
    pub(super) hold: u32,
    pub(super) end: Option<i64>,
}

impl OffsetStore {
    pub(super) fn of(consumer: &Consumer, memory_offsets: &MemoryOffsets) -> Self {
        let (start_from, is_stored) = (consumer.start_from, consumer.qos != Qos::None);
        let needs_memory = !is_stored || start_from == StartFrom::Latest;
        Self { start_from, is_stored, memory: needs_memory.then(|| memory_offsets.slot(consumer)) }
    }

    /// Uses the positions that Kafka stores, whatever the consumer's QoS.
    pub(super) fn on_broker(self) -> Self {
        Self { is_stored: true, memory: self.memory.filter(|_| self.is_stored), ..self }
    }

    /// The start position in each of `partitions`. Blocks the thread.
    pub(super) fn starts(
        &self,
        member: &GroupMember,
        partitions: &[i32],
        topic_id: u32,
    ) -> Result<Vec<StartPosition>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let stored = if self.is_stored { member.committed(partitions)? } else { HashMap::new() };
        let remembered = self.memory.as_ref().map(|it| it.lock().clone()).unwrap_or_default();
        let is_outdated =
            |at: &Checkpoint| topic_id != 0 && ![0, topic_id].contains(&at.source_info().topic);
        // If the group has a position in partition 0, any partition without one was added later.
        let has_begun = if self.is_stored {
            stored.contains_key(&0) || !remembered.is_empty()
        } else {
            remembered.values().any(is_outdated)
        };
        let hold = |partition: &i32| {
            stored
                .get(partition)
                .filter(|at| !is_outdated(at))
                .map_or(0, |at| at.source_info().hold)
        };
        let is_any_free = partitions.iter().any(|partition| hold(partition) == 0);
        let ends = if is_any_free { member.ends(partitions, ENDS_TIMEOUT) } else { HashMap::new() };
        let start = |&partition: &i32| {
            let mut end = ends.get(&partition).copied();
            let at = match stored.get(&partition).or(remembered.get(&partition)) {
                Some(at) if is_outdated(at) => Checkpoint::at(member.watermarks(partition)?.0),
                Some(at) if end.is_some_and(|end| OffsetTracker::restore(at).read_end() > end) => {
                    // The metadata describes offsets beyond the log's end, so drop it. Kafka checks
                    // the offset itself.
                    let (oldest, end) = member.watermarks(partition)?;
                    Checkpoint::at(if oldest == end { oldest } else { at.offset })
                }
                Some(at) => at.clone(),
                None => {
                    let (oldest, newest) = member.watermarks(partition)?;
                    end = Some(newest);
                    let is_latest = self.start_from == StartFrom::Latest && !has_begun;
                    Checkpoint::at(if is_latest { newest } else { oldest })
                }
            };
            Ok(StartPosition { partition, at, hold: hold(&partition), end })
        };
        partitions.iter().map(start).collect()
    }
}
