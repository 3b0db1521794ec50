//! Tracks the current request id and trace context, and reads and writes W3C trace headers.
//!
//! If traces are not exported, no spans are created, and the caller's context is passed on
//! unchanged.

use std::sync::atomic::{AtomicBool, Ordering};

use http::{HeaderMap, HeaderValue};
use opentelemetry::{
    Context,
    propagation::{Extractor, Injector, TextMapPropagator},
    trace::{SpanContext, TraceContextExt},
};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const PARENT: &str = "traceparent";
const STATE: &str = "tracestate";
/// The size that W3C requires to be propagated. A longer header would add to every message of a
/// batch.
const MAX_HEADER_BYTES: usize = 512;

/// Longer values of attributes are cut, since spans wait in a queue that is bounded by their number.
pub(crate) const MAX_ATTRIBUTE_BYTES: usize = 256;

static IS_ON: AtomicBool = AtomicBool::new(false);

tokio::task_local! {
    static REQUEST: Request;
}

struct Request {
    id: HeaderValue,
    trace: Option<TraceContext>,
}

pub(super) fn turn_on() {
    IS_ON.store(true, Ordering::Relaxed);
}

/// The span that `make` gives, if traces are exported.
pub fn span(make: impl FnOnce() -> Span) -> Span {
    if IS_ON.load(Ordering::Relaxed) { make() } else { Span::none() }
}

pub(crate) fn rename(span: &Span, name: String) {
    span.context().span().update_name(name);
}

/// Marks `span` as failed. `kind` is one of a few fixed words.
pub fn fail(span: &Span, kind: String, cause: &str) {
    span.set_attribute("error.type", kind);
    span.set_status(opentelemetry::trace::Status::error(cause.to_owned()));
}

/// Runs `work` as the request `id`, whose caller is in `trace`. Its log lines name both.
pub(crate) fn for_request<F: Future>(
    id: HeaderValue,
    trace: Option<TraceContext>,
    work: F,
) -> impl Future<Output = F::Output> {
    REQUEST.scope(Request { id, trace }, work)
}

/// Runs `work` as part of the current request, in whichever task it runs.
pub(crate) fn in_request<F: Future>(work: F) -> impl Future<Output = F::Output> {
    let work = tracing::Instrument::in_current_span(work);
    match REQUEST.try_with(|request| (request.id.clone(), request.trace.clone())) {
        Ok((id, trace)) => futures::future::Either::Left(for_request(id, trace, work)),
        Err(_) => futures::future::Either::Right(work),
    }
}

pub(super) fn request_id() -> Option<HeaderValue> {
    REQUEST.try_with(|request| request.id.clone()).ok()
}

/// A W3C trace context.
#[derive(Clone)]
pub(crate) struct TraceContext(Box<SpanContext>);

impl TraceContext {
    /// The context of the current span, or else that of the request's caller.
    pub(crate) fn current() -> Option<Self> {
        let entered = IS_ON.load(Ordering::Relaxed).then(|| Context::map_current(Self::of));
        entered.flatten().or_else(|| REQUEST.try_with(|request| request.trace.clone()).ok()?)
    }

    fn of(context: &Context) -> Option<Self> {
        let span = context.span();
        span.span_context().is_valid().then(|| Self(span.span_context().clone().into()))
    }

    /// Returns `None` if the headers are missing or malformed.
    pub(crate) fn read<'a>(header: impl Fn(&'static str) -> Option<&'a [u8]>) -> Option<Self> {
        let text =
            |name| str::from_utf8(header(name).filter(|v| v.len() <= MAX_HEADER_BYTES)?).ok();
        let carrier = Received { parent: text(PARENT)?, state: text(STATE) };
        Self::of(&TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier))
    }

    pub(crate) fn read_http(headers: &HeaderMap) -> Option<Self> {
        Self::read(|name| headers.get(name).map(HeaderValue::as_bytes))
    }

    /// The headers that [`TraceContext::read`] reads.
    pub(crate) fn headers(&self) -> Vec<(&'static str, String)> {
        let mut written = Written(Vec::new());
        TraceContextPropagator::new().inject_context(&self.remote(), &mut written);
        written.0
    }

    /// Writes it to `headers`, replacing any context there.
    pub(crate) fn write_http(&self, headers: &mut HeaderMap) {
        headers.remove(STATE);
        for (name, value) in self.headers() {
            let _ = HeaderValue::try_from(value).map(|value| headers.try_insert(name, value));
        }
    }

    /// Makes `span`, which must not have been entered yet, a child of this context.
    pub(crate) fn adopt(&self, span: &Span) {
        // It fails only for a span that is not exported.
        let _ = span.set_parent(self.remote());
    }

    pub(crate) fn link_from(self, span: &Span) {
        span.add_link(*self.0);
    }

    pub(super) fn trace_id(&self) -> String {
        self.0.trace_id().to_string()
    }

    fn remote(&self) -> Context {
        Context::new().with_remote_span_context((*self.0).clone())
    }
}

struct Received<'a> {
    parent: &'a str,
    state: Option<&'a str>,
}

impl Extractor for Received<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        if name == PARENT { Some(self.parent) } else { self.state }
    }

    fn keys(&self) -> Vec<&str> {
        vec![PARENT, STATE]
    }
}

struct Written(Vec<(&'static str, String)>);

impl Injector for Written {
    fn set(&mut self, name: &str, value: String) {
        if !value.is_empty() {
            self.0.push((if name == PARENT { PARENT } else { STATE }, value));
        }
    }
}
