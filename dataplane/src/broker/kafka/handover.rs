//! Waits for a partition's previous owner to finish its leases after a rebalance.
//!
//! A member completes a revoke at once, so that the group can continue. But it first writes a *hold
//! marker* into the partition's commit metadata, changes the marker with each commit, and clears it
//! when its last lease there has ended. This works because Kafka lets any member commit to any
//! partition. The new owner starts once the marker is cleared, or has not changed for
//! [`HOLD_TIMEOUT`].
//!
//! A new owner that is not Weir's ignores the marker, and replaces it with its first commit. The
//! previous owner then commits there no more, since that would move the new owner's position.

use std::{collections::BTreeMap, time::Duration};

use tokio::{task::JoinHandle, time::Instant};

use super::start_offsets::StartPosition;
use crate::runtime::{error::Result, task::finished};

/// Longer than a rebalance that waits for a dead member, during which nobody can commit.
pub(super) const HOLD_TIMEOUT: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// At most this much of the time between two lookups counts towards the timeout, since the holder
/// may have been unable to reach Kafka too.
const LONGEST_STEP: Duration = Duration::from_secs(1);

pub(super) type Lookup = JoinHandle<Result<Vec<StartPosition>>>;

#[derive(Default)]
pub(super) struct Handovers {
    awaited: BTreeMap<i32, HoldMarker>,
    lookup: Option<Lookup>,
    last_lookup: Option<Instant>,
}

struct HoldMarker {
    hold: u32,
    seen: Instant,
    unchanged_for: Duration,
}

impl Handovers {
    pub(super) fn wait_for(&mut self, start: &StartPosition) {
        let marker =
            HoldMarker { hold: start.hold, seen: Instant::now(), unchanged_for: Duration::ZERO };
        self.awaited.insert(start.partition, marker);
    }

    pub(super) fn forget(&mut self, partitions: &[i32]) {
        self.awaited.retain(|partition, _| !partitions.contains(partition));
        self.lookup = None;
    }

    /// Waits for partitions to become free. `fetch_positions` reads their committed positions.
    /// Partitions that this member `holds` itself are skipped. Cancel-safe.
    pub(super) async fn freed(
        &mut self,
        holds: impl Fn(i32) -> bool,
        fetch_positions: impl Fn(Vec<i32>) -> Lookup,
    ) -> Vec<StartPosition> {
        if self.lookup.is_none() {
            let partitions: Vec<_> =
                self.awaited.keys().copied().filter(|it| !holds(*it)).collect();
            if partitions.is_empty() {
                return std::future::pending().await;
            }
            if let Some(last_lookup) = self.last_lookup {
                tokio::time::sleep_until(last_lookup + POLL_INTERVAL).await;
            }
            self.lookup = Some(fetch_positions(partitions));
        }
        // The client logs any error, and the next lookup retries.
        let mut starts =
            finished(&mut self.lookup).await.ok().and_then(Result::ok).unwrap_or_default();
        let now = *self.last_lookup.insert(Instant::now());
        starts.retain(|start| {
            let is_free = |marker: &mut HoldMarker| marker.is_over(start.hold, now);
            self.awaited.get_mut(&start.partition).is_some_and(is_free)
                && self.awaited.remove(&start.partition).is_some()
        });
        starts
    }
}

impl HoldMarker {
    fn is_over(&mut self, hold: u32, now: Instant) -> bool {
        let step = (now - std::mem::replace(&mut self.seen, now)).min(LONGEST_STEP);
        let is_same = std::mem::replace(&mut self.hold, hold) == hold;
        self.unchanged_for = if is_same { self.unchanged_for + step } else { Duration::ZERO };
        hold == 0 || self.unchanged_for >= HOLD_TIMEOUT
    }
}
