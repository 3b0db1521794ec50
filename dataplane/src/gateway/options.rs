//! The options by which a dialect adjusts how the gateway treats backends.

use std::time::Duration;

use http::StatusCode;
use weir_crds::resources::Route;

#[expect(clippy::struct_excessive_bools, reason = "each is an independent option")]
pub(crate) struct GatewayOptions {
    pub(crate) is_success: fn(StatusCode) -> bool,
    pub(crate) max_redirects: usize,
    pub(crate) user_agent: &'static str,
    /// The part of a route's timeout that its backends get.
    pub(crate) time_for_backends: fn(Duration, &Route) -> Duration,
    /// If two backends return the same key, the slower one wins instead of the one listed later.
    pub(crate) merges_by_arrival: bool,
    /// An empty response counts as a success.
    pub(crate) accepts_empty: bool,
    /// JSON is written as Go writes it: compact, with sorted keys, and with `<`, `>` and `&`
    /// escaped. Otherwise the parts that were not reshaped are copied unchanged.
    pub(crate) rewrites_json: bool,
    /// `Content-Type` and `Content-Encoding` are always forwarded with a body. Otherwise only
    /// `Content-Type` is, and only by a route that has no `inputHeaders`.
    pub(crate) forwards_body_headers: bool,
    /// Content negotiation also recognises `text/xml` and `application/yaml`.
    pub(crate) knows_media_type_aliases: bool,
}

impl GatewayOptions {
    /// Weir's own behaviour.
    pub(crate) const WEIR: Self = Self {
        is_success: |status| status.is_success(),
        max_redirects: 0,
        user_agent: concat!("Weir/", env!("CARGO_PKG_VERSION")),
        time_for_backends: |timeout, _| timeout,
        merges_by_arrival: false,
        accepts_empty: true,
        rewrites_json: false,
        forwards_body_headers: true,
        knows_media_type_aliases: true,
    };
}
