//! A consumer's position in a log, for clients that keep their own with cursors.

use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use super::Consumer;
use crate::{
    broker::{CONFIRM_TIMEOUT, Cursor},
    delivery::{broker_timeout, session::ReplayedRanges},
    runtime::error::Result,
};

/// Limits concurrent lookups, since each may need its own client and thread.
static POSITION_LOOKUPS: Semaphore = Semaphore::const_new(16);

impl Consumer {
    /// Whether its messages have offsets, and can be replayed.
    pub(crate) fn keeps_log(&self) -> bool {
        self.config().broker.keeps_log()
    }

    /// The topic's name on the broker.
    pub(crate) fn name_on_broker(&self) -> String {
        self.config().spec.source.name.clone()
    }

    /// The name of the group or queue that holds its position.
    pub(crate) fn group(&self) -> String {
        self.config().spec.group.clone()
    }

    /// In every partition, the offset below which all is consumed. It is empty without a log.
    pub(crate) async fn position(&self) -> Result<Cursor> {
        loop {
            let config = self.granted_config()?;
            let asking = async {
                let _permit = POSITION_LOOKUPS.acquire().await;
                config.broker.position(&config.spec).await
            };
            let asked = timeout(CONFIRM_TIMEOUT, asking).await;
            let position = asked.unwrap_or_else(|_| Err(broker_timeout()));
            if position.is_ok() || !self.await_provisioning().await {
                return position;
            }
        }
    }

    /// Marks the messages that a replay has sent between two cursors as consumed. This happens in
    /// the background, and only in this replica's partitions. The rest may be redelivered.
    pub(crate) async fn mark_replayed(&self, from: &Cursor, to: &Cursor) {
        let range = |(partition, end)| Some((partition, from.offset(partition)?..end));
        let ranges = to.iter().filter_map(range).filter(|(_, range)| !range.is_empty());
        let replayed = ReplayedRanges(ranges.collect());
        if !replayed.0.is_empty()
            && let Ok(Some((session, _))) = self.session(&mut Instant::now())
        {
            session.mark_replayed(replayed).await;
        }
    }
}
