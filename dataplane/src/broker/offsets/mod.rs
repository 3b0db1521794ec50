//! Turns acknowledgements in any order into a position in a log.
//!
//! A [`Checkpoint`]'s offset is that of the oldest unsettled message, so no commit passes one. Its
//! note says what became of the messages after it, so that those do not come again, failures stay
//! counted and delays are kept. A note that is cut short, lost or not understood causes repeats,
//! and never a loss.

mod keys;
mod note;
mod runs;
#[cfg(test)]
mod tests;
mod tracker;

use std::{collections::HashMap, ops::Range, sync::Arc};

use parking_lot::Mutex;

pub(crate) use self::tracker::Tracker;

/// With so many groups in memory, those that are not being read are forgotten.
const MAX_GROUPS: usize = 10_000;

/// A consumer's position in one partition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    pub(crate) offset: i64,
    pub(crate) note: String,
}

impl Checkpoint {
    pub(crate) fn at(offset: i64) -> Self {
        Self { offset, note: String::new() }
    }

    /// What its writer stored beside the position.
    pub(crate) fn stamp(&self) -> Stamp {
        note::decode(self).map(|note| note.stamp).unwrap_or_default()
    }
}

/// What a source stores in a note for its own use. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// Tells the topic from an earlier one of the same name.
    pub(crate) topic: u32,
    /// The writer still has leases in the partition. It changes the number to show that it lives.
    pub(crate) hold: u32,
}

/// Says that unsettled messages among `offsets` are no longer in the log.
pub(crate) fn warn_of_skipped(topic: &str, group: &str, partition: i32, offsets: Range<i64>) {
    tracing::warn!(
        topic,
        group,
        partition,
        id = %format_args!("{}..{}", offsets.start, offsets.end - 1),
        "skipped a range of offsets whose messages expired before they were consumed; \
         raise the Topic's retention, or consume sooner"
    );
}

/// The positions of consumers that store none, by group and topic, then by partition. They last
/// as long as the connection's settings.
#[derive(Clone, Default)]
pub(crate) struct Volatile(Arc<Mutex<HashMap<(String, String), VolatileGroup>>>);

pub(crate) type VolatileGroup = Arc<Mutex<HashMap<i32, Checkpoint>>>;

impl Volatile {
    /// Where `consumer` keeps its position, unless the broker does.
    pub(crate) fn of(
        &self,
        consumer: &weir_crds::config::sidecar::Consumer,
    ) -> Option<VolatileGroup> {
        (consumer.qos == weir_crds::resources::Qos::None).then(|| self.slot(consumer))
    }

    /// A place in memory for the position of `consumer`.
    pub(crate) fn slot(&self, consumer: &weir_crds::config::sidecar::Consumer) -> VolatileGroup {
        let (mut groups, key) =
            (self.0.lock(), (consumer.group.clone(), consumer.source.name.clone()));
        if groups.len() >= MAX_GROUPS && !groups.contains_key(&key) {
            groups.retain(|_, group| Arc::strong_count(group) > 1);
        }
        Arc::clone(groups.entry(key).or_default())
    }
}
