//! Writes messages to one topic unchanged, within the confirmation deadline.

use std::sync::Arc;

use weir_crds::{Capability, config::sidecar::Destination};

use crate::{
    broker::{Broker, CONFIRM_TIMEOUT, Sink},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{Message, Place},
    },
};

/// The longest routing key.
const MAX_ADDRESS_BYTES: usize = 255;

/// A topic on its broker, which takes messages as they are.
pub(super) struct Outlet {
    pub(super) broker: Arc<dyn Broker>,
    pub(super) to: Destination,
    sink: Box<dyn Sink>,
}

impl Outlet {
    pub(super) fn new(to: &Destination, broker: Arc<dyn Broker>) -> Self {
        Self { sink: Arc::clone(&broker).sink(to), broker, to: to.clone() }
    }

    /// Aims `messages` at `address`, and gives the outlet to send them through if that is another.
    pub(super) fn address(&self, address: &str, messages: &mut [Message]) -> Result<Option<Self>> {
        let name = &self.to.name;
        if !self.broker.broker_type().can(Capability::TopicLevels)
            && address.len() <= MAX_ADDRESS_BYTES
        {
            for message in &mut *messages {
                message.routing_key = Some(address.into());
            }
            return Ok(None);
        }
        let is_plain = !address.contains(|c: char| c.is_control() || matches!(c, '+' | '#'));
        match address.strip_prefix(name).filter(|_| is_plain && address.len() <= MAX_ADDRESS_BYTES)
        {
            Some("") => Ok(None),
            Some(levels) if levels.starts_with('/') => {
                let to = Destination { name: address.to_owned(), ..self.to.clone() };
                Ok(Some(Self::new(&to, Arc::clone(&self.broker))))
            }
            _ => Err(ErrorKind::BadInput.because(format!(
                "{address:?} is no address in the topic {name:?}; give at most {MAX_ADDRESS_BYTES} \
                 bytes, and on MQTT and Solace that name or a topic beneath it"
            ))),
        }
    }

    pub(super) async fn send(&self, messages: &[Message]) -> Vec<Result<Place>> {
        let sent = tokio::time::timeout(CONFIRM_TIMEOUT, self.sink.publish(messages)).await;
        let sent = sent.unwrap_or_else(|_| Err(unconfirmed()));
        sent.unwrap_or_else(|error| vec![Err(error); messages.len()])
    }
}

pub(super) fn unconfirmed() -> Error {
    ErrorKind::OutcomeUnknown.because(format!(
        "the broker did not confirm the message within {CONFIRM_TIMEOUT:?}, so the outcome is \
         unknown; send it again if a duplicate is better than a loss"
    ))
}
