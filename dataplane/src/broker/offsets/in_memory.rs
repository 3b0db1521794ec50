//! Keeps positions in memory, for consumers whose broker does not store them.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::Checkpoint;

/// At this many groups, those that are not being read are evicted.
const MAX_GROUPS: usize = 10_000;

/// Positions by group and topic, then by partition. They last until the connection's settings
/// change.
#[derive(Clone, Default)]
pub(crate) struct MemoryOffsets(Arc<Mutex<HashMap<(String, String), GroupOffsets>>>);

pub(crate) type GroupOffsets = Arc<Mutex<HashMap<i32, Checkpoint>>>;

impl MemoryOffsets {
    /// The positions of `consumer`, or `None` if the broker stores them.
    pub(crate) fn of(
        &self,
        consumer: &weir_crds::config::sidecar::Consumer,
    ) -> Option<GroupOffsets> {
        (consumer.qos == weir_crds::resources::Qos::None).then(|| self.slot(consumer))
    }

    /// The positions of `consumer`, whatever its QoS.
    pub(crate) fn slot(&self, consumer: &weir_crds::config::sidecar::Consumer) -> GroupOffsets {
        let (mut groups, key) =
            (self.0.lock(), (consumer.group.clone(), consumer.source.name.clone()));
        if groups.len() >= MAX_GROUPS && !groups.contains_key(&key) {
            groups.retain(|_, group| Arc::strong_count(group) > 1);
        }
        Arc::clone(groups.entry(key).or_default())
    }
}
