//! Gravitee's webhook entrypoint: the headers that `push` sends, and how it interprets the
//! response.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::{
    http::{dialect::PushFormat, envelope},
    runtime::message::Message,
};

/// These describe one connection or request, so a message must not set them for another.
const PER_REQUEST_HEADERS: [&str; 13] = [
    "accept-encoding",
    "authorization",
    "connection",
    "content-length",
    "cookie",
    "expect",
    "host",
    "keep-alive",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

pub(in crate::dialects) const FORMAT: PushFormat = PushFormat { headers, is_final };

/// The message's headers under their own names, as far as HTTP can carry them.
fn headers(message: &Message) -> HeaderMap {
    let carried = |name: &str, value: &[u8]| -> Option<(HeaderName, HeaderValue)> {
        let name = HeaderName::try_from(name).ok()?;
        Some((name, envelope::plain(value)?))
            .filter(|(name, _)| !PER_REQUEST_HEADERS.contains(&name.as_str()))
    };
    let mut headers = HeaderMap::new();
    for header in &message.headers {
        if let Some((name, value)) =
            carried(&header.name, header.value.as_deref().unwrap_or_default())
        {
            let _ = headers.try_append(name, value);
        }
    }
    headers
}

fn is_final(status: StatusCode) -> bool {
    status.is_client_error() || status.is_redirection()
}
