//! Writes messages to one topic unchanged, within the confirmation deadline.

use std::sync::Arc;

use weir_crds::config::sidecar::Destination;

use crate::{
    broker::{Broker, CONFIRM_TIMEOUT, Sink},
    runtime::{
        address::{Address, PublishOption},
        error::{Error, ErrorKind, Result},
        message::{Message, Place, is_plain_character},
    },
};

/// A sink, with its broker and destination.
pub(super) struct TopicWriter {
    pub(super) broker: Arc<dyn Broker>,
    pub(super) to: Destination,
    sink: Box<dyn Sink>,
}

impl TopicWriter {
    pub(super) fn new(to: &Destination, broker: Arc<dyn Broker>) -> Self {
        Self { sink: Arc::clone(&broker).sink(to), broker, to: to.clone() }
    }

    /// Gives `messages` the `address` of a dead letter: a routing key, or a topic at or beneath the
    /// Topic's own.
    pub(super) fn readdress(&self, address: &str, messages: &mut [Message]) -> Result<()> {
        let has_levels = self.broker.supports(PublishOption::BrokerTopic);
        if address.len() > Address::MAX_BYTES
            || (has_levels && !(is_topic(address) && self.to.includes(address)))
        {
            return Err(ErrorKind::BadInput.because(format!(
                "{address:?} is not an address in the topic {:?}; give at most {} bytes, and where \
                 topics have levels that name or a topic beneath it",
                self.to.name,
                Address::MAX_BYTES
            )));
        }
        for message in messages {
            let Address { routing_key, broker_topic, .. } = message.address_mut();
            *(if has_levels { broker_topic } else { routing_key }) = Some(address.to_owned());
        }
        Ok(())
    }

    /// Fails unless every message goes to a broker topic that producers may publish to.
    pub(super) fn check_topics(&self, messages: &[Message]) -> Result<()> {
        if !self.broker.supports(PublishOption::BrokerTopic) {
            return Ok(());
        }
        let Destination { name, topic: resource, .. } = &self.to;
        for message in messages {
            match message.address().broker_topic.as_deref() {
                None if self.to.has_wildcard() => {
                    return Err(ErrorKind::BadInput.because(format!(
                        "the topic {name:?} has a wildcard; give each message a whole topic, in \
                         Weir-Broker-Topic or brokerTopic"
                    )));
                }
                Some(topic) if !is_topic(topic) => {
                    return Err(ErrorKind::BadInput.because(format!(
                        "nothing can be published to {topic:?}; give a topic with no wildcard or \
                         control character, that does not start with $ or __"
                    )));
                }
                Some(topic) if !self.to.allows_publishing_to(topic) => {
                    return Err(ErrorKind::Forbidden.because(format!(
                        "Topic {resource} does not let producers publish to {topic:?}; give a \
                         topic that matches {name:?}, or one beneath it that the Topic's spec.subtopics allows"
                    )));
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) async fn send(&self, messages: &[Message]) -> Vec<Result<Place>> {
        let sent = tokio::time::timeout(CONFIRM_TIMEOUT, self.sink.publish(messages)).await;
        let sent = sent.unwrap_or_else(|_| Err(unconfirmed()));
        sent.unwrap_or_else(|error| vec![Err(error); messages.len()])
    }
}

/// Whether every broker with topic levels takes `topic` as one topic for its clients' use. A broker
/// may disconnect over another, which would fail the messages of other callers.
fn is_topic(topic: &str) -> bool {
    let is_forbidden = |c: char| matches!(c, '+' | '#' | '*' | '>') || !is_plain_character(c);
    !topic.is_empty()
        && !topic.contains(is_forbidden)
        && !topic.starts_with('$')
        && !topic.starts_with("__")
}

pub(super) fn unconfirmed() -> Error {
    ErrorKind::OutcomeUnknown.because(format!(
        "the broker did not confirm the message within {CONFIRM_TIMEOUT:?}, so the outcome is \
         unknown; send it again if a duplicate is better than a loss"
    ))
}
