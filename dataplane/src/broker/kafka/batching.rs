//! Retries rejected Kafka batches, so that one bad message does not fail the others in its batch.
//!
//! librdkafka puts the messages of all requests into batches of up to 1 MB, and Kafka accepts or
//! rejects each batch whole. A rejected batch is not stored, so its messages are resent in smaller
//! batches, and finally one by one. If that helps, the topic uses the smaller size for
//! [`LIMITS_TTL`].
//!
//! Resending keeps a request's order unless its later messages are already stored. So a request
//! larger than any that the topic has accepted is first sent as a *trial*: by itself, as one batch
//! per partition.

use std::{collections::HashSet, sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    ClientSettings,
    linger::{PacedProducers, PacedSink},
    sink::{Cause, Failure, Outcome, SharedProducer, TopicSink},
};
use crate::{
    broker::Sink,
    runtime::{
        error::{ErrorKind, Result},
        message::{Message, Place},
    },
};

/// librdkafka's default.
const FULL_BATCH_BYTES: usize = 1_000_000;
/// The default of Kafka's Java producer, so topics are normally configured to accept it.
const SMALL_BATCH_BYTES: usize = 16_384;
/// An upper bound on a message's overhead in a batch.
const MESSAGE_OVERHEAD: usize = 64;
/// A request up to this size needs no trial.
const UNTRIED_BYTES: usize = 1024;
/// A trial sends at most this much at a time, which can be queued well within [`TRIAL_LINGER`].
const TRIAL_BYTES: usize = 900_000;
const TRIAL_MESSAGES: usize = 2000;
const TRIAL_LINGER: Duration = Duration::from_millis(25);
/// How long a rejection is remembered, since the topic's settings may change.
const LIMITS_TTL: Duration = Duration::from_mins(10);

/// The producers that all of a Subscription's topics share. None connects until it is used.
pub(super) struct Producers {
    paced: PacedProducers,
    trial: Arc<SharedProducer>,
    small: Arc<SharedProducer>,
    single: Arc<SharedProducer>,
}

impl Producers {
    pub(super) fn new(config: &ClientSettings) -> Self {
        let limited = |setting: &str, limit: usize| {
            let mut config = config.clone();
            config.set(setting, limit.to_string());
            Arc::new(SharedProducer::new(&config, Duration::from_millis(1)))
        };
        Self {
            paced: PacedProducers::new(config),
            trial: Arc::new(SharedProducer::new(config, TRIAL_LINGER)),
            small: limited("batch.size", SMALL_BATCH_BYTES),
            single: limited("batch.num.messages", 1),
        }
    }

    pub(super) fn sink(&self, topic: &str) -> impl Sink + use<> {
        let [trial, small, single] = [&self.trial, &self.small, &self.single]
            .map(|producer| TopicSink::new(Arc::clone(producer), topic));
        let (trial_lock, limits) = Default::default();
        BatchingSink { paced: self.paced.sink(topic), trial, small, single, trial_lock, limits }
    }
}

/// How many messages may share a batch.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum BatchSize {
    #[default]
    Full,
    Small,
    Single,
}

/// A topic's limits as inferred from Kafka's responses. A sidecar may not read the topic's
/// settings.
#[derive(Default)]
struct TopicLimits {
    batch_size: BatchSize,
    /// The largest request that was accepted in full batches.
    accepted_bytes: usize,
    accepts_keyless: Option<bool>,
    refused_at: Option<Instant>,
}

struct BatchingSink {
    paced: PacedSink,
    trial: TopicSink,
    small: TopicSink,
    single: TopicSink,
    /// One trial runs at a time, so that nothing else is in its batches.
    trial_lock: tokio::sync::Mutex<()>,
    limits: Mutex<TopicLimits>,
}

fn bytes_of(message: &Message) -> usize {
    message.size() + MESSAGE_OVERHEAD
}

#[async_trait]
impl Sink for BatchingSink {
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        let mut batch_size = self.batch_size_for(messages);
        if batch_size.is_none() {
            let _alone = self.trial_lock.lock().await;
            batch_size = self.batch_size_for(messages);
            if batch_size.is_none() {
                return self.publish_trial(messages).await;
            }
        }
        let batch_size = batch_size.unwrap_or_default();
        let outcomes = self.send(messages, batch_size).await?;
        Ok(self.resend_refused(messages, outcomes, batch_size).await)
    }
}

impl BatchingSink {
    /// Returns `None` for a request that needs a trial.
    fn batch_size_for(&self, messages: &[Message]) -> Option<BatchSize> {
        let keyless = messages.iter().filter(|message| message.key.is_none()).count();
        let mut limits = self.limits.lock();
        if limits.refused_at.is_some_and(|at| at.elapsed() >= LIMITS_TTL) {
            *limits = TopicLimits::default();
        }
        if keyless > 0 && limits.accepts_keyless == Some(false) {
            return Some(BatchSize::Single);
        }
        if messages.len() < 2 || limits.batch_size != BatchSize::Full {
            return Some(limits.batch_size);
        }
        let bytes = messages.iter().map(bytes_of).sum::<usize>().min(FULL_BATCH_BYTES);
        let is_mixed = (1..messages.len()).contains(&keyless);
        let is_known = bytes <= limits.accepted_bytes.max(UNTRIED_BYTES)
            && (!is_mixed || limits.accepts_keyless.is_some());
        is_known.then_some(BatchSize::Full)
    }

