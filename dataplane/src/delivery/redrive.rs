//! Sends dead letters back to where they came from.
//!
//! A dead letter is acknowledged only once its copy is confirmed. A broker confirms a message that
//! any queue took, so the copy is sent only if its address leads to the entry that failed it.

use std::{slice, sync::Arc};

use weir_crds::{Id, config::sidecar::DeadLetterOrigin};

use super::{
    Caller, Consumer, Delivery, Disposition, PollRequest, Producer, TopicRef,
    dead_letter::{self, DeadLetterSource},
};
use crate::runtime::{
    error::{Error, ErrorKind, Result},
    message::{Header, Message},
};

/// How to send dead letters back.
#[derive(Default)]
pub(crate) struct Redrive {
    /// Messages dead-lettered after this time, in Unix milliseconds, are not sent back.
    pub(crate) before: Option<i64>,
    /// The topic to send them to, in place of the one that each came from.
    pub(crate) to: Option<String>,
    /// The routing key or topic to send them with, in place of the one that each came with.
    pub(crate) address: Option<String>,
    /// Only the consumer that failed each is to get it.
    pub(crate) only_failed: bool,
    /// Send one even if it cannot be shown to reach that consumer.
    pub(crate) unchecked: bool,
}

/// What one round has done.
#[derive(Default)]
pub(crate) struct Redriven {
    pub(crate) sent: usize,
    /// The dead letters that were not sent, and are still leased. One with no error is newer than
    /// [`Redrive::before`].
    pub(crate) unsent: Vec<(Delivery, Option<Error>)>,
}

/// A dead letter's copy, and where it goes.
struct Copy {
    letter: Delivery,
    message: Message,
    producer: Arc<Producer>,
    address: Option<String>,
}

impl Redrive {
    /// Sends back what one poll of `reader` gives. `acting` names the Subscription to publish as.
    pub(crate) async fn run(
        &self,
        caller: &Caller,
        reader: &Consumer,
        acting: Option<&str>,
        request: PollRequest,
    ) -> Result<Redriven> {
        if reader.qos() != weir_crds::resources::Qos::AtLeastOnce {
            let cause =
                "without acks a dead letter could be lost; read its topic at qos: AtLeastOnce";
            return Err(ErrorKind::BadInput.because(cause));
        }
        let (config, mut redriven, mut copies) =
            (reader.granted_config()?, Redriven::default(), Vec::new());
        for letter in reader.poll(request).await? {
            if self.before.is_some_and(|before| letter.record.timestamp > before) {
                redriven.unsent.push((letter, None));
                continue;
            }
            match self.copy(&letter, &config.spec.origins, caller, acting) {
                Ok(copy) => copies.push(copy),
                Err(error) => redriven.unsent.push((letter, Some(error))),
            }
        }
        let is_alike =
            |a: &Copy, b: &Copy| Arc::ptr_eq(&a.producer, &b.producer) && a.address == b.address;
        for run in copies.chunk_by(is_alike) {
            let mut receipts = Vec::new();
            for (Copy { letter, .. }, result) in run.iter().zip(publish(run).await) {
                match result {
                    Ok(()) => receipts.extend(letter.receipt.clone()),
                    Err(error) => redriven.unsent.push((letter.clone(), Some(error))),
                }
            }
            redriven.sent += receipts.len();
            reader.settle(&receipts, &Disposition::Ack).await?;
        }
        Ok(redriven)
    }

    fn copy(
        &self,
        letter: &Delivery,
        origins: &[DeadLetterOrigin],
        caller: &Caller,
        acting: Option<&str>,
    ) -> Result<Copy> {
        let refuse = |cause: String| ErrorKind::BadInput.because(cause);
        let (mut message, from) = dead_letter::open(letter.record.stored());
        let DeadLetterSource { topic, subscription, client, address } = from;
        let target = self.to.as_ref().or(topic.as_ref());
        let target =
            target.ok_or_else(|| refuse("it does not say where it came from; give --to".into()))?;
        let producer =
            Arc::clone(caller.producer(TopicRef { topic: target, subscription: acting })?);
        let (destination, broker) = producer.destination()?;
        let is_original_topic = topic == Some(producer.topic.to_string());
        let address = self.address.clone().or(address.filter(|_| is_original_topic));

        if !self.unchecked && (self.only_failed || (is_original_topic && !broker.keeps_log())) {
            let failed = subscription.as_deref().map(|name| Id::parse(name, ""));
            let is_it = |origin: &&DeadLetterOrigin| {
                Some(&origin.subscription) == failed.as_ref()
                    && origin.source.topic == producer.topic
            };
            let origin = origins.iter().find(is_it).ok_or_else(|| {
                refuse(format!(
                    "the Subscription that failed it does not read {} with this dead-letter topic; \
                     restore its entry, or give --unchecked",
                    producer.topic
                ))
            })?;
            let routed_by = address.as_deref().unwrap_or(broker.default_address(&destination));
            if !origin.receives(broker.broker_type(), routed_by, |name| {
                message.header(name).map(|value| &**value)
            }) {
                return Err(refuse(format!(
                    "with the address {routed_by:?} it would not reach the Subscription {}; give \
                     --address with one that does, or --unchecked",
                    origin.subscription
                )));
            }
        }
        if self.only_failed {
            let unknown =
                || refuse("it does not say who failed it; leave out --only-failed".into());
            let consumer = dead_letter::recipient(
                &producer.topic,
                &subscription.ok_or_else(unknown)?,
                client.as_deref(),
            );
            message.headers.push(Header::new(dead_letter::RECIPIENT, consumer));
        }
        Ok(Copy { letter: letter.clone(), message, producer, address })
    }
}

/// Publishes copies that go to one place. One that the topic's schema refuses fails alone.
async fn publish(run: &[Copy]) -> Vec<Result<()>> {
    let send = async |copies: &[Copy]| {
        let mut messages: Vec<_> = copies.iter().map(|copy| copy.message.clone()).collect();
        let Copy { producer, address, .. } = &copies[0];
        let results = producer.publish_at(address.as_deref(), &mut messages).await?;
        Ok::<Vec<_>, Error>(results.into_iter().map(|result| result.map(drop)).collect())
    };
    match send(run).await {
        Ok(results) => results,
        Err(error) if error.kind != ErrorKind::BadInput => vec![Err(error); run.len()],
        Err(_) => {
            let mut results = Vec::new();
            for copy in run {
                results.extend(send(slice::from_ref(copy)).await.unwrap_or_else(|e| vec![Err(e)]));
            }
            results
        }
    }
}
