//! Blocks browser requests (CSRF and DNS rebinding) on the pod-local port, which needs no
//! credentials.

use std::net::IpAddr;

use http::{header, request::Parts};

use crate::runtime::error::{Error, ErrorKind, Result};

/// The host names allowed on the pod-local port. A web page can make its own name resolve to
/// loopback and so become same-origin; it cannot do that with any of these.
#[derive(Clone)]
pub(super) struct Hosts {
    /// When the port is not on loopback, other containers call it by a name without dots.
    takes_bare_names: bool,
    names: Vec<String>,
}

impl Hosts {
    pub(super) fn new(listening: IpAddr, names: Vec<String>) -> Self {
        Self { takes_bare_names: !listening.is_loopback(), names }
    }

    pub(super) fn check(&self, head: &Parts) -> Result<()> {
        let Some(authority) = authority(head) else { return Ok(()) };
        let authority = str::from_utf8(authority).unwrap_or("?.?");
        let name = authority.split(':').next().unwrap_or_default().trim_end_matches('.');
        let is_known = authority.starts_with('[')
            || name.parse::<IpAddr>().is_ok()
            || name.rsplit('.').next().is_some_and(|last| last.eq_ignore_ascii_case("localhost"))
            || (self.takes_bare_names && !name.contains('.'))
            || self.names.iter().any(|known| known.eq_ignore_ascii_case(name));
        is_known.then_some(()).ok_or_else(|| {
            ErrorKind::Forbidden.because(format!(
                "the Host {name:?} is not this port's; call it as localhost or by its address, or \
                 start it with --allow-host"
            ))
        })
    }
}

fn authority(head: &Parts) -> Option<&[u8]> {
    let host = head.headers.get(header::HOST).map(http::HeaderValue::as_bytes);
    host.or_else(|| Some(head.uri.authority()?.as_str().as_bytes()))
}

/// Whether the request comes from a page of another origin.
pub(super) fn is_foreign(head: &Parts) -> bool {
    const FETCH_SITE: http::HeaderName = http::HeaderName::from_static("sec-fetch-site");
    let Some(origin) = head.headers.get(header::ORIGIN) else {
        // An image or a link sends no Origin, and its GET would consume messages.
        return head
            .headers
            .get(FETCH_SITE)
            .is_some_and(|router| router != "same-origin" && router != "none");
    };
    let origin = origin.as_bytes();
    let host = origin.strip_prefix(b"http://").or_else(|| origin.strip_prefix(b"https://"));
    !host.zip(authority(head)).is_some_and(|(theirs, ours)| theirs.eq_ignore_ascii_case(ours))
}

pub(super) fn refusal() -> Error {
    ErrorKind::Forbidden.because(
        "a page of another origin may not make this request; allow its Origin in spec.cors of an \
         ApiEndpoint",
    )
}
