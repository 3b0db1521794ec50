//! A consumer's part in its group: which partitions it has, and where it starts in them.

use std::{
    collections::HashMap,
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig, ClientContext, Offset, TopicPartitionList,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, CommitMode, Consumer as _, ConsumerContext},
    error::{KafkaError, KafkaResult},
    types::RDKafkaRespErr,
};
use tokio::sync::Notify;
use weir_crds::resources::StartFrom;

use super::client::{Detached, Watch, unusable};
use crate::{
    broker::{
        CONFIRM_TIMEOUT,
        offsets::{Checkpoint, VolatileGroup},
    },
    error::{Error, ErrorKind, Result},
};

/// A consumer of one topic. The methods that say so block, and the rest wait only for
/// librdkafka's own thread.
pub(super) struct Member {
    pub(super) client: Detached<BaseConsumer<Context>>,
    pub(super) topic: String,
    wake: Arc<Notify>,
}

/// A partition, where to start in it, and whether that is stored already.
pub(super) type Start = (i32, Checkpoint, bool);

/// What the group asks of a member. It waits until it is answered.
#[derive(Clone)]
pub(super) enum Rebalance {
    Assign(Vec<i32>),
    Revoke(Vec<i32>),
}

pub(super) struct Context {
    pub(super) watch: Watch,
    /// Counts what polls served besides messages, for a poll that did so looks like an empty one.
    served: AtomicU64,
    rebalances: Mutex<Rebalances>,
}

#[derive(Default)]
struct Rebalances {
    unanswered: Option<Rebalance>,
    /// Nobody is left to answer, so the callback does.
    leaving: bool,
}

impl Member {
    /// Makes the client, which blocks. It joins no group yet.
    pub(super) fn new(mut config: ClientConfig, group: &str, topic: String) -> Result<Self> {
        config
            .set("group.id", group)
            .set("enable.auto.commit", "false")
            .set("enable.auto.offset.store", "false")
            .set("partition.assignment.strategy", "cooperative-sticky")
            .set("session.timeout.ms", "10000")
            .set("heartbeat.interval.ms", "1000")
            // New partitions hold messages that nobody reads until they are noticed.
            .set("topic.metadata.refresh.interval.ms", "10000")
            .set("queued.min.messages", "5000")
            .set("queued.max.messages.kbytes", "2048")
            .set("fetch.max.bytes", "2097152")
            .set("fetch.queue.backoff.ms", "5")
            .set("fetch.wait.max.ms", "100");
        let (watch, rebalances) = (Watch::new(&config), Mutex::default());
        let context = Context { watch, served: 0.into(), rebalances };
        let mut client: BaseConsumer<_> = config.create_with_context(context).map_err(unusable)?;
        let wake = Arc::new(Notify::new());
        let waker = Arc::clone(&wake);
        client.set_nonempty_callback(move || waker.notify_one());
        Ok(Self { client: Detached::new(client), topic, wake })
    }

    pub(super) fn context(&self) -> &Context {
        self.client.context()
    }

    /// Ends when there may be something to poll.
    pub(super) async fn woken(&self) {
        self.wake.notified().await;
    }

