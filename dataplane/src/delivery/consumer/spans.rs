//! The trace spans of receiving, processing and settling messages.

use tracing::Span;

use super::Consumer;
use crate::{
    delivery::{
        Delivery, Disposition,
        consumer_config::ConsumerConfig,
        spans::{Destination, context_of, link, name_message},
    },
    runtime::telemetry::traces::TraceContext,
};

impl ConsumerConfig {
    fn destination(&self) -> Destination<'_> {
        let (name, group) = (&self.spec.source.name, Some(&*self.spec.group));
        Destination { system: self.broker.system(), name, group }
    }
}

/// Records the span of handing `deliveries` to a client. The wait for them is in the request's
/// span.
pub(super) fn received(config: &ConsumerConfig, deliveries: &[Delivery]) {
    if let [first, ..] = deliveries {
        let span = config.destination().span("client", "receive", "receive", deliveries.len());
        link(&span, deliveries.iter().map(|delivery| &delivery.record.message));
        if deliveries.len() == 1 {
            name_message(&span, &first.record.place);
        }
    }
}

pub(super) fn settle(config: &ConsumerConfig, disposition: &Disposition, count: usize) -> Span {
    let name = match disposition {
        Disposition::Ack => "ack",
        Disposition::Nack { .. } | Disposition::Reject { .. } | Disposition::Return { .. } => {
            "nack"
        }
        Disposition::Extend(_) => "extend",
    };
    config.destination().span("client", "settle", name, count)
}

impl Consumer {
    /// The span of pushing `delivery`, which continues its producer's trace, and the context to
    /// pass to the application.
    pub(crate) fn process_span(&self, delivery: &Delivery) -> (Span, Option<TraceContext>) {
        let span = self.config().destination().span("consumer", "process", "process", 1);
        name_message(&span, &delivery.record.place);
        let producer_context = context_of(&delivery.record.message);
        if let Some(context) = &producer_context {
            context.adopt(&span);
            context.clone().link_from(&span);
        }
        let context = span.in_scope(TraceContext::current).or(producer_context);
        (span, context)
    }
}
