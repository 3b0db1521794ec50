//! A consumer's compiled configuration, and how it decodes and filters each record.

use std::sync::Arc;

use weir_crds::{
    Id,
    config::sidecar,
    expr::{Expression, Value},
    resources::Ordering,
};

use super::{
    control_record::CONTROL_HEADER,
    dead_letter::{self, RECIPIENT},
    dispatch::{RecordAction, Rules},
    receipt::Signer,
    schemas::{Codec, ConversionError},
    topic_writer::TopicWriter,
    variables,
};
use crate::{
    broker::Broker,
    runtime::{
        error::Result,
        message::{Header, Record},
        telemetry::metrics::sidecar::ConsumerMeter,
    },
};

/// Says why a message could not be decoded or filtered, and is delivered anyway.
const ERROR_HEADER: &str = "weir-error";

#[derive(Clone)]
pub(super) struct ConsumerConfig {
    pub(super) subscription: Id,
    /// The client id, for a named consumer.
    pub(super) client: Option<String>,
    pub(super) spec: sidecar::Consumer,
    pub(super) broker: Arc<dyn Broker>,
    pub(super) signer: Signer,
    pub(super) dead_letters: Option<Arc<TopicWriter>>,
    pub(super) codec: Option<Arc<Codec>>,
    /// A filter that a newer operator accepted may not compile here. It then fails on every
    /// message.
    pub(super) filter: Option<Result<Expression, String>>,
    pub(super) meter: Arc<ConsumerMeter>,
}

impl ConsumerConfig {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        let shared = |config: &Self| {
            let address = |broker: &Arc<dyn Broker>| Arc::as_ptr(broker).cast::<()>();
            let dead_letters = config.dead_letters.as_ref().map(|to| address(&to.broker));
            (address(&config.broker), dead_letters, config.codec.as_ref().map(Arc::as_ptr))
        };
        self.spec == other.spec && self.signer == other.signer && shared(self) == shared(other)
    }

    /// Whether a session can switch to `other` and keep its source.
    pub(super) fn has_same_source(&self, other: &Self) -> bool {
        let sidecar::Consumer { ack_timeout, dead_letters, retry, filter, push, origins, .. } =
            other.spec.clone();
        let spec = self.spec.clone();
        let spec =
            sidecar::Consumer { ack_timeout, dead_letters, retry, filter, push, origins, ..spec };
        spec == other.spec
            && self.signer == other.signer
            && Arc::ptr_eq(&self.broker, &other.broker)
    }

    pub(super) fn rules(&self) -> Rules {
        Rules {
            ack_timeout: self.spec.ack_timeout.get(),
            max_deliveries: self.spec.dead_letters.as_ref().map(|policy| policy.max_deliveries),
            retry: self.spec.retry_policy(),
            keeps_log: self.broker.keeps_log(),
        }
    }

    /// The key by which `record` is ordered, under key order.
    pub(super) fn ordering_key<'a>(&self, record: &'a Record) -> Option<&'a [u8]> {
        let key = record.stored().key.as_deref().filter(|_| self.spec.ordering == Ordering::Key)?;
        Some(self.codec.as_ref().map_or(key, |codec| codec.unframed_key(key)))
    }

    /// Whether records are neither decoded nor filtered.
    pub(super) fn is_plain(&self) -> bool {
        self.codec.is_none() && self.filter.is_none()
    }

    /// Whether [`ConsumerConfig::prepare`] can do without the registry for `record`.
    pub(super) fn has_schemas_of(&self, record: &Record) -> bool {
        self.codec.as_ref().is_none_or(|codec| codec.has_schemas_of(record.stored()))
    }

    /// Decodes and filters `record`. Fails only while the schema registry is unavailable.
    pub(super) async fn prepare(&self, record: &mut Record) -> Result<RecordAction> {
        if record.message.header(CONTROL_HEADER).is_some() {
            return Ok(RecordAction::Skip);
        }
        if let Some(named) = record.message.header(RECIPIENT) {
            let (topic, client) = (&self.spec.source.topic, self.client.as_deref());
            if dead_letter::is_for_another(named, topic, &self.subscription, client) {
                return Ok(RecordAction::Skip);
            }
            let mut shown = record.message.clone();
            shown.headers.retain(|header| header.name != RECIPIENT);
            record.show_as(shown);
        }
        let mut fault = None;
        if let Some(codec) = &self.codec {
            match codec.decode(&record.message).await {
                Ok(None) => {}
                Ok(Some(decoded)) => record.show_as(decoded),
                Err(ConversionError::Invalid(cause)) => fault = Some(cause),
                Err(ConversionError::Unavailable(error)) => return Err(error),
            }
        }
        let wanted = fault.map_or_else(|| self.matches_filter(record), Err);
        Ok(match wanted {
            Ok(true) => RecordAction::Deliver,
            Ok(false) => RecordAction::Skip,
            Err(mut cause) => {
                cause.truncate(cause.floor_char_boundary(super::MAX_REASON_BYTES));
                let mut marked = record.message.clone();
                marked.headers.push(Header::new(ERROR_HEADER, cause.clone()));
                record.show_as(marked);
                RecordAction::Invalid(cause.into())
            }
        })
    }

    fn matches_filter(&self, record: &Record) -> Result<bool, String> {
        let Some(filter) = &self.filter else { return Ok(true) };
        let result = filter.clone().and_then(|filter| {
            let topic = self.spec.source.topic.seen_from(&self.subscription.namespace);
            let message = variables::message(&filter, &topic, &record.message, Some(record));
            let subscription = variables::subscription(&self.subscription);
            filter.evaluate([("message", message), ("subscription", subscription)])
        });
        match result {
            Ok(Value::Bool(wanted)) => Ok(wanted),
            Ok(_) => Err("the filter gave neither true nor false".to_owned()),
            Err(cause) => Err(format!("the filter failed: {cause}")),
        }
    }
}
