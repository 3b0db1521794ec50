//! The Solace [`Sink`]: publishes persistent or direct messages to a topic.

use std::sync::Arc;

use async_trait::async_trait;
use fe2o3_amqp::{
    Sender,
    link::{SendError, delivery::DeliveryFut},
    types::{
        definitions::SenderSettleMode,
        messaging::{Outcome, Target},
    },
};
use futures::FutureExt;
use tokio::{
    sync::{Mutex, Semaphore},
    time::timeout,
};
use weir_crds::{config::sidecar::Destination, resources::DeliveryMode};

use super::{
    Solace,
    codec::{self, Outgoing, TOPIC_PREFIX},
    connection::Connection,
};
use crate::{
    broker::{Broker as _, CONFIRM_TIMEOUT, Sink, queue::too_large, unconfirmed},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{Message, Place, Via},
    },
};

/// How many direct messages may wait for the link.
const DIRECT_BUFFER: usize = 10;

type Pending = DeliveryFut<Result<Outcome, SendError>>;

pub(super) struct TopicSink {
    solace: Arc<Solace>,
    to: Destination,
    /// A link to the topic, and one with no address for the topics beneath it. Each is `None` until
    /// it is needed, and after a write has failed.
    links: [Arc<Mutex<Option<Link>>>; 2],
    /// For retained messages, which only MQTT has.
    retaining: Option<Box<dyn Sink>>,
    /// The free places in the buffer, if publishing is direct.
    buffer: Option<Semaphore>,
}

struct Link {
    sender: Sender,
    connection: Arc<Connection>,
}

impl TopicSink {
    pub(super) fn new(solace: Arc<Solace>, to: &Destination) -> Self {
        let is_direct = to.settings.solace.delivery_mode == DeliveryMode::Direct;
        let buffer = is_direct.then(|| Semaphore::new(DIRECT_BUFFER));
        let retaining = solace.mqtt.clone().map(|mqtt| mqtt.sink(to));
        Self { solace, to: to.clone(), links: Default::default(), retaining, buffer }
    }

    /// The `cached` link if it is still attached, or else a new one.
    async fn usable(&self, cached: Option<Link>, is_anonymous: bool) -> Result<Link> {
        if let Some(mut link) = cached
            && link.connection.is_open()
            && link.sender.on_detach().now_or_never().is_none()
        {
            return Ok(link);
        }
        let Solace { publishing, .. } = &*self.solace;
        let connection = publishing.get(|open| open.is_open(), self.solace.connect()).await?;
        let address = (!is_anonymous).then(|| format!("{TOPIC_PREFIX}{}", self.to.name));
        let target = Target { address, ..Target::default() };
        let mode = match self.buffer {
            Some(_) => SenderSettleMode::Settled,
            None => SenderSettleMode::Unsettled,
        };
        Ok(Link { sender: connection.sender(target, mode).await?, connection })
    }

    /// Hands one message to the link, once the broker has given credit for it.
    async fn send(&self, message: Outgoing, is_anonymous: bool) -> Result<Pending> {
        let _permit = self.buffer.as_ref().map(Semaphore::try_acquire).transpose().map_err(|_| {
            ErrorKind::SlowDown.because(format!(
                "{DIRECT_BUFFER} direct messages are waiting for Solace already; slow down, and retry"
            ))
        })?;
        let mut slot = Arc::clone(&self.links[usize::from(is_anonymous)]).lock_owned().await;
        let mut link = self.usable(slot.take(), is_anonymous).await?;
        // Runs in a task, since a cancelled write corrupts the link for all pending messages.
        let writing = tokio::spawn(timeout(CONFIRM_TIMEOUT, async move {
            let sent = link.sender.send_batchable(message).await;
            if matches!(sent, Ok(_) | Err(SendError::MessageSizeExceeded(_))) {
                *slot = Some(link);
            }
            sent
        }));
        writing.await?.map_err(unconfirmed)?.map_err(|error| explain(&error))
    }

    fn check_size(&self, message: &Message) -> Result<()> {
        match self.to.settings.solace.max_message_size {
            Some(limit) if message.size() > limit.unsigned_abs() as usize => {
                Err(too_large(limit, "the Topic's spec.solace.maxMessageSize"))
            }
            _ => Ok(()),
        }
    }

    async fn publish_over_amqp(&self, messages: &[Message]) -> Vec<Result<Place>> {
        let is_anonymous = messages.iter().any(|message| message.address().broker_topic.is_some());
        let (mut sent, mut refusal) = (Vec::with_capacity(messages.len()), None);
        for message in messages {
            let sending = async {
                self.check_size(message)?;
                let topic = message.address().broker_topic.as_ref().unwrap_or(&self.to.name);
                let (id, encoded) = codec::encode(message, topic, self.buffer.is_none());
                let place = Place::Queue { id, via: Via::BrokerTopic(topic.clone()) };
                Ok::<_, Error>((place, self.send(encoded, is_anonymous).await?))
            };
            match sending.await {
                Ok(pending) => sent.push(Ok(pending)),
                Err(error) if error.kind == ErrorKind::TooLarge => sent.push(Err(error)),
                // The rest is not sent either, so that a retry keeps the order.
                Err(error) => {
                    refusal = Some(error);
                    break;
                }
            }
        }
        let mut results = Vec::with_capacity(messages.len());
        for sent in sent {
            let confirming = async {
                let (place, pending) = sent?;
                check_outcome(pending.await).map(|()| place)
            };
            results.push(confirming.await);
        }
        if let Some(refusal) = refusal {
            results.resize(messages.len(), Err(refusal));
        }
        results
    }
}

#[async_trait]
impl Sink for TopicSink {
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        let is_retained = |message: &Message| message.address().retain;
        if self.retaining.is_none() && messages.iter().any(is_retained) {
            let cause = "on Solace a retained message goes over MQTT; set spec.solace.mqttUrl on the Broker";
            return Err(ErrorKind::BadInput.because(cause));
        }
        let mut results: Vec<Result<Place>> = Vec::with_capacity(messages.len());
        for run in messages.chunk_by(|a, b| is_retained(a) == is_retained(b)) {
            // After a transient failure the rest is not sent, so that a retry keeps the order.
            if let Some(Err(error)) = results
                .last()
                .filter(|it| it.as_ref().is_err_and(|e| e.kind != ErrorKind::TooLarge))
            {
                results.resize(messages.len(), Err(error.clone()));
                break;
            }
            results.extend(match self.retaining.as_ref().filter(|_| run.iter().any(is_retained)) {
                Some(mqtt) => mqtt.publish(run).await.unwrap_or_else(|e| vec![Err(e); run.len()]),
                None => self.publish_over_amqp(run).await,
            });
        }
        Ok(results)
    }
}

pub(super) fn check_outcome(answer: Result<Outcome, SendError>) -> Result<()> {
    let cause = match answer.map_err(|error| explain(&error))? {
        Outcome::Accepted(_) => return Ok(()),
        Outcome::Rejected(rejected) => rejected.error.map(|error| error.to_string()),
        _ => None,
    };
    Err(ErrorKind::Unavailable.because(format!(
        "Solace refused the message ({}); check its queues' quotas and the user's rights",
        cause.as_deref().unwrap_or("with no reason")
    )))
}

fn explain(error: &SendError) -> Error {
    match error {
        SendError::MessageSizeExceeded(cause) => ErrorKind::TooLarge
            .because(format!("the message is too large for Solace: {cause}; send less")),
        other => unconfirmed(other),
    }
}
