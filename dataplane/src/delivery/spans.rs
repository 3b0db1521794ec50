//! Messaging spans that follow OpenTelemetry's conventions, and the trace context in message
//! headers.

use tracing::Span;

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
    pub(super) fn span(self, kind: &str, operation: &str, name: &str, count: usize) -> Span {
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

pub(super) fn context_of(message: &Message) -> Option<TraceContext> {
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

pub(super) fn name_message(span: &Span, place: &Place) {
    span.record("messaging.message.id", tracing::field::display(place));
}

pub(super) fn fail(span: &Span, error: &Error) {
    if !span.is_disabled() {
        traces::fail(span, format!("{:?}", error.kind), &error.detail);
    }
}

pub(super) fn link<'a>(span: &Span, messages: impl Iterator<Item = &'a Message>) {
    if !span.is_disabled() {
        for context in messages.filter_map(context_of).take(MAX_LINKS) {
            context.link_from(span);
        }
    }
}
