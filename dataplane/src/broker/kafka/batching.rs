//! Keeps Kafka's refusal of a batch from harming the messages that only travelled in it.
//!
//! librdkafka packs the messages of all requests into batches of up to 1 MB, and Kafka takes or
//! refuses each batch whole. A refused batch is not stored, so its messages are sent again in smaller
//! ones, and at last alone. A topic where that has helped gets the smaller ones from then on.
//!
//! Sending again keeps a request's order unless its later messages have been stored already. So a
//! request that is larger than any which the topic has taken is first sent by itself, as one batch for
//! each partition.

use std::{collections::HashSet, sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use rdkafka::ClientConfig;
use tokio::time::Instant;

use super::{
    pacing::{PacedProducers, PacedSink},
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
/// The default of Kafka's Java producer, which topics are therefore set up to take.
const SMALL_BATCH_BYTES: usize = 16_384;
/// More than a message takes in a batch beside its own bytes.
const MESSAGE_OVERHEAD: usize = 64;
/// A request up to this size needs no trial.
const UNTRIED_BYTES: usize = 1024;
/// A trial sends so much at a time, which is queued well within its producer's linger.
const TRIAL_BYTES: usize = 900_000;
const TRIAL_MESSAGES: usize = 2000;
const TRIAL_LINGER: Duration = Duration::from_millis(25);
/// How long a refusal is remembered. The topic's settings may change.
const MEMORY: Duration = Duration::from_mins(10);

/// The producers that all of a Subscription's topics share. None connects until it is used.
pub(super) struct Producers {
    paced: PacedProducers,
    trial: Arc<SharedProducer>,
    small: Arc<SharedProducer>,
    single: Arc<SharedProducer>,
}

impl Producers {
    pub(super) fn new(config: &ClientConfig) -> Self {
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
        let (trying, learnt) = Default::default();
        BatchingSink { paced: self.paced.sink(topic), trial, small, single, trying, learnt }
    }
}

/// How many messages may share a batch.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Packing {
    #[default]
    Full,
    Small,
    Single,
}

/// What a topic has shown of its settings, which a sidecar has no right to read.
#[derive(Default)]
struct Learnt {
    packing: Packing,
    /// The largest request that it has taken in full batches.
    taken_bytes: usize,
    takes_keyless: Option<bool>,
    refused_at: Option<Instant>,
}

struct BatchingSink {
    paced: PacedSink,
    trial: TopicSink,
    small: TopicSink,
    single: TopicSink,
    /// One trial runs at a time, so that nothing else is in its batches.
    trying: tokio::sync::Mutex<()>,
    learnt: Mutex<Learnt>,
}

fn bytes_of(message: &Message) -> usize {
    message.size() + MESSAGE_OVERHEAD
}

#[async_trait]
impl Sink for BatchingSink {
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        let mut packing = self.packing_for(messages);
        if packing.is_none() {
            let _alone = self.trying.lock().await;
            packing = self.packing_for(messages);
            if packing.is_none() {
                return self.try_out(messages).await;
            }
        }
        let packing = packing.unwrap_or_default();
        let outcomes = self.send(messages, packing).await?;
        Ok(self.resend_refused(messages, outcomes, packing).await)
    }
}

impl BatchingSink {
    /// It gives none for a request that needs a trial.
    fn packing_for(&self, messages: &[Message]) -> Option<Packing> {
        let keyless = messages.iter().filter(|message| message.key.is_none()).count();
        let mut learnt = self.learnt.lock();
        if learnt.refused_at.is_some_and(|at| at.elapsed() >= MEMORY) {
            *learnt = Learnt::default();
        }
        if keyless > 0 && learnt.takes_keyless == Some(false) {
            return Some(Packing::Single);
        }
        if messages.len() < 2 || learnt.packing != Packing::Full {
            return Some(learnt.packing);
        }
        let bytes = messages.iter().map(bytes_of).sum::<usize>().min(FULL_BATCH_BYTES);
        let is_mixed = (1..messages.len()).contains(&keyless);
        let is_known = bytes <= learnt.taken_bytes.max(UNTRIED_BYTES)
            && (!is_mixed || learnt.takes_keyless.is_some());
        is_known.then_some(Packing::Full)
    }

