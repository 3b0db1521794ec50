//! A grant to write to a topic.

use std::sync::Arc;

use weir_crds::{Id, sidecar::Destination};

use crate::{
    broker::{Broker, CONFIRM_TIMEOUT, Sink},
    error::{ErrorKind, Result},
    message::{Message, Place},
};

pub(crate) struct Producer {
    pub(crate) subscription: Id,
    pub(crate) topic: Id,
    pub(super) broker: Arc<dyn Broker>,
    sink: Box<dyn Sink>,
}

impl Producer {
    pub(super) fn new(subscription: &Id, to: &Destination, broker: Arc<dyn Broker>) -> Self {
        let sink = Arc::clone(&broker).sink(to);
        Self { subscription: subscription.clone(), topic: to.topic.clone(), broker, sink }
    }

    /// Publishes in order, within a deadline, and gives one result for each message. `Ok` means
    /// that the broker confirmed it.
    pub(crate) async fn publish(&self, messages: &[Message]) -> Vec<Result<Place>> {
        let published = tokio::time::timeout(CONFIRM_TIMEOUT, self.sink.publish(messages)).await;
        let published = published.unwrap_or_else(|_| Err(unconfirmed()));
        published.unwrap_or_else(|error| vec![Err(error); messages.len()])
    }

    pub(crate) async fn publish_one(&self, message: &Message) -> Result<Place> {
        self.publish(std::slice::from_ref(message)).await.pop().ok_or_else(unconfirmed)?
    }
}

fn unconfirmed() -> crate::error::Error {
    ErrorKind::OutcomeUnknown.because(format!(
        "the broker did not confirm the message within {CONFIRM_TIMEOUT:?}, so the outcome is \
         unknown; send it again if a duplicate is better than a loss"
    ))
}
