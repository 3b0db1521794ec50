//! Wraps librdkafka's consumer: polling, pausing, seeking, commits and rebalance callbacks.

use std::{
    collections::HashMap,
    ffi::CString,
    ops::Range,
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rdkafka::{
    ClientContext, Offset, TopicPartitionList,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, CommitMode, Consumer as _, ConsumerContext},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
    types::RDKafkaRespErr,
};
use tokio::sync::{Notify, Semaphore, SemaphorePermit};

use super::{
    Authenticated, ClientSettings, background_drop::BackgroundDrop, config::creation_error,
    group_protocol::is_eager, health::HealthMonitor, native,
};
use crate::{
    broker::{CONFIRM_TIMEOUT, offsets::Checkpoint},
    runtime::error::{Error, ErrorKind, Result},
};

/// How long the group waits for a member that sends no heartbeats. A spec may only raise it.
pub(super) const SESSION_TIMEOUT: Duration = Duration::from_secs(10);
/// The size of a fetch before decompression. Kafka sends a larger batch whole.
const FETCH_BYTES: &str = "262144";

/// Limits how many consumers report their connection count. That needs librdkafka's statistics,
/// which nearly double a client's memory.
static WITH_STATISTICS: Semaphore = Semaphore::const_new(16);

/// A consumer of one topic. Methods documented as blocking wait for the broker. The rest wait only
/// for librdkafka's own thread.
pub(super) struct GroupMember {
    pub(super) client: BackgroundDrop<Authenticated<BaseConsumer<Context>>>,
    pub(super) cluster: String,
    pub(super) group: String,
    pub(super) topic: String,
    native_topic: CString,
    wake: Arc<Notify>,
    _statistics: Option<SemaphorePermit<'static>>,
}

/// A rebalance step. The group waits until the member completes it.
#[derive(Clone)]
pub(super) enum Rebalance {
    Assign(Vec<i32>),
    Revoke(Vec<i32>),
}

pub(super) struct Context {
    pub(super) health: HealthMonitor,
    topic: String,
    /// A rebalance revokes and assigns all of the member's partitions, and not only those that move.
    is_eager: bool,
    /// Counts the callbacks that polls have run, since such a poll looks like an empty one.
    served: AtomicU64,
    rebalances: Mutex<Rebalances>,
}

#[derive(Default)]
struct Rebalances {
    pending_rebalance: Option<Rebalance>,
    /// The source has been dropped, so the callback completes rebalances itself.
    leaving: bool,
}

impl GroupMember {
    /// Creates the client without joining the group. Blocks the thread.
    pub(super) fn new(mut config: ClientSettings, group: &str, topic: String) -> Result<Self> {
        config
            .set("group.id", group)
            .set("enable.auto.commit", "false")
            .set("enable.auto.offset.store", "false")
            // Messages in a new partition are not read until a refresh finds it.
            .set("topic.metadata.refresh.interval.ms", "10000")
            .set("queued.min.messages", "5000")
            .set("fetch.max.bytes", FETCH_BYTES)
            // librdkafka requires this to be at most `fetch.max.bytes`. It does not limit what a
            // consumer reads.
            .set("message.max.bytes", FETCH_BYTES)
            .set("fetch.queue.backoff.ms", "5")
            .set("enable.partition.eof", "true")
            // Start offsets are always explicit, so this applies only to an offset that is out of
            // range.
            .set("auto.offset.reset", "earliest");
        config.set_default("queued.max.messages.kbytes", "2048");
        config.set_default("fetch.wait.max.ms", "100");
        let statistics = WITH_STATISTICS.try_acquire().ok();
        if statistics.is_none() {
            config.set("statistics.interval.ms", "0");
        }
        let (health, rebalances) = (HealthMonitor::new(&config), Mutex::default());
        let context = Context {
            health,
            topic: topic.clone(),
            is_eager: is_eager(&config),
            served: 0.into(),
            rebalances,
        };
        let mut client: BaseConsumer<_> =
            config.create_with_context(context).map_err(creation_error)?;
        let wake = Arc::new(Notify::new());
        let waker = Arc::clone(&wake);
        client.set_nonempty_callback(move || waker.notify_one());
        Ok(Self {
            client: BackgroundDrop::new(config.authenticate(client)),
            cluster: config.get("bootstrap.servers").unwrap_or_default().to_owned(),
            group: group.to_owned(),
            native_topic: CString::new(topic.as_str())
                .map_err(|error| creation_error(error.into()))?,
            topic,
            wake,
            _statistics: statistics,
        })
    }