    async fn send(&self, messages: &[Message], packing: Packing) -> Result<Vec<Outcome>> {
        match packing {
            Packing::Full => self.paced.publish(messages).await,
            Packing::Small => self.small.connect_and_publish(messages).await,
            Packing::Single => self.single.connect_and_publish(messages).await,
        }
    }

    async fn try_out(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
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
            results.extend(self.resend_refused(part, outcomes, Packing::Full).await);
            // What follows a failure that may pass is held back, so that a retry keeps the order.
            let is_lasting = |kind| matches!(kind, ErrorKind::TooLarge | ErrorKind::BadInput);
            if results.iter().any(|result| result.as_ref().is_err_and(|it| !is_lasting(it.kind))) {
                results.resize(
                    messages.len(),
                    Err(not_stored("an earlier one of the request failed")),
                );
            }
        }
        let taken = messages.iter().zip(&results).filter(|(_, result)| result.is_ok());
        let mut learnt = self.learnt.lock();
        learnt.taken_bytes = learnt.taken_bytes.max(taken.map(|(it, _)| bytes_of(it)).sum());
        Ok(results)
    }

    /// Sends again what may have been refused for the sake of others in its batch.
    async fn resend_refused(
        &self,
        messages: &[Message],
        mut outcomes: Vec<Outcome>,
        mut packing: Packing,
    ) -> Vec<Result<Place>> {
        while packing != Packing::Single && outcomes.iter().any(Result::is_err) {
            let again = pick_innocent(messages, &mut outcomes, packing);
            if again.is_empty() {
                break;
            }
            let is_size =
                |index: &usize| outcomes[*index].as_ref().is_err_and(|it| it.cause == Cause::Size);
            let is_about_size = again.iter().all(is_size);
            packing = if packing == Packing::Full && is_about_size {
                Packing::Small
            } else {
                Packing::Single
            };
            let copies: Vec<_> = again.iter().map(|index| messages[*index].clone()).collect();
            let resent = self.send(&copies, packing).await;
            let resent = resent.unwrap_or_else(|error| vec![Err(error.into()); copies.len()]);
            if is_about_size && resent.iter().any(Result::is_ok) {
                let mut learnt = self.learnt.lock();
                (learnt.packing, learnt.refused_at) =
                    (learnt.packing.max(packing), Some(Instant::now()));
            }
            for (index, outcome) in again.into_iter().zip(resent) {
                outcomes[index] = outcome;
            }
        }
        self.learn_of_keys(messages, &outcomes);
        outcomes.into_iter().map(|outcome| outcome.map_err(|failure| failure.error)).collect()
    }

    fn learn_of_keys(&self, messages: &[Message], outcomes: &[Outcome]) {
        match messages.iter().zip(outcomes).find(|(message, _)| message.key.is_none()) {
            Some((_, Ok(_))) => self.learnt.lock().takes_keyless = Some(true),
            Some((_, Err(Failure { cause: Cause::Invalid, .. }))) => {
                let mut learnt = self.learnt.lock();
                (learnt.takes_keyless, learnt.refused_at) = (Some(false), Some(Instant::now()));
            }
            _ => {}
        }
    }
}

/// The indexes of the refused messages that may be fine, and that no later one has overtaken.
fn pick_innocent(messages: &[Message], outcomes: &mut [Outcome], packing: Packing) -> Vec<usize> {
    let batch_bytes = if packing == Packing::Full { FULL_BATCH_BYTES } else { SMALL_BATCH_BYTES };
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
            Cause::Invalid => message.key.is_some(),
            Cause::Neighbour => true,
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
