//! A grant to write to a topic.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use weir_crds::{Id, sidecar::Destination};

use super::schemas::Codec;
use crate::{
    broker::{Broker, CONFIRM_TIMEOUT, Sink},
    error::{Error, ErrorKind, Result},
    message::{Message, Place},
    metrics::{Count, Meter},
};

/// One `produce` entry. It stays the same object through changes of its settings, so that a
/// connection which holds it for long follows them.
pub(crate) struct Producer {
    pub(crate) subscription: Id,
    pub(crate) topic: Id,
    /// Absent once the grant is revoked.
    route: ArcSwapOption<(Outlet, Option<Arc<Codec>>)>,
    meter: Meter,
}

impl Producer {
    pub(super) fn new(subscription: &Id, topic: &Id) -> Arc<Self> {
        Arc::new(Self {
            subscription: subscription.clone(),
            topic: topic.clone(),
            route: None.into(),
            meter: Meter::new(subscription, topic),
        })
    }

    pub(super) fn route(&self, outlet: Outlet, codec: Option<Arc<Codec>>) {
        self.route.store(Some(Arc::new((outlet, codec))));
    }

    pub(super) fn revoke(&self) {
        self.route.store(None);
    }

    pub(crate) fn value_schema(&self) -> Option<weir_crds::schema::Schema> {
        self.route.load().as_ref()?.1.as_ref()?.declared.clone()
    }

    /// Publishes in order, within a deadline, and gives one result for each message. `Ok` means
    /// that the broker confirmed it. If any does not fit the topic's schemas, none is sent.
    pub(crate) async fn publish(&self, messages: &mut [Message]) -> Result<Vec<Result<Place>>> {
        let route = self.route.load_full();
        let (outlet, codec) =
            route.as_deref().ok_or_else(|| super::revoked(&self.subscription, &self.topic))?;
        if let Some(codec) = codec {
            codec.encode_all(messages).await?;
        }
        let results = outlet.send(messages).await;
        self.meter.add(Count::Produced, results.iter().flatten().count());
        Ok(results)
    }

    pub(crate) async fn publish_one(&self, message: Message) -> Result<Place> {
        self.publish(&mut [message]).await?.pop().ok_or_else(unconfirmed)?
    }
}

/// A topic on its broker, which takes messages as they are.
pub(super) struct Outlet {
    pub(super) broker: Arc<dyn Broker>,
    sink: Box<dyn Sink>,
}

impl Outlet {
    pub(super) fn new(to: &Destination, broker: Arc<dyn Broker>) -> Self {
        Self { sink: Arc::clone(&broker).sink(to), broker }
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