    /// The next message or error that is waiting.
    pub(super) fn poll(&self) -> Option<KafkaResult<rdkafka::message::BorrowedMessage<'_>>> {
        let served = || self.context().served.load(Ordering::Relaxed);
        loop {
            let before = served();
            let polled = self.client.poll(std::time::Duration::ZERO);
            if polled.is_some() || served() == before {
                return polled;
            }
        }
    }

    pub(super) fn unanswered(&self) -> Option<Rebalance> {
        self.context().rebalances.lock().unanswered.clone()
    }

    pub(super) fn list(&self, at: impl IntoIterator<Item = (i32, Offset)>) -> TopicPartitionList {
        let mut list = TopicPartitionList::new();
        for (partition, offset) in at {
            // Only a negative offset is refused, and the entry then has none.
            let _ = list.add_partition(&self.topic, partition).set_offset(offset);
        }
        list
    }

    pub(super) fn partitions(&self, partitions: &[i32]) -> TopicPartitionList {
        self.list(partitions.iter().map(|partition| (*partition, Offset::Invalid)))
    }

    /// Answers the open rebalance. `list` holds its partitions.
    pub(super) fn answer(&self, list: &TopicPartitionList) -> Result<()> {
        let unanswered = self.context().rebalances.lock().unanswered.take();
        match unanswered {
            Some(Rebalance::Assign(_)) => self.client.incremental_assign(list),
            Some(Rebalance::Revoke(_)) => self.client.incremental_unassign(list),
            None => Ok(()),
        }
        .map_err(|error| failed("rebalancing", &error))
    }

    /// From now on rebalances answer themselves, as closing the client needs.
    pub(super) fn leave(&self) {
        self.context().rebalances.lock().leaving = true;
        if let Some(Rebalance::Assign(partitions) | Rebalance::Revoke(partitions)) =
            self.unanswered()
        {
            let _ = self.answer(&self.partitions(&partitions));
        }
    }

    /// Where to start in each of `partitions`. It blocks.
    pub(super) fn starts(
        &self,
        partitions: &[i32],
        start_from: StartFrom,
        volatile: Option<&VolatileGroup>,
    ) -> Result<Vec<Start>> {
        let mut stored = match volatile {
            Some(volatile) => volatile.lock().clone(),
            None => self.committed(partitions)?,
        };
        // A group with a position in the first partition is older than any that it has none in.
        let is_new = volatile.is_some() || !stored.contains_key(&0);
        let start = |&partition: &i32| {
            if let Some(checkpoint) = stored.remove(&partition) {
                return Ok((partition, checkpoint, true));
            }
            let (oldest, end) = self.watermarks(partition)?;
            let offset = if start_from == StartFrom::Latest && is_new { end } else { oldest };
            Ok((partition, Checkpoint::at(offset), false))
        };
        partitions.iter().map(start).collect()
    }

    /// The oldest offset of `partition`, and the one after its newest. It blocks.
    pub(super) fn watermarks(&self, partition: i32) -> Result<(i64, i64)> {
        let asked = self.client.fetch_watermarks(&self.topic, partition, CONFIRM_TIMEOUT);
        asked.map_err(|error| failed("finding the topic's ends", &error))
    }

    fn committed(&self, partitions: &[i32]) -> Result<HashMap<i32, Checkpoint>> {
        let mut wanted = self.partitions(partitions);
        if !partitions.contains(&0) {
            wanted.add_partition(&self.topic, 0);
        }
        let failed = |error| failed("reading the group's position", &error);
        let found = self.client.committed_offsets(wanted, CONFIRM_TIMEOUT).map_err(failed)?;
        let mut checkpoints = HashMap::new();
        for entry in found.elements() {
            entry.error().map_err(failed)?;
            if let Offset::Offset(offset) = entry.offset() {
                // rdkafka panics on another client's note that is not UTF-8.
                let note = std::panic::catch_unwind(AssertUnwindSafe(|| entry.metadata().into()));
                let note = note.unwrap_or_default();
                checkpoints.insert(entry.partition(), Checkpoint { offset, note });
            }
        }
        Ok(checkpoints)
    }

    /// Stores the group's position. It blocks.
    pub(super) fn commit(&self, checkpoints: &[(i32, Checkpoint)]) -> Result<()> {
        let failed = |error| failed("storing the group's position", &error);
        let mut list = TopicPartitionList::new();
        for (partition, Checkpoint { offset, note }) in checkpoints {
            let mut entry = list.add_partition(&self.topic, *partition);
            entry.set_offset(Offset::Offset(*offset)).map_err(failed)?;
            if !note.is_empty() {
                entry.set_metadata(note);
            }
        }
        self.client.commit(&list, CommitMode::Sync).map_err(failed)
    }
}

pub(super) fn failed(step: &str, error: &KafkaError) -> Error {
    ErrorKind::Unavailable.because(format!("{step} on Kafka failed ({error}); retry"))
}

impl ClientContext for Context {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.served.fetch_add(1, Ordering::Relaxed);
        self.watch.log(level, facility, message);
    }

    fn stats_raw(&self, json: &[u8]) {
        self.served.fetch_add(1, Ordering::Relaxed);
        self.watch.stats_raw(json);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.served.fetch_add(1, Ordering::Relaxed);
        if error.rdkafka_error_code() != Some(rdkafka::error::RDKafkaErrorCode::PartitionEOF) {
            self.watch.error(error, reason);
        }
    }
}

impl ConsumerContext for Context {
    fn rebalance(
        &self,
        client: &BaseConsumer<Self>,
        code: RDKafkaRespErr,
        list: &mut TopicPartitionList,
    ) {
        self.served.fetch_add(1, Ordering::Relaxed);
        let assign = code == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS;
        let mut rebalances = self.rebalances.lock();
        if rebalances.leaving {
            let _ = if assign {
                client.incremental_assign(list)
            } else {
                client.incremental_unassign(list)
            };
            return;
        }
        let partitions = list.elements().into_iter().map(|entry| entry.partition()).collect();
        let rebalance = if assign { Rebalance::Assign } else { Rebalance::Revoke };
        rebalances.unanswered = Some(rebalance(partitions));
    }

    fn commit_callback(&self, _: KafkaResult<()>, _: &TopicPartitionList) {
        self.served.fetch_add(1, Ordering::Relaxed);
    }
}
