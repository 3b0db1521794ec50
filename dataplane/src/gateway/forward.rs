//! Selects the request headers and query parameters that are forwarded to a backend.

use http::{HeaderMap, HeaderName, HeaderValue, header};
use weir_crds::resources::{Backend, Route};

use super::{GatewayOptions, template::Scope};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_VIA: HeaderName = HeaderName::from_static("x-forwarded-via");

pub(super) struct Forward {
    options: &'static GatewayOptions,
    headers: Names,
    query: Names,
}

/// A route's list, and the backend's that narrows it unless it is empty.
struct Names {
    route: Vec<String>,
    backend: Vec<String>,
}

impl Names {
    fn pass(&self, name: &str) -> bool {
        has(&self.route, name) && self.backend_takes(name)
    }

    fn backend_takes(&self, name: &str) -> bool {
        self.backend.is_empty() || has(&self.backend, name)
    }
}

fn has(list: &[String], name: &str) -> bool {
    list.iter().any(|one| one == name || one == "*")
}

impl Forward {
    pub(super) fn new(route: &Route, backend: &Backend, options: &'static GatewayOptions) -> Self {
        let lower = |names: &[String]| names.iter().map(|name| name.to_lowercase()).collect();
        let mut headers =
            Names { route: lower(&route.input_headers), backend: lower(&backend.input_headers) };
        if !options.forwards_body_headers && headers.route.is_empty() {
            headers.route.push(header::CONTENT_TYPE.to_string());
        }
        let query = Names {
            route: route.input_query_strings.clone(),
            backend: backend.input_query_strings.clone(),
        };
        Self { options, headers, query }
    }

    /// The caller's headers that are forwarded.
    pub(super) fn headers(&self, given: &HeaderMap, has_body: bool) -> HeaderMap {
        let describes_body = |name: &HeaderName| {
            has_body
                && self.options.forwards_body_headers
                && [header::CONTENT_TYPE, header::CONTENT_ENCODING].contains(name)
        };
        let stays = |name: &HeaderName| {
            is_hop_by_hop(name, given)
                || matches!(
                    name.as_str(),
                    "host" | "content-length" | "expect" | "weir-api-key" | "weir-subscription"
                )
        };
        let passing = given.iter().filter(|(name, _)| {
            (self.headers.pass(name.as_str()) || describes_body(name)) && !stays(name)
        });
        passing.map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    /// Sets the user agent and the `X-Forwarded-*` headers, replacing any that the caller sent.
    pub(super) fn add_forwarding_headers(&self, scope: &Scope<'_>, headers: &mut HeaderMap) {
        let host = scope.head.headers.get(header::HOST).cloned();
        let host = host.or_else(|| scope.head.uri.authority()?.as_str().try_into().ok());
        let own = HeaderValue::from_static(self.options.user_agent);
        let via = if headers.contains_key(header::USER_AGENT) {
            Some(own)
        } else {
            headers.insert(header::USER_AGENT, own)
        };
        let address = HeaderValue::try_from(scope.context.address.to_string()).ok();
        for (name, value) in
            [(FORWARDED_FOR, address), (FORWARDED_HOST, host), (FORWARDED_VIA, via)]
        {
            match value.filter(|_| self.headers.backend_takes(name.as_str())) {
                Some(value) => headers.insert(name, value),
                None => headers.remove(name),
            };
        }
    }

    /// The forwarded parameters, re-encoded and sorted by name.
    pub(super) fn query(&self, given: Option<&str>) -> String {
        let Some(given) = given.filter(|_| !self.query.route.is_empty()) else {
            return String::new();
        };
        let pairs =
            form_urlencoded::parse(given.as_bytes()).filter(|(name, _)| self.query.pass(name));
        let mut pairs: Vec<_> = pairs.collect();
        pairs.sort_by(|a, b| a.0.cmp(&b.0));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    }
}

/// Whether `name`, one of the headers in `all`, is a hop-by-hop header.
fn is_hop_by_hop(name: &HeaderName, all: &HeaderMap) -> bool {
    let name = name.as_str();
    let lines = all.get_all(header::CONNECTION).iter();
    let mut listed = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    matches!(name, "connection" | "keep-alive" | "te" | "trailer" | "transfer-encoding" | "upgrade")
        || name.starts_with("proxy-")
        || listed.any(|one| one.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
}

pub(super) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let names: Vec<_> =
        headers.keys().filter(|name| is_hop_by_hop(name, headers)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}
