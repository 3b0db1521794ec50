//! Publishing: persistent, mandatory and confirmed.
//!
//! Each request has a channel to itself, because RabbitMQ answers a bad message by closing its
//! channel with all that is in flight there.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use futures::StreamExt;
use lapin::{
    Channel, Confirmation, Connection, Event,
    options::{BasicPublishOptions, ConfirmSelectOptions},
};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio_util::task::AbortOnDropHandle;
use weir_crds::sidecar::Destination;

use super::{
    RabbitMq,
    codec::{self, Encoded},
};
use crate::{
    broker::{
        Sink,
        queue::{too_large, unroutable},
        unconfirmed,
    },
    error::{Error, ErrorKind, Result},
    message::{Message, Place, Via},
};

/// How many requests publish at once. Each channel is a process on the broker.
const MAX_CHANNELS: usize = 64;

/// A connection for publishing, and its channels.
pub(super) struct Publisher {
    connection: Connection,
    idle: Mutex<Vec<Channel>>,
    turns: Semaphore,
    /// Why RabbitMQ has stopped reading, while it has.
    alarm: watch::Receiver<Option<String>>,
    _listener: AbortOnDropHandle<()>,
}

impl Publisher {
    fn new(connection: Connection) -> Arc<Self> {
        let (raise, alarm) = watch::channel(None);
        let listener = connection.events_listener().for_each(move |event| {
            match event {
                Event::ConnectionBlocked(reason) => drop(raise.send(Some(reason))),
                Event::ConnectionUnblocked => drop(raise.send(None)),
                _ => {}
            }
            std::future::ready(())
        });
        Arc::new(Self {
            connection,
            idle: Mutex::default(),
            turns: Semaphore::new(MAX_CHANNELS),
            alarm,
            _listener: AbortOnDropHandle::new(tokio::spawn(listener)),
        })
    }

    /// Ends with the reason once RabbitMQ blocks the connection.
    async fn blocked(&self) -> String {
        let mut alarm = self.alarm.clone();
        let reason = alarm.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
        match reason {
            Some(reason) => reason,
            None => std::future::pending().await,
        }
    }

    async fn channel(&self) -> lapin::Result<Channel> {
        let idle = self.idle.lock().pop().filter(|channel| channel.status().connected());
        if let Some(channel) = idle {
            return Ok(channel);
        }
        let channel = self.connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await?;
        Ok(channel)
    }
}

pub(super) struct ExchangeSink {
    pub(super) rabbit: Arc<RabbitMq>,
    pub(super) to: Destination,
}

#[async_trait]
impl Sink for ExchangeSink {
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        let connect =
            async { self.rabbit.connect(&self.rabbit.names.producer).await.map(Publisher::new) };
        let is_alive = |open: &Arc<Publisher>| open.connection.status().connected();
        let publisher = self.rabbit.publishing.get(is_alive, connect).await?;
        let frame_max = publisher.connection.configuration().frame_max() as usize;
        let encoded = messages.iter().map(|message| codec::encode(message, frame_max));
        let encoded = encoded.collect::<Result<Vec<_>>>()?;

        let borrowing = async { (publisher.turns.acquire().await, publisher.channel().await) };
        let (_turn, channel) = tokio::select! {
            biased;
            reason = publisher.blocked() => return Err(alarm(&reason, "")),
            borrowed = borrowing => borrowed,
        };
        let channel = channel.map_err(|error| {
            ErrorKind::Unavailable.because(format!("RabbitMQ opened no channel ({error}); retry"))
        })?;
        // RabbitMQ tells of an alarm only once something is published, and keeps what it was sent.
        let results = tokio::select! {
            biased;
            results = self.send(&channel, encoded) => results,
            reason = publisher.blocked() => {
                vec![Err(alarm(&reason, ", though it may yet store this one")); messages.len()]
            }
        };
        // One that saw a failure may still have answers on their way.
        if results.iter().all(Result::is_ok) {
            publisher.idle.lock().push(channel);
        }
        Ok(results)
    }
}

impl ExchangeSink {
    async fn send(&self, channel: &Channel, messages: Vec<Encoded>) -> Vec<Result<Place>> {
        let usual_key = self.to.settings.rabbitmq.routing_key.as_deref().unwrap_or_default();
        let mandatory = !self.to.settings.allow_unroutable;
        let options = BasicPublishOptions { mandatory, immediate: false };
        let mut sent = Vec::with_capacity(messages.len());
        for Encoded { id, properties, body, routing_key } in messages {
            let key = routing_key.as_deref().unwrap_or(usual_key);
            let exchange = self.to.name.as_str().into();
            let confirm = channel.basic_publish(exchange, key.into(), options, &body, properties);
            sent.push(((id, key.to_owned()), body.len(), confirm.await));
        }

        // lapin hands a returned message to whichever confirmation comes next, so go by its id.
        let (mut answers, mut returned) = (Vec::with_capacity(sent.len()), HashSet::new());
        for (id, size, confirm) in sent {
            let confirmation = async { confirm?.await }.await;
            let is_stored = confirmation.as_ref().map(Confirmation::is_ack).map_err(Clone::clone);
            let message = confirmation.ok().and_then(Confirmation::take_message);
            returned.extend(message.and_then(|m| m.properties.message_id().clone()));
            answers.push((id, size, is_stored));
        }
        let closed = answers.iter().find_map(|(.., answer)| refusal(answer.as_ref().err()?));
        let conclude =
            |((id, key), size, answer): ((String, String), usize, lapin::Result<bool>)| {
                match answer {
            Ok(_) if returned.contains(id.as_str()) => Err(unroutable(&self.to)),
            Ok(true) => Ok(Place::Queue { id, via: Via::RoutingKey(key) }),
            Ok(false) => Err(ErrorKind::Unavailable.because(
                "a queue refused the message, being full or without a leader, though others may \
                 have taken it; retry",
            )),
            Err(error) => Err(self.explain(closed.as_deref(), size, &error)),
        }
            };
        answers.into_iter().map(conclude).collect()
    }

    /// The error of a message of `size` bytes, on a channel that RabbitMQ may have `closed`.
    fn explain(&self, closed: Option<&str>, size: usize, error: &lapin::Error) -> Error {
        let Some(reason) = closed else { return unconfirmed(error) };
        match size_limit(reason) {
            Some(limit) if size > limit => too_large(limit, "RabbitMQ's max_message_size"),
            None if reason.starts_with("NOT_FOUND") || reason.starts_with("ACCESS_REFUSED") => {
                let topic = &self.to.topic;
                ErrorKind::Unavailable.because(format!(
                    "RabbitMQ refused: {reason}; see the status of Topic {topic} and the Subscription"
                ))
            }
            _ => unconfirmed(reason),
        }
    }
}

fn alarm(reason: &str, proviso: &str) -> Error {
    ErrorKind::Unavailable.because(format!(
        "RabbitMQ is {reason} and takes no messages{proviso}; retry once its alarm has cleared"
    ))
}

/// What RabbitMQ said, if it was RabbitMQ that closed the channel.
fn refusal(error: &lapin::Error) -> Option<String> {
    let lapin::ErrorKind::ProtocolError(refusal) = error.kind() else { return None };
    Some(refusal.get_message().to_string())
}

/// The limit in `PRECONDITION_FAILED - message size 9 is larger than configured max size 8`.
fn size_limit(reason: &str) -> Option<usize> {
    reason.split_once("message size")?.1.rsplit_once("max size ")?.1.trim().parse().ok()
}