    pub(super) fn context(&self) -> &Context {
        self.client.context()
    }

    /// Waits until there may be something to poll.
    pub(super) async fn wait(&self) {
        self.wake.notified().await;
    }

    /// The next message or error that is waiting.
    pub(super) fn poll(&self) -> Option<KafkaResult<rdkafka::message::BorrowedMessage<'_>>> {
        let served = || self.context().served.load(Ordering::Relaxed);
        loop {
            let before = served();
            let polled = self.client.poll(Duration::ZERO);
            if polled.is_some() || served() == before {
                return polled;
            }
        }
    }

    /// The error after which the client no longer works, if there has been one.
    pub(super) fn fatal_error(&self) -> Option<Code> {
        self.client.client().fatal_error().map(|(code, _)| code)
    }

    pub(super) fn pending_rebalance(&self) -> Option<Rebalance> {
        self.context().rebalances.lock().pending_rebalance.clone()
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

    pub(super) fn at(&self, places: &[(i32, i64)]) -> TopicPartitionList {
        self.list(places.iter().map(|(partition, offset)| (*partition, Offset::Offset(*offset))))
    }

    /// Stops fetching, and discards what was fetched. A partition stays paused if it is reassigned.
    pub(super) fn pause(&self, places: &[(i32, i64)]) -> Result<()> {
        if !places.is_empty() {
            self.client.pause(&self.at(places)).map_err(|error| failed("pausing", &error))?;
            // This makes the client drop the response to an in-flight fetch without decompressing
            // it.
            self.wake_threads(places.iter().map(|(partition, _)| *partition));
        }
        Ok(())
    }

    /// Resumes fetching at `places`, and returns the partitions where the seek succeeded. It fails
    /// for a partition that the client is still starting.
    pub(super) fn resume(&self, places: &[(i32, i64)]) -> Result<Vec<i32>> {
        if places.is_empty() {
            return Ok(Vec::new());
        }
        self.client.resume(&self.at(places)).map_err(|error| failed("resuming", &error))?;
        self.wake_threads(
            places.iter().filter(|(_, at)| *at == 0).map(|(partition, _)| *partition),
        );
        Ok(self.seek(places))
    }

    /// The client takes up to a second to notice a pause or resume, unless a seek wakes it. A seek
    /// to offset 0 does not.
    fn wake_threads(&self, partitions: impl Iterator<Item = i32>) {
        let places: Vec<_> = partitions.map(|partition| (partition, 1)).collect();
        if !places.is_empty() {
            self.seek(&places);
        }
    }

    fn seek(&self, places: &[(i32, i64)]) -> Vec<i32> {
        let Ok(list) = self.client.seek_partitions(self.at(places), CONFIRM_TIMEOUT) else {
            return Vec::new();
        };
        let placed = list.elements().into_iter().filter(|entry| entry.error().is_ok());
        placed.map(|entry| entry.partition()).collect()
    }

    /// The offsets that `partition` held at the last fetch. An end that is not known is negative.
    pub(super) fn last_extent(&self, partition: i32) -> Range<i64> {
        native::last_extent(self.client.client(), &self.native_topic, partition)
    }

    pub(super) fn queue_length(&self) -> usize {
        native::queue_length(self.client.client())
    }

    /// The id that distinguishes the topic from earlier ones of the same name, or 0 if Kafka has no
    /// topic ids. Blocks the thread.
    pub(super) fn topic_id(&self, timeout: Duration) -> Result<u32, Code> {
        native::topic_id(self.client.client(), &self.native_topic, timeout)
    }

    /// Completes the pending rebalance. `list` holds its partitions.
    pub(super) fn complete_rebalance(&self, list: &TopicPartitionList) -> Result<()> {
        let pending_rebalance = self.context().rebalances.lock().pending_rebalance.take();
        let Some(rebalance) = pending_rebalance else { return Ok(()) };
        let assign = matches!(rebalance, Rebalance::Assign(_));
        self.context()
            .complete(&self.client, assign, list)
            .map_err(|error| failed("rebalancing", &error))
    }

    /// Makes rebalances complete automatically from now on, which closing the client requires.
    pub(super) fn leave(&self) {
        self.context().rebalances.lock().leaving = true;
        if let Some(Rebalance::Assign(partitions) | Rebalance::Revoke(partitions)) =
            self.pending_rebalance()
        {
            let _ = self.complete_rebalance(&self.partitions(&partitions));
        }
    }

    /// The ends of `partitions`, in one request to each leader. Blocks the thread.
    pub(super) fn ends(&self, partitions: &[i32], timeout: Duration) -> HashMap<i32, i64> {
        let asked = self.list(partitions.iter().map(|partition| (*partition, Offset::End)));
        let Ok(found) = self.client.offsets_for_times(asked, timeout) else {
            return HashMap::new();
        };
        let ends = found.elements().into_iter().filter_map(|entry| match entry.offset() {
            Offset::Offset(end) if entry.error().is_ok() => Some((entry.partition(), end)),
            _ => None,
        });
        ends.collect()
    }

    /// The oldest offset of `partition`, and the one after its newest. Blocks the thread.
    pub(super) fn watermarks(&self, partition: i32) -> Result<(i64, i64)> {
        let asked = self.client.fetch_watermarks(&self.topic, partition, CONFIRM_TIMEOUT);
        asked.map_err(|error| failed("finding the topic's ends", &error))
    }

    /// The group's positions in `partitions`, and in the first partition. Blocks the thread.
    pub(super) fn committed(&self, partitions: &[i32]) -> Result<HashMap<i32, Checkpoint>> {
        let mut requested = self.partitions(partitions);
        if !partitions.contains(&0) {
            requested.add_partition(&self.topic, 0);
        }
        let failed = |error| failed("reading the group's position", &error);
        let found = self.client.committed_offsets(requested, CONFIRM_TIMEOUT).map_err(failed)?;
        let mut checkpoints = HashMap::new();
        for entry in found.elements() {
            entry.error().map_err(failed)?;
            if let Offset::Offset(offset) = entry.offset() {
                // rdkafka panics on metadata that is not UTF-8, which another client may have
                // written.
                let metadata =
                    std::panic::catch_unwind(AssertUnwindSafe(|| entry.metadata().into()));
                let metadata = metadata.unwrap_or_default();
                checkpoints.insert(entry.partition(), Checkpoint { offset, metadata });
            }
        }
        Ok(checkpoints)
    }

    /// Stores the group's position. Blocks the thread.
    pub(super) fn commit(&self, checkpoints: &[(i32, Checkpoint)]) -> KafkaResult<()> {
        let mut list = TopicPartitionList::new();
        for (partition, Checkpoint { offset, metadata }) in checkpoints {
            let mut entry = list.add_partition(&self.topic, *partition);
            entry.set_offset(Offset::Offset(*offset))?;
            if !metadata.is_empty() {
                entry.set_metadata(metadata);
            }
        }
        self.client.commit(&list, CommitMode::Sync)
    }
}

