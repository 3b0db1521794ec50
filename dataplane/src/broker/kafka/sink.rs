//! Publishes to a Kafka topic through one producer, and classifies the failures.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI32, AtomicU64, Ordering},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use rdkafka::{
    Message as _,
    error::{KafkaError, RDKafkaErrorCode},
    producer::{FutureProducer, Producer as _},
};

use super::{
    Authenticated, ClientSettings,
    background_drop::BackgroundDrop,
    codec,
    config::creation_error,
    health::{HealthMonitor, refused},
};
use crate::{
    broker::{CONFIRM_TIMEOUT, unconfirmed},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{Message, Place},
    },
};

type Producer = BackgroundDrop<Authenticated<FutureProducer<HealthMonitor>>>;

/// The result of publishing one message.
pub(super) type Outcome = Result<Place, Failure>;

#[derive(Clone)]
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) cause: Cause,
    /// Where its batch was going, unless the cause is [`Cause::Other`].
    pub(super) partition: i32,
    /// Whether Kafka named a timestamp as the cause.
    pub(super) is_about_time: bool,
}

/// Why Kafka refused a batch. Nothing of it was stored, unless this is [`Cause::Other`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Size,
    /// A message is invalid, which may be this one.
    Invalid,
    /// Another message is invalid.
    OtherMessage,
    Other,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, cause: Cause::Other, partition: -1, is_about_time: false }
    }
}

/// A producer that is created on first use, and again after a fatal error.
pub(super) struct SharedProducer {
    config: ClientSettings,
    health: HealthMonitor,
    current: ArcSwapOption<Producer>,
    create_lock: Mutex<()>,
}

impl SharedProducer {
    pub(super) fn new(common: &ClientSettings, linger: Duration) -> Self {
        let mut config = common.clone();
        config
            .set("enable.idempotence", "true")
            .set("partitioner", "murmur2_random")
            .set("linger.ms", linger.as_millis().to_string())
            .set("message.timeout.ms", CONFIRM_TIMEOUT.as_millis().to_string())
            .set("queue.buffering.max.messages", "100000")
            .set("queue.buffering.max.kbytes", "32768");
        // Leave the limit on message size to the broker.
        config.set_default("message.max.bytes", "100000000");
        Self {
            health: HealthMonitor::new(&config),
            config,
            current: None.into(),
            create_lock: Mutex::new(()),
        }
    }

    /// Blocks until there is a producer that sees `topic`, and returns its count of partitions.
    fn verify(&self, topic: &str) -> Result<i32> {
        let create_lock = self.create_lock.lock();
        let usable = self.current.load_full().filter(|p| p.client().fatal_error().is_none());
        let producer = if let Some(producer) = usable {
            producer
        } else {
            let created =
                self.config.create_with_context(self.health.clone()).map_err(creation_error)?;
            let created = Arc::new(BackgroundDrop::new(self.config.authenticate(created)));
            self.current.store(Some(Arc::clone(&created)));
            created
        };
        drop(create_lock);
        self.health.probe(producer.client(), topic)
    }
}

/// One topic on one producer.
pub(super) struct TopicSink {
    shared: Arc<SharedProducer>,
    topic: Arc<str>,
    /// The client's error count when the topic was last verified. No probe is needed while it is
    /// unchanged.
    verified_at: AtomicU64,
    /// The count of partitions that the last probe found.
    partitions: AtomicI32,
    /// The running probe, which concurrent requests share.
    check: Mutex<Option<Check>>,
}

type Check = Shared<BoxFuture<'static, Result<(u64, i32)>>>;

impl TopicSink {
    pub(super) fn new(shared: Arc<SharedProducer>, topic: &str) -> Self {
        Self {
            shared,
            topic: topic.into(),
            verified_at: u64::MAX.into(),
            partitions: 0.into(),
            check: None.into(),
        }
    }

    /// Fails while the cluster is unreachable. A queued request would instead fail much later, with
    /// an unknown outcome.
    pub(super) async fn connect(&self) -> Result<()> {
        if self.verified_at.load(Ordering::Relaxed) == self.shared.health.error_count() {
            return Ok(());
        }
        self.probe().await
    }

    async fn probe(&self) -> Result<()> {
        let check = {
            let mut slot = self.check.lock();
            slot.take_if(|check| check.clone().now_or_never().is_some());
            slot.get_or_insert_with(|| self.start_check()).clone()
        };
        let (error_count, partitions) = check.await?;
        self.partitions.store(partitions, Ordering::Relaxed);
        self.verified_at.store(error_count, Ordering::Relaxed);
        Ok(())
    }

