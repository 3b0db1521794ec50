//! Topics as backends: each call publishes or consumes one message.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::header;
use tokio::time::Instant;

use super::{
    Failure,
    call::Call,
    forward::Forward,
    template::{MessageTemplate, TopicTemplate},
};
use crate::{
    delivery::{Consumer, Disposition, PollRequest, TopicRef},
    runtime::{
        error::{Error, ErrorKind},
        message::{Header, Message},
    },
};

/// Stops one undecodable message from being returned to every caller.
const UNREADABLE_DELAY: Duration = Duration::from_secs(30);

pub(super) async fn publish(
    publication: &MessageTemplate,
    forward: &Forward,
    call: Call<'_>,
) -> Result<(), Failure> {
    let Call { scope, body, .. } = call;
    let passed = forward.headers(&scope.head.headers, true);
    let headers = passed.keys().filter(|name| **name != header::AUTHORIZATION).filter_map(|name| {
        Some(Header::new(name.to_string(), Bytes::copy_from_slice(passed.get(name)?.as_bytes())))
    });
    let mut message =
        Message { headers: headers.collect(), body: Some(body.clone()), ..Message::default() };
    let topic = publication.topic.fill(&scope, &message)?;
    let producer = scope.context.caller.producer(TopicRef { topic: &topic, subscription: None })?;
    publication.complete(&scope.acting(&producer.subscription, &topic), &mut message)?;
    producer.publish_one(message).await?;
    Ok(())
}

/// Waits for one message until the deadline, and returns its body.
pub(super) async fn take(
    topic: &TopicTemplate,
    call: Call<'_>,
) -> Result<(Bytes, Option<Lease>), Failure> {
    let topic = topic.fill(&call.scope, &Message::default())?;
    let consumer =
        call.scope.context.caller.consumer(TopicRef { topic: &topic, subscription: None })?;
    if consumer.is_pushed() {
        return Err(ErrorKind::Forbidden
            .because("this topic's messages are pushed; remove push")
            .into());
    }
    let wait = call.deadline.saturating_duration_since(Instant::now());
    let delivery = consumer.poll(PollRequest { max: 1, wait }).await?.pop().ok_or(Failure::Late)?;
    let lease = delivery.receipt.map(|receipt| Lease { consumer: Arc::clone(consumer), receipt });
    Ok((delivery.record.message.body.clone().unwrap_or_default(), lease))
}

/// A message that is leased and not yet settled. If it is never settled, it is delivered again.
pub(super) struct Lease {
    consumer: Arc<Consumer>,
    receipt: String,
}

impl Lease {
    pub(super) async fn acknowledge(&self) {
        self.settle(Disposition::Ack).await;
    }

    pub(super) async fn refuse(&self, error: &Error) {
        self.settle(Disposition::Nack {
            delay: UNREADABLE_DELAY,
            backoff: true,
            reason: Some((*error.detail).into()),
        })
        .await;
    }

    async fn settle(&self, disposition: Disposition) {
        let _ = self.consumer.settle(std::slice::from_ref(&self.receipt), &disposition).await;
    }
}