pub(super) fn failed(step: &str, error: &KafkaError) -> Error {
    ErrorKind::Unavailable.because(format!("{step} on Kafka failed ({error}); retry"))
}

impl Context {
    fn complete(
        &self,
        client: &BaseConsumer<Self>,
        assign: bool,
        list: &TopicPartitionList,
    ) -> KafkaResult<()> {
        match (assign, self.is_eager) {
            (true, true) => client.assign(list),
            (false, true) => client.unassign(),
            (true, false) => client.incremental_assign(list),
            (false, false) => client.incremental_unassign(list),
        }
    }
}

impl ClientContext for Context {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.served.fetch_add(1, Ordering::Relaxed);
        self.health.log(level, facility, message);
    }

    fn stats_raw(&self, json: &[u8]) {
        self.served.fetch_add(1, Ordering::Relaxed);
        self.health.stats_raw(json);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.served.fetch_add(1, Ordering::Relaxed);
        match error.rdkafka_error_code() {
            Some(Code::PartitionEOF) => {}
            Some(
                Code::BadCompression
                | Code::BadMessage
                | Code::NotImplemented
                | Code::InvalidMessage
                | Code::MessageSizeTooLarge
                | Code::UnsupportedCompressionType,
            ) => tracing::warn!(
                topic = self.topic,
                "a batch of messages cannot be read, and its partition waits there ({reason}); \
                 repair it on the broker, or skip it with kafka-delete-records"
            ),
            _ => self.health.error(error, reason),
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
            let _ = self.complete(client, assign, list);
            return;
        }
        let partitions = list.elements().into_iter().map(|entry| entry.partition()).collect();
        let rebalance = if assign { Rebalance::Assign } else { Rebalance::Revoke };
        rebalances.pending_rebalance = Some(rebalance(partitions));
    }

    fn commit_callback(&self, _: KafkaResult<()>, _: &TopicPartitionList) {
        self.served.fetch_add(1, Ordering::Relaxed);
    }
}