    /// Fails if a message has a partition or a time that Kafka cannot store.
    async fn check_addresses(&self, messages: &[Message]) -> Result<()> {
        if messages.iter().any(|message| message.address().create_time.is_some_and(|at| at <= 0)) {
            return Err(ErrorKind::BadInput
                .because("Kafka takes only times after the start of 1970; give a later one"));
        }
        let highest = messages.iter().filter_map(|message| message.address().partition).max();
        let missing = || highest.filter(|n| *n >= self.partitions.load(Ordering::Relaxed));
        if missing().is_some() {
            // The topic may have grown.
            self.probe().await?;
        }
        missing().map_or(Ok(()), |partition| {
            Err(ErrorKind::BadInput.because(format!(
                "the topic has no partition {partition}; give one below {}",
                self.partitions.load(Ordering::Relaxed)
            )))
        })
    }

    fn start_check(&self) -> Check {
        let (shared, topic) = (Arc::clone(&self.shared), Arc::clone(&self.topic));
        let check = tokio::task::spawn_blocking(move || {
            let error_count = shared.health.error_count();
            shared.verify(&topic).map(|partitions| (error_count, partitions))
        });
        async { check.await? }.boxed().shared()
    }

    fn explain(&self, error: &KafkaError) -> Error {
        use RDKafkaErrorCode as Code;
        let topic = &*self.topic;
        match error.rdkafka_error_code().unwrap_or(Code::Unknown) {
            Code::QueueFull => ErrorKind::SlowDown
                .because("too many messages are waiting for Kafka; slow down, and retry"),
            Code::MessageSizeTooLarge | Code::MessageBatchTooLarge => ErrorKind::TooLarge.because(
                "the message is larger than the topic takes; raise its max.message.bytes setting",
            ),
            Code::InvalidRecord
            | Code::InvalidMessage
            | Code::InvalidTimestamp
            | Code::InvalidDifferentRecord => ErrorKind::BadInput.because(format!(
                "Kafka refused the message ({error}); on a compacted topic, each needs a key, and a \
                 create time must be within the topic's message.timestamp limits"
            )),
            code => {
                self.shared.health.record_error();
                match code {
                    Code::UnknownTopic
                    | Code::UnknownPartition
                    | Code::TopicAuthorizationFailed
                    | Code::ClusterAuthorizationFailed => refused(topic, code),
                    _ => unconfirmed(code),
                }
            }
        }
    }

    fn failure(&self, error: &KafkaError, partition: i32) -> Failure {
        let is_other_message =
            error.rdkafka_error_code() == Some(RDKafkaErrorCode::InvalidDifferentRecord);
        let is_about_time = error.rdkafka_error_code() == Some(RDKafkaErrorCode::InvalidTimestamp);
        let error = self.explain(error);
        let cause = match error.kind {
            _ if is_other_message => Cause::OtherMessage,
            ErrorKind::TooLarge => Cause::Size,
            ErrorKind::BadInput => Cause::Invalid,
            _ => Cause::Other,
        };
        Failure { error, cause, partition, is_about_time }
    }

    pub(super) async fn connect_and_publish(&self, messages: &[Message]) -> Result<Vec<Outcome>> {
        self.connect().await?;
        self.publish(messages).await
    }

    /// As [`Sink::publish`](crate::broker::Sink::publish), once [`TopicSink::connect`] has
    /// succeeded.
    pub(super) async fn publish(&self, messages: &[Message]) -> Result<Vec<Outcome>> {
        self.check_addresses(messages).await?;
        let producer = self.shared.current.load_full();
        let producer = producer.ok_or_else(|| refused(&self.topic, RDKafkaErrorCode::State))?;

        let mut refusal = None;
        let mut sent = Vec::with_capacity(messages.len());
        for message in messages {
            match producer.send_result(codec::encode(&self.topic, message)) {
                Ok(confirmation) => sent.push(Some(confirmation)),
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::MessageSizeTooLarge), _)) => {
                    sent.push(None);
                }
                // The rest is not sent either, so that a retry keeps the order.
                Err((error, _)) => {
                    refusal = Some(self.explain(&error));
                    break;
                }
            }
        }
        let mut results = Vec::with_capacity(messages.len());
        for confirmation in sent {
            let Some(confirmation) = confirmation else {
                results.push(Err(over_request_size().into()));
                continue;
            };
            results.push(match confirmation.await {
                Ok(Ok(at)) => Ok(Place::Log { partition: at.partition, offset: at.offset }),
                Ok(Err((error, message))) => Err(self.failure(&error, message.partition())),
                Err(_) => Err(unconfirmed("the client closed").into()),
            });
        }
        if let Some(refusal) = refusal {
            results.resize(messages.len(), Err(refusal.into()));
        }
        Ok(results)
    }
}

fn over_request_size() -> Error {
    ErrorKind::TooLarge.because(
        "the message is larger than a request to this Kafka may be; see message.max.bytes in the \
         Broker's kafka.clientConfig",
    )
}
