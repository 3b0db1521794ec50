//! Decodes and filters a session's messages, and looks up their schemas without holding it up.
//!
//! Messages keep their order while a lookup is quick. Once one is slow or has failed, messages
//! whose schemas are cached overtake those that wait for the registry.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use tokio::time::Instant;

use super::ReplayedRanges;
use crate::{
    delivery::{
        consumer_config::ConsumerConfig,
        dispatch::{Dispatcher, RecordAction},
    },
    runtime::{
        error::{Error, Result},
        message::Record,
        task::finished,
    },
};

/// How many messages are decoded or filtered before other tasks get the thread.
const SLICE: usize = 128;
/// How long a lookup holds up the messages behind it, and the pause after one has failed.
const LOOKUP_WAIT: Duration = Duration::from_secs(1);

/// A record as the dispatcher has it, and what preparing a copy of it gave.
pub(super) type Lookup = (Arc<Record>, Result<(Record, RecordAction)>);

#[derive(Default)]
pub(super) struct Decoder {
    lookup: Option<BoxFuture<'static, Lookup>>,
    /// When the running lookup becomes slow, or the pause after a failed one ends.
    timer: Option<Instant>,
    error: Option<Error>,
    is_blocked: bool,
}

impl Decoder {
    /// Whether messages wait for a registry that is slow or unreachable.
    pub(super) fn is_blocked(&self) -> bool {
        self.is_blocked
    }

    /// Why messages cannot be decoded, while any wait for that.
    pub(super) fn error(&self) -> Option<&Error> {
        self.error.as_ref().filter(|_| self.is_blocked)
    }

    pub(super) fn next_timer(&self) -> Option<Instant> {
        self.timer
    }

    /// Prepares some messages, and returns whether more could be prepared at once.
    pub(super) fn advance(
        &mut self,
        dispatcher: &mut Dispatcher,
        config: &Arc<ConsumerConfig>,
        replayed: &ReplayedRanges,
        now: Instant,
    ) -> bool {
        self.timer.take_if(|at| *at <= now);
        let may_pass = self.error.is_some() || (self.lookup.is_some() && self.timer.is_none());
        let mut budget = if config.is_plain() { usize::MAX } else { SLICE };
        let mut blocked = 0;
        while let Some(record) = dispatcher.unprepared(blocked).filter(|_| budget > 0) {
            if replayed.covers(&record.place) {
                dispatcher.prepare(blocked, |_| Some(RecordAction::Skip));
            } else if config.has_schemas_of(record) {
                budget -= 1;
                dispatcher.prepare(blocked, |record| {
                    Some(counted(config, config.prepare(record).now_or_never()?.ok()?))
                });
            } else {
                blocked += 1;
                if !may_pass {
                    break;
                }
            }
        }
        self.is_blocked = may_pass && blocked > 0;
        // At random, so that one schema which the registry cannot give does not block the others.
        if blocked > 0
            && self.lookup.is_none()
            && self.timer.is_none()
            && let Some(original) = dispatcher.unprepared(fastrand::usize(..blocked))
        {
            let (original, config) = (Arc::clone(original), Arc::clone(config));
            let lookup = async move {
                let mut record = Record::clone(&original);
                record.show_as_stored();
                let action = config.prepare(&mut record).await;
                (original, action.map(|action| (record, action)))
            };
            (self.lookup, self.timer) = (Some(lookup.boxed()), Some(now + LOOKUP_WAIT));
        }
        budget == 0
    }

    /// Waits for the running lookup. Cancel-safe.
    pub(super) async fn looked_up(&mut self) -> Lookup {
        finished(&mut self.lookup).await
    }

    pub(super) fn apply(
        &mut self,
        (original, result): Lookup,
        dispatcher: &mut Dispatcher,
        config: &ConsumerConfig,
    ) {
        let (prepared, action) = match result {
            Ok(prepared) => prepared,
            Err(error) => {
                let topic = &config.spec.source.topic;
                tracing::warn!(%topic, "messages whose schema is not cached wait: {error}");
                (self.error, self.timer) = (Some(error), Some(Instant::now() + LOOKUP_WAIT));
                return;
            }
        };
        (self.error, self.timer) = (None, None);
        // A schema that was found is cached now, so its messages go in their order.
        if config.has_schemas_of(&original) {
            return;
        }
        let mut waiting = (0..).map_while(|index| dispatcher.unprepared(index));
        if let Some(index) = waiting.position(|record| Arc::ptr_eq(record, &original)) {
            dispatcher.prepare(index, |record| {
                *record = prepared;
                Some(counted(config, action))
            });
        }
    }
}

fn counted(config: &ConsumerConfig, action: RecordAction) -> RecordAction {
    if matches!(action, RecordAction::Skip) {
        config.meter.filtered.inc();
    }
    action
}
