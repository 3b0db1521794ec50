//! Where a consumer starts in a partition. In doubt that is at the oldest message, since a repeat is
//! better than a loss.

use std::{collections::HashMap, time::Duration};

use weir_crds::{
    config::sidecar::Consumer,
    resources::{Qos, StartFrom},
};

use super::membership::Member;
use crate::{
    broker::offsets::{Checkpoint, Tracker, Volatile, VolatileGroup},
    runtime::error::Result,
};

/// A partition without a leader must not hold up the others for longer.
const ENDS_TIMEOUT: Duration = Duration::from_secs(1);

/// Where a consumer's positions come from.
#[derive(Clone)]
pub(super) struct Origin {
    start_from: StartFrom,
    /// Whether Kafka stores them.
    pub(super) is_stored: bool,
    /// The last ones of this process. They stand in when Kafka has dropped its own, with their topic
    /// or because they expired, where `Latest` would otherwise skip what has come since.
    pub(super) memory: Option<VolatileGroup>,
}

pub(super) struct Start {
    pub(super) partition: i32,
    pub(super) at: Checkpoint,
    /// The mark of a member that still has leases here, or 0.
    pub(super) hold: u32,
    pub(super) end: Option<i64>,
}

impl Origin {
    pub(super) fn of(consumer: &Consumer, volatile: &Volatile) -> Self {
        let (start_from, is_stored) = (consumer.start_from, consumer.qos != Qos::None);
        let needs_memory = !is_stored || start_from == StartFrom::Latest;
        Self { start_from, is_stored, memory: needs_memory.then(|| volatile.slot(consumer)) }
    }

    /// Looks at what Kafka stores, whatever the consumer's QoS.
    pub(super) fn on_broker(self) -> Self {
        Self { is_stored: true, memory: self.memory.filter(|_| self.is_stored), ..self }
    }

    /// It blocks.
    pub(super) fn starts(
        &self,
        member: &Member,
        partitions: &[i32],
        topic_id: u32,
    ) -> Result<Vec<Start>> {
        if partitions.is_empty() {
            return Ok(Vec::new());
        }
        let stored = if self.is_stored { member.committed(partitions)? } else { HashMap::new() };
        let remembered = self.memory.as_ref().map(|it| it.lock().clone()).unwrap_or_default();
        let is_outdated =
            |at: &Checkpoint| topic_id != 0 && ![0, topic_id].contains(&at.stamp().topic);
        // A group with a position in the first partition is older than any that it has none in.
        let has_begun = if self.is_stored {
            stored.contains_key(&0) || !remembered.is_empty()
        } else {
            remembered.values().any(is_outdated)
        };
        let hold = |partition: &i32| {
            stored.get(partition).filter(|at| !is_outdated(at)).map_or(0, |at| at.stamp().hold)
        };
        let is_any_free = partitions.iter().any(|partition| hold(partition) == 0);
        let ends = if is_any_free { member.ends(partitions, ENDS_TIMEOUT) } else { HashMap::new() };
        let start = |&partition: &i32| {
            let mut end = ends.get(&partition).copied();
            let at = match stored.get(&partition).or(remembered.get(&partition)) {
                Some(at) if is_outdated(at) => Checkpoint::at(member.watermarks(partition)?.0),
                Some(at) if end.is_some_and(|end| Tracker::restore(at).known() > end) => {
                    // The log has lost what the note speaks of. Kafka judges the offset itself.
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
            Ok(Start { partition, at, hold: hold(&partition), end })
        };
        partitions.iter().map(start).collect()
    }
}