    async fn send(&self, messages: &[Message], batch_size: BatchSize) -> Result<Vec<Outcome>> {
        match batch_size {
            BatchSize::Full => self.paced.publish(messages).await,
            BatchSize::Small => self.small.connect_and_publish(messages).await,
            BatchSize::Single => self.single.connect_and_publish(messages).await,
        }
    }

    async fn publish_trial(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        self.trial.connect().await?;
        let mut results: Vec<Result<Place>> = Vec::with_capacity(messages.len());
        while let rest @ [_, ..] = &messages[results.len()..] {
            let mut bytes = 0;
            let fits = |message: &&Message| {
                bytes += bytes_of(message);
                bytes <= TRIAL_BYTES
            };
            let part = &rest[..rest.iter().take(TRIAL_MESSAGES).take_while(fits).count().max(1)];
            let outcomes = match self.trial.publish(part).await {
                Ok(outcomes) => outcomes,
                Err(error) => vec![Err(error.into()); part.len()],
            };
            results.extend(self.resend_refused(part, outcomes, BatchSize::Full).await);
            // After a transient failure the rest is not sent, so that a retry keeps the order.
            let is_permanent = |kind| matches!(kind, ErrorKind::TooLarge | ErrorKind::BadInput);
            if results.iter().any(|result| result.as_ref().is_err_and(|it| !is_permanent(it.kind)))
            {
                results.resize(
                    messages.len(),
                    Err(not_stored("an earlier one of the request failed")),
                );
            }
        }
        let taken = messages.iter().zip(&results).filter(|(_, result)| result.is_ok());
        let mut limits = self.limits.lock();
        limits.accepted_bytes = limits.accepted_bytes.max(taken.map(|(it, _)| bytes_of(it)).sum());
        Ok(results)
    }

    /// Resends the messages that may have been rejected only because of others in their batch.
    async fn resend_refused(
        &self,
        messages: &[Message],
        mut outcomes: Vec<Outcome>,
        mut batch_size: BatchSize,
    ) -> Vec<Result<Place>> {
        while batch_size != BatchSize::Single && outcomes.iter().any(Result::is_err) {
            let again = pick_resendable(messages, &mut outcomes, batch_size);
            if again.is_empty() {
                break;
            }
            let is_size =
                |index: &usize| outcomes[*index].as_ref().is_err_and(|it| it.cause == Cause::Size);
            let is_about_size = again.iter().all(is_size);
            batch_size = if batch_size == BatchSize::Full && is_about_size {
                BatchSize::Small
            } else {
                BatchSize::Single
            };
            let copies: Vec<_> = again.iter().map(|index| messages[*index].clone()).collect();
            let resent = self.send(&copies, batch_size).await;
            let resent = resent.unwrap_or_else(|error| vec![Err(error.into()); copies.len()]);
            if is_about_size && resent.iter().any(Result::is_ok) {
                let mut limits = self.limits.lock();
                (limits.batch_size, limits.refused_at) =
                    (limits.batch_size.max(batch_size), Some(Instant::now()));
            }
            for (index, outcome) in again.into_iter().zip(resent) {
                outcomes[index] = outcome;
            }
        }
        self.record_keyless_result(messages, &outcomes);
        outcomes.into_iter().map(|outcome| outcome.map_err(|failure| failure.error)).collect()
    }

    fn record_keyless_result(&self, messages: &[Message], outcomes: &[Outcome]) {
        // A message with its own timestamp may have been refused for that.
        let is_keyless = |it: &Message| it.key.is_none() && it.address().create_time.is_none();
        match messages.iter().zip(outcomes).find(|(message, _)| is_keyless(message)) {
            Some((_, Ok(_))) => self.limits.lock().accepts_keyless = Some(true),
            Some((_, Err(Failure { cause: Cause::Invalid, .. }))) => {
                let mut limits = self.limits.lock();
                (limits.accepts_keyless, limits.refused_at) = (Some(false), Some(Instant::now()));
            }
            _ => {}
        }
    }
}

/// The indexes of the rejected messages that may be valid, and whose partition has stored no later
/// message.
fn pick_resendable(
    messages: &[Message],
    outcomes: &mut [Outcome],
    batch_size: BatchSize,
) -> Vec<usize> {
    let batch_bytes =
        if batch_size == BatchSize::Full { FULL_BATCH_BYTES } else { SMALL_BATCH_BYTES };
    let (mut picked, mut written) = (Vec::new(), HashSet::new());
    for (index, (message, outcome)) in messages.iter().zip(outcomes).enumerate().rev() {
        let failure = match outcome {
            Ok(place) => {
                written.extend(place.in_log().map(|(partition, _)| partition));
                continue;
            }
            Err(failure) => failure,
        };
        let may_be_fine = match failure.cause {
            Cause::Size => message.size() < batch_bytes,
            Cause::Invalid => message.key.is_some() || failure.is_about_time,
            Cause::OtherMessage => true,
            Cause::Other => false,
        };
        if may_be_fine && written.contains(&failure.partition) {
            *failure = not_stored("Kafka refused its batch, and took later messages").into();
        } else if may_be_fine {
            picked.push(index);
        }
    }
    picked.reverse();
    picked
}

fn not_stored(cause: &str) -> crate::runtime::error::Error {
    ErrorKind::Unavailable
        .because(format!("the message was not stored, since {cause}; send it again"))
}
