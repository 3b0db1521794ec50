//! Partitions that are assigned to this member while another still has leases in them.
//!
//! A member answers a revoke at once, so that the group goes on. But it first marks the partition's
//! committed note as held, changes the mark with each commit, and clears it when its last lease there
//! has ended. Kafka lets any member commit to any partition. The new owner starts once the mark is
//! cleared, or has stayed the same for [`HOLD_TIMEOUT`].

use std::{collections::BTreeMap, time::Duration};

use tokio::{task::JoinHandle, time::Instant};

use super::starts::Start;
use crate::runtime::{error::Result, task::finished};

/// It outlasts a rebalance that waits for a dead member, during which nobody can commit.
pub(super) const HOLD_TIMEOUT: Duration = Duration::from_secs(15);
const LOOK_INTERVAL: Duration = Duration::from_millis(200);
/// A longer time between two looks does not count in full, since the holder may have been shut out
/// for as long.
const LONGEST_STEP: Duration = Duration::from_secs(1);

pub(super) type Lookup = JoinHandle<Result<Vec<Start>>>;

#[derive(Default)]
pub(super) struct Handovers {
    awaited: BTreeMap<i32, Mark>,
    looking: Option<Lookup>,
    looked: Option<Instant>,
}

struct Mark {
    hold: u32,
    seen: Instant,
    unchanged_for: Duration,
}

impl Handovers {
    pub(super) fn wait_for(&mut self, start: &Start) {
        let mark = Mark { hold: start.hold, seen: Instant::now(), unchanged_for: Duration::ZERO };
        self.awaited.insert(start.partition, mark);
    }

    pub(super) fn forget(&mut self, partitions: &[i32]) {
        self.awaited.retain(|partition, _| !partitions.contains(partition));
        self.looking = None;
    }

    /// Waits for partitions that have become free. `look` reads their positions, and those that
    /// this member `holds` itself are left out. Cancelling it loses nothing.
    pub(super) async fn freed(
        &mut self,
        holds: impl Fn(i32) -> bool,
        look: impl Fn(Vec<i32>) -> Lookup,
    ) -> Vec<Start> {
        if self.looking.is_none() {
            let partitions: Vec<_> =
                self.awaited.keys().copied().filter(|it| !holds(*it)).collect();
            if partitions.is_empty() {
                return std::future::pending().await;
            }
            if let Some(looked) = self.looked {
                tokio::time::sleep_until(looked + LOOK_INTERVAL).await;
            }
            self.looking = Some(look(partitions));
        }
        // The client reports what is wrong, and the next look tries again.
        let mut starts =
            finished(&mut self.looking).await.ok().and_then(Result::ok).unwrap_or_default();
        let now = *self.looked.insert(Instant::now());
        starts.retain(|start| {
            let is_free = |mark: &mut Mark| mark.is_over(start.hold, now);
            self.awaited.get_mut(&start.partition).is_some_and(is_free)
                && self.awaited.remove(&start.partition).is_some()
        });
        starts
    }
}

impl Mark {
    fn is_over(&mut self, hold: u32, now: Instant) -> bool {
        let step = (now - std::mem::replace(&mut self.seen, now)).min(LONGEST_STEP);
        let is_same = std::mem::replace(&mut self.hold, hold) == hold;
        self.unchanged_for = if is_same { self.unchanged_for + step } else { Duration::ZERO };
        hold == 0 || self.unchanged_for >= HOLD_TIMEOUT
    }
}
