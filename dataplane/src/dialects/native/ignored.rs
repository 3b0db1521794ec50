//! Tells a caller which parts of its request had no effect, in the header `Weir-Ignored`.

use axum::response::{IntoResponse, Response};
use http::{HeaderName, HeaderValue, request::Parts};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::addressing::{ADDRESS, EFFECTS, Names};
use crate::{delivery::Producer, http::envelope, runtime::message::Message};

const IGNORED: HeaderName = HeaderName::from_static("weir-ignored");
/// These keep the header short, whatever the request has.
const MAX_NAMES: usize = 10;
const MAX_NAME_CHARS: usize = 60;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// The `Weir-` headers that every request may have.
const COMMON_HEADERS: [&str; 5] = [
    "weir-api-key",
    "weir-client-id",
    "weir-request-id",
    "weir-subscription",
    "weir-transaction-id",
];

/// A kind of request, by the parameters and headers that it reads.
#[derive(Clone, Copy)]
pub(super) enum Operation {
    Produce,
    Consume,
    Other,
}

impl Operation {
    fn reads_parameter(self, name: &str) -> bool {
        matches!(self, Self::Consume)
            && ["max", "wait", "cursor", "since", "body", "clientId", "subscription"]
                .contains(&name)
    }

    fn reads_header(self, name: &str) -> bool {
        let is_address = || ADDRESS.iter().any(|(_, header, _)| *header == name);
        COMMON_HEADERS.contains(&name)
            || (matches!(self, Self::Produce) && (envelope::reads(name) || is_address()))
    }
}

/// The parts of one request that had no effect.
#[derive(Default)]
pub(super) struct Ignored(Vec<String>);

impl Ignored {
    /// The query parameters and `Weir-` headers that `operation` does not know.
    pub(super) fn unknown(head: &Parts, operation: Operation) -> Self {
        let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let parameters = query.filter(|(name, _)| !operation.reads_parameter(name));
        let parameters = parameters.map(|(name, _)| format!("?{}", shorten(&name)));
        let headers = head.headers.keys().map(HeaderName::as_str);
        let headers =
            headers.filter(|name| name.starts_with("weir-") && !operation.reads_header(name));
        Self(parameters.chain(headers.map(shorten)).take(MAX_NAMES).collect())
    }

    /// The headers of an address, for a route that decides the address itself.
    pub(super) fn address_headers(head: &Parts) -> Self {
        let given = ADDRESS.iter().filter(|(_, header, _)| head.headers.contains_key(*header));
        Self(given.map(|(_, header, _)| (*header).to_owned()).collect())
    }

    /// The options of `messages` that the broker of `producer` does not act on, each under the
    /// `name` that the caller used.
    pub(super) fn unsupported(
        producer: &Producer,
        messages: &[Message],
        name: fn(&Names) -> &'static str,
    ) -> Self {
        let unsupported = ADDRESS.iter().chain(&EFFECTS).filter(|(option, ..)| {
            messages.iter().any(|message| message.asks_for(*option)) && !producer.supports(*option)
        });
        Self(unsupported.map(|names| name(names).to_owned()).collect())
    }

    /// Forgets the names that are not headers of the request.
    pub(super) fn keep_headers_of(&mut self, head: &Parts) {
        self.0.retain(|name| head.headers.contains_key(name));
    }

    /// Adds them to `response`, and logs them.
    pub(super) fn report(self, response: impl IntoResponse) -> Response {
        let mut response = response.into_response();
        if !self.0.is_empty() {
            let ignored = self.0.join(", ");
            tracing::warn!(
                ignored,
                "parts of a request had no effect, since this route or this broker does not know \
                 them; correct their names, or leave them out"
            );
            // Many clients read only the first line of a header.
            let earlier = response.headers().get(IGNORED).and_then(|value| value.to_str().ok());
            let all = [Some(&*ignored), earlier].into_iter().flatten().collect::<Vec<_>>();
            if let Ok(value) = HeaderValue::try_from(all.join(", ")) {
                response.headers_mut().insert(IGNORED, value);
            }
        }
        response
    }
}

fn shorten(name: &str) -> String {
    let start: String = name.chars().take(MAX_NAME_CHARS).collect();
    utf8_percent_encode(&start, ESCAPED).to_string()
}
