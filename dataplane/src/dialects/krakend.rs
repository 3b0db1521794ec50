//! The KrakenD dialect: routes with KrakenD's statuses, headers and error bodies.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::Request,
    response::{IntoResponse, Response},
};
use http::{HeaderName, HeaderValue, Method, StatusCode, header::CONTENT_TYPE, request::Parts};
use serde_json::{Value, json};
use weir_crds::resources::{Backend, KrakendSettings, Route};

use crate::{
    gateway::{Failure, GatewayOptions, Outcome, Pipeline},
    http::dialect::{
        Dialect, Handler, Mount, Protection, Redirects, RequestContext, Routing, Setup,
    },
    runtime::{
        error::{Error, ErrorKind},
        message::{now_millis, rfc3339},
    },
};

/// The KrakenD release that this dialect imitates, as its headers spell it.
const KRAKEND_VERSION: &str = "Version 2.13";

const OPTIONS: GatewayOptions = GatewayOptions {
    is_success: |status| matches!(status, StatusCode::OK | StatusCode::CREATED),
    max_redirects: 10,
    user_agent: "KrakenD Version 2.13",
    // KrakenD gives concurrent calls 75% of the timeout, and a merge 85%.
    time_for_backends: |timeout, route| match route.concurrent_calls {
        Some(2..) => timeout * 75 / 100,
        _ if route.backends.len() > 1 => timeout * 85 / 100,
        _ => timeout,
    },
    merges_by_arrival: true,
    accepts_empty: false,
    rewrites_json: true,
    forwards_body_headers: false,
    knows_media_type_aliases: false,
};

const VERSION: HeaderName = HeaderName::from_static("x-krakend");
const COMPLETED: HeaderName = HeaderName::from_static("x-krakend-completed");

#[derive(Clone)]
pub(super) struct KrakenD(pub(crate) Arc<KrakendSettings>);

impl Dialect for KrakenD {
    /// A `produce` or `consume` route is served as a route with that as its only backend.
    fn route(&self, route: &Route, setup: &mut Setup<'_>) -> Result<Vec<Mount>, String> {
        let mut piped = route.clone();
        if piped.backends.is_empty() {
            let (produce, consume) = (route.produce.clone(), route.consume.clone());
            piped.backends.push(Backend { produce, consume, ..Backend::default() });
        }
        let pipeline = Pipeline::new(piped, &OPTIONS, setup)?;
        Ok(vec![Mount::of(route, PipelineHandler { dialect: self.clone(), pipeline })])
    }

    fn mounts(&self, _: &mut Setup<'_>) -> Vec<Mount> {
        let open = |method, path: &str, body: fn() -> Value| Mount {
            method,
            path: path.to_owned(),
            protection: Protection::None,
            handler: Arc::new(Router::new().fallback(async move || Json(body()))),
        };
        let health =
            || json!({"agents": {}, "now": rfc3339(now_millis()).to_string(), "status": "ok"});
        let debug =
            self.0.debug_endpoint.then(|| open(None, "/__debug/*", || json!({"message": "pong"})));
        [open(Some(Method::GET), "/__health", health)].into_iter().chain(debug).collect()
    }

    fn refuse(&self, error: Error, _: &Parts) -> Response {
        let page = |status, body: &Option<Value>, text: &'static str| match body {
            Some(json) => (status, Json(json)).into_response(),
            None => (status, [(CONTENT_TYPE, "text/plain")], text).into_response(),
        };
        let response = match error.kind {
            ErrorKind::NotFound => {
                page(StatusCode::NOT_FOUND, &self.0.not_found_body, "404 page not found")
            }
            ErrorKind::WrongMethod => page(
                StatusCode::METHOD_NOT_ALLOWED,
                &self.0.method_not_allowed_body,
                "405 method not allowed",
            ),
            ErrorKind::Unauthenticated => return StatusCode::UNAUTHORIZED.into_response(),
            ErrorKind::Forbidden => return StatusCode::FORBIDDEN.into_response(),
            ErrorKind::SlowDown => return StatusCode::TOO_MANY_REQUESTS.into_response(),
            ErrorKind::Overloaded | ErrorKind::Unavailable => {
                return StatusCode::SERVICE_UNAVAILABLE.into_response();
            }
            _ => self.failure(&[error.into()]),
        };
        signed(response, false)
    }

    fn shares_credential_headers(&self) -> bool {
        true
    }

    fn routing(&self) -> Routing {
        let is_on = |switch: Option<bool>| switch != Some(false);
        Routing {
            decodes_path: true,
            redirects: Redirects {
                trailing_slash: is_on(self.0.redirect_trailing_slash),
                fixed_path: is_on(self.0.redirect_fixed_path),
            },
            hides_methods: !is_on(self.0.method_not_allowed),
        }
    }
}

impl KrakenD {
    fn failure(&self, failures: &[Failure]) -> Response {
        let status = match failures.first() {
            Some(Failure::Status(refusal)) if refusal.is_passed => {
                let shown = self.0.return_error_message.then(|| refusal.response());
                return shown.unwrap_or_else(|| refusal.status.into_response());
            }
            Some(Failure::Other(error)) => match error.kind {
                ErrorKind::BadInput => StatusCode::BAD_REQUEST,
                ErrorKind::Forbidden => StatusCode::FORBIDDEN,
                ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            },
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        if !self.0.return_error_message {
            return status.into_response();
        }
        let lines = failures.iter().map(|failure| match failure {
            Failure::Status(refusal) => {
                format!("invalid status code {} {}", refusal.status.as_str(), refusal.call)
            }
            Failure::Late => "context deadline exceeded".to_owned(),
            Failure::Other(error) => error.to_string(),
        });
        (status, lines.collect::<Vec<_>>().join("\n")).into_response()
    }
}

fn signed(mut response: Response, is_complete: bool) -> Response {
    let headers = response.headers_mut();
    headers.insert(VERSION, HeaderValue::from_static(KRAKEND_VERSION));
    headers.insert(COMPLETED, HeaderValue::from_static(if is_complete { "true" } else { "false" }));
    response
}

struct PipelineHandler {
    dialect: KrakenD,
    pipeline: Pipeline,
}

impl Handler for PipelineHandler {
    async fn handle(&self, context: RequestContext, request: Request) -> Response {
        match self.pipeline.run(&context, request).await {
            Outcome::Passed(response) => signed(response, false),
            Outcome::Merged { response, is_complete } => signed(response, is_complete),
            Outcome::Failed(failures) => signed(self.dialect.failure(&failures), false),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_krakend_keeps_a_share_of_the_timeout_back() {
        for (backends, calls, share) in [(1, 1, 100), (2, 1, 85), (1, 2, 75), (2, 2, 75)] {
            let backends = vec![Backend::default(); backends];
            let route = Route { backends, concurrent_calls: Some(calls), ..Route::default() };
            let seconds = |options: &'static GatewayOptions| {
                (options.time_for_backends)(Duration::from_secs(100), &route).as_secs()
            };
            assert_eq!((seconds(&OPTIONS), seconds(&GatewayOptions::WEIR)), (share, 100));
        }
    }
}
