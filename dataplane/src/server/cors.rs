//! CORS: answers preflight requests, and adds the response headers.

use axum::response::Response;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
use weir_crds::resources;

const TRUE: HeaderValue = HeaderValue::from_static("true");
const PREFLIGHT_VARIES: &str =
    "Origin, Access-Control-Request-Method, Access-Control-Request-Headers";

pub(super) struct Cors {
    spec: resources::Cors,
    exposed: Option<HeaderValue>,
}

/// The method that a browser asks about, if the request is a preflight.
pub(super) fn preflight_method(head: &Parts) -> Option<Method> {
    if head.method != Method::OPTIONS || !head.headers.contains_key(header::ORIGIN) {
        return None;
    }
    head.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)?.as_bytes().try_into().ok()
}

/// Whether `list` allows `item`. An empty list allows everything.
fn admits(list: &[String], item: &str) -> bool {
    list.is_empty() || list.iter().any(|one| one == "*" || one.eq_ignore_ascii_case(item))
}

impl Cors {
    pub(super) fn new(spec: &resources::Cors) -> Self {
        let mut spec = spec.clone();
        for origin in &mut spec.allow_origins {
            origin.make_ascii_lowercase();
        }
        let exposed = HeaderValue::try_from(spec.expose_headers.join(", ")).ok();
        Self { spec, exposed: exposed.filter(|names| !names.is_empty()) }
    }

    /// The value of `Access-Control-Allow-Origin`, if the request's page may use `method`.
    pub(super) fn permit(&self, head: &Parts, method: &Method) -> Option<HeaderValue> {
        let value = head.headers.get(header::ORIGIN)?;
        let origin = value.to_str().ok()?.to_ascii_lowercase();
        let allowed =
            self.spec.allow_origins.iter().find(|allowed| match allowed.split_once('*') {
                Some((start, end)) => {
                    origin.strip_prefix(start).is_some_and(|rest| rest.ends_with(end))
                }
                None => **allowed == origin,
            })?;
        admits(&self.spec.allow_methods, method.as_str())
            .then(|| if allowed == "*" { HeaderValue::from_static("*") } else { value.clone() })
    }

    /// A rejected preflight has the same status, but no `Access-Control-Allow-*` headers.
    pub(super) fn preflight(&self, head: &Parts, method: &Method) -> Response {
        let spec = &self.spec;
        let mut response = Response::default();
        let status =
            spec.preflight_status.and_then(|code| u16::try_from(code).ok()?.try_into().ok());
        *response.status_mut() = status.unwrap_or(StatusCode::NO_CONTENT);
        let headers = response.headers_mut();
        headers.insert(header::VARY, HeaderValue::from_static(PREFLIGHT_VARIES));

        let asked = head.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS);
        let names =
            asked.map_or("", |names| names.to_str().unwrap_or("?")).split(',').map(str::trim);
        let takes_all =
            names.filter(|name| !name.is_empty()).all(|name| admits(&spec.allow_headers, name));
        let Some(origin) = self.permit(head, method).filter(|_| takes_all) else { return response };
        let is_private = head.headers.contains_key("access-control-request-private-network");
        let allowing = [
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, Some(origin)),
            (header::ACCESS_CONTROL_ALLOW_METHODS, method.as_str().try_into().ok()),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, asked.cloned()),
            (header::ACCESS_CONTROL_ALLOW_CREDENTIALS, spec.allow_credentials.then_some(TRUE)),
            (header::ACCESS_CONTROL_MAX_AGE, spec.max_age.map(|age| age.whole_seconds().into())),
            (
                HeaderName::from_static("access-control-allow-private-network"),
                (is_private && spec.allow_private_network).then_some(TRUE),
            ),
        ];
        headers.extend(allowing.into_iter().filter_map(|(name, value)| Some((name, value?))));
        response
    }

    /// Adds the CORS headers to a response, replacing any that a backend set.
    pub(super) fn decorate(&self, permit: Option<HeaderValue>, headers: &mut HeaderMap) {
        headers.append(header::VARY, HeaderValue::from_static("Origin"));
        headers.remove(header::ACCESS_CONTROL_ALLOW_ORIGIN);
        headers.remove(header::ACCESS_CONTROL_ALLOW_CREDENTIALS);
        let Some(origin) = permit else { return };
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        if self.spec.allow_credentials {
            headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, TRUE);
        }
        headers.extend(
            self.exposed.clone().map(|names| (header::ACCESS_CONTROL_EXPOSE_HEADERS, names)),
        );
    }
}
