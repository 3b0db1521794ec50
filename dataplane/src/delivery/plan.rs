//! The settings that a consumer runs with, and what they make of each record.

use std::sync::Arc;

use weir_crds::{
    Id,
    config::sidecar,
    expr::{Expression, Value},
    resources::Ordering,
};

use super::{
    dead_letter::{self, RECIPIENT},
    dispatch::Rules,
    note::NOTE,
    outlet::Outlet,
    receipt::Signer,
    schemas::{Codec, Undecoded},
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

/// Says why a message is delivered as it is on the broker, or in spite of the filter.
const ERROR_HEADER: &str = "weir-error";

#[derive(Clone)]
pub(super) struct Plan {
    pub(super) subscription: Id,
    /// The id of a consumer that a caller has named.
    pub(super) client: Option<String>,
    pub(super) spec: sidecar::Consumer,
    pub(super) broker: Arc<dyn Broker>,
    pub(super) signer: Signer,
    pub(super) dead_letters: Option<Arc<Outlet>>,
    pub(super) codec: Option<Arc<Codec>>,
    /// One that a newer operator accepted may not compile here, and then fails on every message.
    pub(super) filter: Option<Result<Expression, String>>,
    pub(super) meter: Arc<ConsumerMeter>,
}

/// What is to become of a record.
pub(super) enum Fate {
    Deliver,
    /// The filter does not want it, it was sent back for another consumer, or it is one of Weir's own notes.
    Skip,
    /// It cannot be decoded or filtered, for this reason. It is marked, and fit to deliver.
    Faulty(Arc<str>),
}

impl Plan {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        let shared = |plan: &Self| {
            let address = |broker: &Arc<dyn Broker>| Arc::as_ptr(broker).cast::<()>();
            let dead_letters = plan.dead_letters.as_ref().map(|to| address(&to.broker));
            (address(&plan.broker), dead_letters, plan.codec.as_ref().map(Arc::as_ptr))
        };
        self.spec == other.spec && self.signer == other.signer && shared(self) == shared(other)
    }

    /// Whether a session can go from this plan to `other` and keep its source.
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

    /// The bytes by which `record` keeps its order, if it must.
    pub(super) fn ordering_key<'a>(&self, record: &'a Record) -> Option<&'a [u8]> {
        let key = record.stored().key.as_deref().filter(|_| self.spec.ordering == Ordering::Key)?;
        Some(self.codec.as_ref().map_or(key, |codec| codec.unframed_key(key)))
    }

    /// Whether records are neither decoded nor filtered.
    pub(super) fn is_plain(&self) -> bool {
        self.codec.is_none() && self.filter.is_none()
    }

    /// Whether [`Plan::prepare`] can do without the registry for `record`.
    pub(super) fn has_schemas_of(&self, record: &Record) -> bool {
        self.codec.as_ref().is_none_or(|codec| codec.has_schemas_of(record.stored()))
    }

    /// Turns `record` into what a client is to see. It fails only while the registry is away.
    pub(super) async fn prepare(&self, record: &mut Record) -> Result<Fate> {
        if record.message.header(NOTE).is_some() {
            return Ok(Fate::Skip);
        }
        if let Some(named) = record.message.header(RECIPIENT) {
            if dead_letter::is_for_another(self, named) {
                return Ok(Fate::Skip);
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
                Err(Undecoded::Unfit(cause)) => fault = Some(cause),
                Err(Undecoded::Later(error)) => return Err(error),
            }
        }
        let wanted = fault.map_or_else(|| self.wants(record), Err);
        Ok(match wanted {
            Ok(true) => Fate::Deliver,
            Ok(false) => Fate::Skip,
            Err(mut cause) => {
                cause.truncate(cause.floor_char_boundary(super::MAX_REASON_BYTES));
                let mut marked = record.message.clone();
                marked.headers.push(Header::new(ERROR_HEADER, cause.clone()));
                record.show_as(marked);
                Fate::Faulty(cause.into())
            }
        })
    }

    fn wants(&self, record: &Record) -> Result<bool, String> {
        let Some(filter) = &self.filter else { return Ok(true) };
        let verdict = filter.clone().and_then(|filter| {
            let topic = self.spec.source.topic.seen_from(&self.subscription.namespace);
            let message = variables::message(&filter, &topic, &record.message, Some(record));
            let subscription = variables::subscription(&self.subscription);
            filter.evaluate([("message", message), ("subscription", subscription)])
        });
        match verdict {
            Ok(Value::Bool(wanted)) => Ok(wanted),
            Ok(_) => Err("the filter gave neither true nor false".to_owned()),
            Err(cause) => Err(format!("the filter failed: {cause}")),
        }
    }
}
