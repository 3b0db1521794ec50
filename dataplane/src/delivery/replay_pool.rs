//! Keeps replays open for the next poll, since connecting costs more than most polls do.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::consumer_config::ConsumerConfig;
use crate::broker::Replay;

const MAX_POOLED: usize = 16;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Idle replays, by the configuration that opened them.
#[derive(Clone, Default)]
pub(super) struct ReplayPool(Arc<Mutex<Vec<Pooled>>>);

struct Pooled {
    config: Arc<ConsumerConfig>,
    reader: Box<dyn Replay>,
    expiry: AbortOnDropHandle<()>,
}

impl ReplayPool {
    pub(super) fn take(&self, config: &Arc<ConsumerConfig>) -> Option<Box<dyn Replay>> {
        let mut replay_pool = self.0.lock();
        let at = replay_pool.iter().rposition(|pooled| Arc::ptr_eq(&pooled.config, config))?;
        Some(replay_pool.remove(at).reader)
    }

    pub(super) fn put(&self, config: Arc<ConsumerConfig>, reader: Box<dyn Replay>) {
        let all = Arc::downgrade(&self.0);
        let expiry = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::time::sleep(IDLE_TIMEOUT).await;
            if let Some(all) = all.upgrade() {
                all.lock().retain(|pooled| pooled.expiry.abort_handle().id() != tokio::task::id());
            }
        }));
        let mut replay_pool = self.0.lock();
        if replay_pool.len() >= MAX_POOLED {
            replay_pool.remove(0);
        }
        replay_pool.push(Pooled { config, reader, expiry });
    }
}
