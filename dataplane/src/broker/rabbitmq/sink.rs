//! Publishing to a Topic's exchange: persistent, mandatory and confirmed.

use std::sync::Arc;

use async_trait::async_trait;
use weir_crds::config::sidecar::Destination;

use super::{
    RabbitMq, codec,
    publisher::{Exchange, Failure, alarm},
};
use crate::{
    broker::{Broker as _, Sink, queue::unroutable},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{Message, Place, Via},
    },
};

pub(super) struct ExchangeSink {
    pub(super) rabbit: Arc<RabbitMq>,
    pub(super) to: Destination,
}

#[async_trait]
impl Sink for ExchangeSink {
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        let publisher = self.rabbit.client.publisher().await?;
        let (mut encoded, mut rejected) = (Vec::with_capacity(messages.len()), Vec::new());
        for (index, message) in messages.iter().enumerate() {
            match codec::encode(message, publisher.frame_max()) {
                Ok(message) => encoded.push(message),
                Err(error) => rejected.push((index, error)),
            }
        }
        let default_key = self.rabbit.default_address(&self.to);
        let is_mandatory = !self.to.settings.allow_unroutable;
        let exchange = Exchange { name: &self.to.name, default_key, is_mandatory };
        let answers = publisher.publish(&exchange, &encoded).await;

        let (mut results, mut rejected) =
            (Vec::with_capacity(messages.len()), rejected.into_iter().peekable());
        for (message, answer) in encoded.into_iter().zip(answers) {
            while let Some((_, error)) = rejected.next_if(|(index, _)| *index == results.len()) {
                results.push(Err(error));
            }
            let via = Via::RoutingKey(message.routing_key.as_deref().unwrap_or(default_key).into());
            let place = Place::Queue { id: message.id, via };
            results.push(answer.map(|()| place).map_err(|failure| self.explain(failure)));
        }
        results.extend(rejected.map(|(_, error)| Err(error)));
        Ok(results)
    }
}

impl ExchangeSink {
    fn explain(&self, failure: Failure) -> Error {
        let topic = &self.to.topic;
        match failure {
            Failure::Unroutable => unroutable(&self.to),
            Failure::Refused(reason) => ErrorKind::Unavailable.because(format!(
                "RabbitMQ refused: {reason}; see the status of Topic {topic} and the Subscription"
            )),
            Failure::Blocked(reason) => {
                alarm(ErrorKind::Unavailable, &reason, ", though it may yet store this one")
            }
            Failure::Other(error) => error,
        }
    }
}
