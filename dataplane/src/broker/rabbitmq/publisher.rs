//! Publishes to RabbitMQ with publisher confirms, over a pool of channels.
//!
//! Each request has a channel to itself, because RabbitMQ answers a bad message by closing its
//! channel with all that is in flight there.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use futures::StreamExt;
use lapin::{
    Channel, Confirmation, Connection, Event,
    options::{BasicPublishOptions, ConfirmSelectOptions},
};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio_util::task::AbortOnDropHandle;

use super::{codec::Encoded, connection::refusal, consuming::channel_max};
use crate::{
    broker::{queue::too_large, unconfirmed},
    runtime::error::{Error, ErrorKind, Result},
};

/// The most requests that publish at once. Each channel is a process on the broker.
const MAX_CHANNELS: usize = 64;
/// `max_message_size` is assumed to be at least this.
const MIN_MESSAGE_SIZE_LIMIT: usize = 1024;

/// Where messages go.
pub(super) struct Exchange<'a> {
    pub(super) name: &'a str,
    /// The routing key of a message that has none.
    pub(super) default_key: &'a str,
    /// Whether a message that no queue takes has failed.
    pub(super) is_mandatory: bool,
}

/// Why a message is not confirmed.
#[derive(Clone)]
pub(super) enum Failure {
    /// No queue takes it.
    Unroutable,
    /// The exchange is missing or forbidden. Holds RabbitMQ's reason.
    Refused(String),
    /// An alarm, with its reason, was raised while it was sent. It may yet be stored.
    Blocked(String),
    Other(Error),
}

/// A connection for publishing, and its channels.
pub(super) struct Publisher {
    /// The size of the largest body that RabbitMQ has taken.
    accepted_size: AtomicUsize,
    connection: Connection,
    idle: Mutex<Vec<Channel>>,
    channel_permits: Semaphore,
    /// The reason why RabbitMQ has blocked the connection, while it is blocked.
    alarm: watch::Receiver<Option<String>>,
    _listener: AbortOnDropHandle<()>,
}

impl Publisher {
    pub(super) fn new(connection: Connection) -> Arc<Self> {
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
            accepted_size: MIN_MESSAGE_SIZE_LIMIT.into(),
            // A channel that has failed counts until RabbitMQ confirms that it is closed.
            channel_permits: Semaphore::new((channel_max(&connection) / 2).clamp(1, MAX_CHANNELS)),
            connection,
            idle: Mutex::default(),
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

    pub(super) fn is_connected(&self) -> bool {
        self.connection.status().connected()
    }

    pub(super) fn frame_max(&self) -> usize {
        self.connection.configuration().frame_max() as usize
    }

    /// Publishes in order, and returns one result for each message.
    ///
    /// A message that may be over RabbitMQ's limit is sent alone, so that it fails alone.
    pub(super) async fn publish(
        &self,
        to: &Exchange<'_>,
        mut messages: &[Encoded],
    ) -> Vec<Result<(), Failure>> {
        let (count, mut results) = (messages.len(), Vec::with_capacity(messages.len()));
        while !messages.is_empty() {
            let accepted = self.accepted_size.load(Relaxed);
            let safe = messages.iter().take_while(|message| message.body.len() <= accepted).count();
            let (run, rest) = messages.split_at(safe.max(1));
            messages = rest;
            match self.publish_run(to, run).await {
                Ok(answers) => results.extend(answers),
                Err(error) => {
                    results.resize(count, Err(Failure::Other(error)));
                    break;
                }
            }
        }
        results
    }

    /// An outer error means that nothing was sent.
    async fn publish_run(
        &self,
        to: &Exchange<'_>,
        messages: &[Encoded],
    ) -> Result<Vec<Result<(), Failure>>> {
        let borrowing = async { (self.channel_permits.acquire().await, self.channel().await) };
        let (_permit, channel) = tokio::select! {
            biased;
            reason = self.blocked() => return Err(alarm(ErrorKind::Unavailable, &reason, "")),
            borrowed = borrowing => borrowed,
        };
        let channel = channel.map_err(|error| {
            ErrorKind::Unavailable.because(format!("RabbitMQ opened no channel ({error}); retry"))
        })?;
        // RabbitMQ reports an alarm only once something is published, and keeps what it was sent.
        let results = tokio::select! {
            biased;
            results = send(&channel, to, messages) => results,
            reason = self.blocked() => vec![Err(Failure::Blocked(reason)); messages.len()],
        };
        // A channel that saw a failure may still have confirms in flight, so it is not reused.
        if results.iter().all(Result::is_ok) {
            self.idle.lock().push(channel);
            let largest = messages.iter().map(|message| message.body.len()).max();
            self.accepted_size.fetch_max(largest.unwrap_or_default(), Relaxed);
        }
        Ok(results)
    }
}

async fn send(
    channel: &Channel,
    to: &Exchange<'_>,
    messages: &[Encoded],
) -> Vec<Result<(), Failure>> {
    let options = BasicPublishOptions { mandatory: to.is_mandatory, immediate: false };
    let mut sent = Vec::with_capacity(messages.len());
    for Encoded { properties, body, routing_key, .. } in messages {
        let key = routing_key.as_deref().unwrap_or(to.default_key).into();
        sent.push(
            channel.basic_publish(to.name.into(), key, options, body, properties.clone()).await,
        );
    }

    // lapin attaches a returned message to whichever confirm comes next, so match it by id.
    let (mut answers, mut returned) = (Vec::with_capacity(sent.len()), HashSet::new());
    for confirm in sent {
        let confirmation = async { confirm?.await }.await;
        answers.push(confirmation.as_ref().map(Confirmation::is_ack).map_err(Clone::clone));
        let message = confirmation.ok().and_then(Confirmation::take_message);
        returned.extend(message.and_then(|m| m.properties.message_id().clone()));
    }
    let closed = answers.iter().find_map(|answer| refusal(answer.as_ref().err()?));
    let conclude = |(message, answer): (&Encoded, lapin::Result<bool>)| match answer {
        Ok(_) if returned.contains(message.id.as_str()) => Err(Failure::Unroutable),
        Ok(true) => Ok(()),
        Ok(false) => Err(Failure::Other(ErrorKind::Unavailable.because(
            "a queue refused the message, being full or without a leader, though others may have \
             taken it; retry",
        ))),
        Err(error) => Err(explain(closed.as_deref(), message.body.len(), &error)),
    };
    messages.iter().zip(answers).map(conclude).collect()
}

/// The failure of a message of `size` bytes, on a channel that RabbitMQ may have `closed`.
fn explain(closed: Option<&str>, size: usize, error: &lapin::Error) -> Failure {
    let Some(reason) = closed else { return Failure::Other(unconfirmed(error)) };
    match size_limit(reason) {
        Some(limit) if size > limit => {
            Failure::Other(too_large(limit, "RabbitMQ's max_message_size"))
        }
        None if reason.starts_with("NOT_FOUND") || reason.starts_with("ACCESS_REFUSED") => {
            Failure::Refused(reason.to_owned())
        }
        _ => Failure::Other(unconfirmed(reason)),
    }
}

pub(super) fn alarm(kind: ErrorKind, reason: &str, caveat: &str) -> Error {
    kind.because(format!(
        "RabbitMQ is {reason} and takes no messages{caveat}; retry once its alarm has cleared"
    ))
}

/// The limit in `PRECONDITION_FAILED - message size 9 is larger than configured max size 8`.
fn size_limit(reason: &str) -> Option<usize> {
    reason.split_once("message size")?.1.rsplit_once("max size ")?.1.trim().parse().ok()
}
