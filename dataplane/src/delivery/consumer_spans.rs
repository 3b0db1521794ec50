//! The trace spans of receiving, processing and settling messages.

use tracing::Span;

use super::{
    Consumer, Delivery, Verdict,
    plan::Plan,
    spans::{Destination, context_of, link, name_message},
};
use crate::runtime::telemetry::traces::TraceContext;

impl Plan {
    fn destination(&self) -> Destination<'_> {
        let (name, group) = (&self.spec.source.name, Some(&*self.spec.group));
        Destination { system: self.broker.system(), name, group }
    }
}

/// Notes that `deliveries` are handed to a client. The wait for them is in the request's span.
pub(super) fn received(plan: &Plan, deliveries: &[Delivery]) {
    if let [first, ..] = deliveries {
        let span = plan.destination().span("client", "receive", "receive", deliveries.len());
        link(&span, deliveries.iter().map(|delivery| &delivery.record.message));
        if deliveries.len() == 1 {
            name_message(&span, &first.record.place);
        }
    }
}

pub(super) fn settle(plan: &Plan, verdict: &Verdict, count: usize) -> Span {
    let name = match verdict {
        Verdict::Ack => "ack",
        Verdict::Nack { .. } | Verdict::Reject { .. } | Verdict::Return { .. } => "nack",
        Verdict::Extend(_) => "extend",
    };
    plan.destination().span("client", "settle", name, count)
}

impl Consumer {
    /// The span of pushing `delivery`, which goes on with its producer's trace, and the context to
    /// give the application.
    pub(crate) fn process_span(&self, delivery: &Delivery) -> (Span, Option<TraceContext>) {
        let span = self.plan().destination().span("consumer", "process", "process", 1);
        name_message(&span, &delivery.record.place);
        let made_in = context_of(&delivery.record.message);
        if let Some(context) = &made_in {
            context.adopt(&span);
            context.clone().link_from(&span);
        }
        let context = span.in_scope(TraceContext::current).or(made_in);
        (span, context)
    }
}
