//! A consumer's position in a log, for clients that keep their own with cursors.

use std::{collections::BTreeMap, ops::Range};

use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use super::{Consumer, Cursor, slow};
use crate::{
    broker::CONFIRM_TIMEOUT,
    runtime::{error::Result, message::Place},
};

/// Asking for a position may take a client and a thread of its own.
static ASKERS: Semaphore = Semaphore::const_new(16);

impl Consumer {
    /// Whether its messages have offsets, and can be replayed.
    pub(crate) fn keeps_log(&self) -> bool {
        self.plan().broker.keeps_log()
    }

    /// The topic's name on the broker.
    pub(crate) fn name_on_broker(&self) -> String {
        self.plan().spec.source.name.clone()
    }

    /// The name of the group or queue that holds its position.
    pub(crate) fn group(&self) -> String {
        self.plan().spec.group.clone()
    }

    /// In every partition, the offset below which all is consumed. It is empty without a log.
    pub(crate) async fn position(&self) -> Result<Cursor> {
        loop {
            let plan = self.granted_plan()?;
            let asking = async {
                let _turn = ASKERS.acquire().await;
                plan.broker.position(&plan.spec).await
            };
            let asked = timeout(CONFIRM_TIMEOUT, asking).await;
            let position = asked.unwrap_or_else(|_| Err(slow()));
            if position.is_ok() || !self.await_provisioning().await {
                return position;
            }
        }
    }

    /// Counts as consumed what a replay has sent between two cursors. That happens in the
    /// background, and only in the partitions that this replica holds; the rest may come again.
    pub(crate) async fn pass(&self, from: &Cursor, to: &Cursor) {
        let stretch = |(partition, end)| Some((partition, from.offset(partition)?..end));
        let stretches = to.iter().filter_map(stretch).filter(|(_, stretch)| !stretch.is_empty());
        let passed = Passed(stretches.collect());
        if !passed.0.is_empty()
            && let Ok(Some((session, _))) = self.session(&mut Instant::now())
        {
            session.pass(passed).await;
        }
    }
}

/// For each partition, a stretch of messages that need no delivery.
#[derive(Default)]
pub(super) struct Passed(BTreeMap<i32, Range<i64>>);

impl Passed {
    pub(super) fn covers(&self, place: &Place) -> bool {
        let covers = |(partition, offset)| self.0.get(&partition).map(|it| it.contains(&offset));
        place.in_log().and_then(covers) == Some(true)
    }

    /// Joins stretches that touch. Of two that do not, the later takes the place of the earlier.
    pub(super) fn add(&mut self, later: Self) {
        for (partition, mut new) in later.0 {
            let old = self.0.get(&partition);
            if let Some(old) = old.filter(|old| old.start <= new.end && new.start <= old.end) {
                new = old.start.min(new.start)..old.end.max(new.end);
            }
            self.0.insert(partition, new);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_lies_between_two_stretches_is_not_passed() {
        let mut passed = Passed::default();
        let mut add = |stretch| {
            passed.add(Passed([(0, stretch)].into()));
            (0..9).filter(|&offset| passed.covers(&Place::Log { partition: 0, offset })).collect()
        };
        let seen: [Vec<_>; 3] = [add(1..3), add(3..4), add(6..8)];
        assert_eq!(seen, [vec![1, 2], vec![1, 2, 3], vec![6, 7]]);
    }
}
