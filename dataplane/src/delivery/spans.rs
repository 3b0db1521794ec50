//! The spans of messaging, named as OpenTelemetry's conventions have them, and the trace context in
//! messages.

use tracing::Span;

use super::{Consumer, Delivery, Verdict, plan::Plan};
use crate::runtime::{
    error::Error,
    message::{Header, Message, Place},
    telemetry::traces::{self, TraceContext},
};

/// The SDK keeps no more than this.
const MAX_LINKS: usize = 128;

/// A topic as spans name it.
#[derive(Clone, Copy)]
pub(super) struct Destination<'a> {
    pub(super) system: &'static str,
    pub(super) name: &'a str,
    pub(super) group: Option<&'a str>,
}

impl Destination<'_> {
    fn span(self, kind: &str, operation: &str, name: &str, count: usize) -> Span {
        traces::span(|| {
            tracing::info_span!(
                "messaging",
                otel.name = format!("{name} {}", self.name),
                otel.kind = kind,
                messaging.system = self.system,
                messaging.destination.name = self.name,
                messaging.consumer.group.name = self.group,
                messaging.operation.name = name,
                "messaging.operation.type" = operation,
                messaging.batch.message_count = i64::try_from(count).ok().filter(|n| *n > 1),
                messaging.message.id = tracing::field::Empty,
            )
        })
    }
}

impl Plan {
    fn destination(&self) -> Destination<'_> {
        let (name, group) = (&self.spec.source.name, Some(&*self.spec.group));
        Destination { system: self.broker.system(), name, group }
    }
}

fn context_of(message: &Message) -> Option<TraceContext> {
    TraceContext::read(|name| message.header(name).map(|value| &**value))
}

/// The span of publishing. Each of `messages` gets its context, or keeps one that it has.
pub(super) fn send(to: Destination<'_>, messages: &mut [Message]) -> Span {
    let span = to.span("producer", "send", "send", messages.len());
    link(&span, messages.iter());
    if let Some(context) = span.in_scope(TraceContext::current) {
        let headers = context.headers().into_iter().map(|(name, value)| Header::new(name, value));
        let headers: Vec<_> = headers.collect();
        for message in messages {
            if headers.iter().all(|header| message.header(&header.name).is_none()) {
                message.headers.extend_from_slice(&headers);
            }
        }
    }
    span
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

pub(super) fn name_message(span: &Span, place: &Place) {
    span.record("messaging.message.id", tracing::field::display(place));
}

pub(super) fn fail(span: &Span, error: &Error) {
    if !span.is_disabled() {
        traces::fail(span, format!("{:?}", error.kind), &error.detail);
    }
}

fn link<'a>(span: &Span, messages: impl Iterator<Item = &'a Message>) {
    if !span.is_disabled() {
        for context in messages.filter_map(context_of).take(MAX_LINKS) {
            context.link_from(span);
        }
    }
}
