//! A Subscription's producer for one topic: checks schemas, publishes, and records metrics and
//! spans.

use std::{sync::Arc, time::Instant};

use arc_swap::ArcSwapOption;
use tracing::Instrument;
use weir_crds::{Id, config::sidecar::Destination};

use super::{
    control_record::{CONTROL_HEADER, ControlRecord, has_control_header},
    schemas::Codec,
    spans,
    topic_writer::{TopicWriter, unconfirmed},
};
use crate::{
    broker::Broker,
    runtime::{
        address::PublishOption,
        error::{ErrorKind, Result},
        message::{Message, Place},
        telemetry::metrics::sidecar::ProducerMeter,
    },
};

/// One `produce` entry. It stays the same object through changes of its settings, so that a
/// connection which holds it for long follows them.
pub(crate) struct Producer {
    pub(crate) subscription: Id,
    pub(crate) topic: Id,
    /// `None` once the grant is revoked.
    route: ArcSwapOption<(TopicWriter, Option<Arc<Codec>>)>,
    meter: ProducerMeter,
}

impl Producer {
    pub(super) fn new(subscription: &Id, topic: &Id) -> Arc<Self> {
        Arc::new(Self {
            subscription: subscription.clone(),
            topic: topic.clone(),
            route: None.into(),
            meter: ProducerMeter::new(subscription, topic),
        })
    }

    pub(super) fn route(&self, writer: TopicWriter, codec: Option<Arc<Codec>>) {
        self.route.store(Some(Arc::new((writer, codec))));
    }

    pub(super) fn revoke(&self) {
        self.route.store(None);
    }

    pub(crate) fn value_schema(&self) -> Option<super::BodySchema> {
        super::BodySchema::of(self.route.load().as_ref()?.1.as_ref())
    }

    pub(crate) fn avro(&self, part: weir_crds::expr::schema::Part) -> Option<super::AvroSubject> {
        super::AvroSubject::of(self.route.load().as_ref()?.1.as_ref(), part)
    }

    /// Whether its broker acts on `option`.
    pub(crate) fn supports(&self, option: PublishOption) -> bool {
        self.route.load().as_ref().is_some_and(|route| route.0.broker.supports(option))
    }

    pub(super) fn name_on_broker(&self) -> Option<String> {
        Some(self.route.load().as_ref()?.0.to.name.clone())
    }

    pub(super) fn destination(&self) -> Result<(Destination, Arc<dyn Broker>)> {
        let route = self.route.load_full();
        let route = route.ok_or_else(|| super::revoked(&self.subscription, &self.topic))?;
        Ok((route.0.to.clone(), Arc::clone(&route.0.broker)))
    }

    /// Fails if `message` does not fit the topic's schemas.
    pub(crate) async fn check(&self, message: Message) -> Result<()> {
        match self.route.load_full().and_then(|route| route.1.clone()) {
            Some(codec) => codec.encode_all(&mut [message]).await,
            None => Ok(()),
        }
    }

    /// Publishes in order, within a deadline, and returns one result for each message. `Ok` means
    /// that the broker confirmed it. If any does not fit the topic's schemas, none is sent.
    pub(crate) fn publish(
        &self,
        messages: &mut [Message],
    ) -> impl Future<Output = Result<Vec<Result<Place>>>> {
        self.publish_at(None, messages)
    }

    /// As [`Producer::publish`]. `address` is a routing key or, on a broker whose topics have
    /// levels, a topic at or below the Topic's own.
    pub(super) async fn publish_at(
        &self,
        address: Option<&str>,
        messages: &mut [Message],
    ) -> Result<Vec<Result<Place>>> {
        let route = self.route.load_full();
        let (writer, codec) =
            route.as_deref().ok_or_else(|| super::revoked(&self.subscription, &self.topic))?;
        if messages.iter().any(has_control_header) {
            let cause =
                format!("the header {CONTROL_HEADER} marks Weir's own records; use another name");
            return Err(ErrorKind::BadInput.because(cause));
        }
        match address {
            Some(address) => writer.readdress(address, messages)?,
            None => writer.check_topics(messages)?,
        }
        if let Some(codec) = codec {
            codec.encode_all(messages).await?;
        }
        let to = spans::Destination {
            system: writer.broker.system(),
            name: &writer.to.name,
            group: None,
        };
        let (span, began) = (spans::send(to, messages), Instant::now());
        let results = writer.send(messages).instrument(span.clone()).await;
        self.meter.duration.observe(began.elapsed().as_secs_f64());
        self.report(&span, &results);
        Ok(results)
    }

    fn report(&self, span: &tracing::Span, results: &[Result<Place>]) {
        let confirmed = results.iter().flatten().count();
        self.meter.produced.inc_by(confirmed as u64);
        if let [Ok(place)] = results {
            spans::name_message(span, place);
        }
        let Some(error) = results.iter().find_map(|result| result.as_ref().err()) else { return };
        self.meter.unconfirmed.inc_by((results.len() - confirmed) as u64);
        spans::fail(span, error);
        if matches!(error.kind, ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) {
            tracing::warn!(topic = %self.topic, "cannot publish: {error}");
        }
    }

    /// Writes control records in order, bypassing the topic's schemas. `Ok` means that the broker
    /// confirmed all.
    pub(crate) async fn write_control_records(
        &self,
        control_records: impl IntoIterator<Item = ControlRecord>,
    ) -> Result<()> {
        let records: Vec<_> = control_records.into_iter().map(Message::from).collect();
        let route = self.route.load_full();
        let route = route.ok_or_else(|| super::revoked(&self.subscription, &self.topic))?;
        route.0.send(&records).await.into_iter().try_for_each(|result| result.map(drop))
    }

    pub(crate) async fn publish_one(&self, message: Message) -> Result<Place> {
        self.publish(&mut [message]).await?.pop().ok_or_else(unconfirmed)?
    }
}
