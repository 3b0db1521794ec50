//! The settings of the dialect `Gravitee`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Fault, HumanDuration,
    resources::{ApiEndpointSpec, Method, Route, is_default},
};

const MAX_LIMIT_DURATION: HumanDuration = HumanDuration::seconds(3600);
const MIN_HEARTBEAT: HumanDuration = HumanDuration::seconds(2);

/// The entrypoints of a Gravitee message API. Their QoS is that of the caller's `consume` entry.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GraviteeSettings {
    /// Which of `HttpGet`, `HttpPost`, `Sse` and `WebSocket` are served. By default all are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 4))]
    pub entrypoints: Vec<Entrypoint>,
    /// Settings of `HttpGet`, which reads a `consume` route a page at a time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub http_get: HttpGetEntrypoint,
    /// Settings of `HttpPost`, which publishes to a `produce` route.
    #[serde(default, skip_serializing_if = "is_default")]
    pub http_post: HttpPostEntrypoint,
    /// Settings of `Sse`, which streams a `consume` route.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sse: SseEntrypoint,
    /// Settings of `WebSocket`, which uses the `produce` and the `consume` route of one path.
    #[serde(default, skip_serializing_if = "is_default")]
    pub websocket: WebSocketEntrypoint,
    /// Send ids and cursors in base64. True by default. Both forms are always accepted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encode_message_id: Option<bool>,
}

/// An entrypoint of a Gravitee message API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Entrypoint {
    /// A page of messages for a `GET`.
    HttpGet,
    /// One message from a `POST`.
    HttpPost,
    /// Server-sent events.
    Sse,
    /// Bare messages in both directions.
    WebSocket,
}

/// How a page is filled and written.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HttpGetEntrypoint {
    /// The most messages in a page; 500 by default. `?limit=` can lower it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 2000))]
    pub messages_limit_count: Option<i32>,
    /// How long a request waits for its page to fill; 5s by default, and at most 1h. `0s` means 1h.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messages_limit_duration: Option<HumanDuration>,
    /// Include each message's `headers` in the page.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers_in_payload: bool,
    /// Include each message's `metadata` in the page.
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata_in_payload: bool,
}

/// How a posted request becomes a message.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HttpPostEntrypoint {
    /// Copy all request headers to the message, except credentials.
    #[serde(default, skip_serializing_if = "is_default")]
    pub request_headers_to_message: bool,
}

/// The settings of server-sent events.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SseEntrypoint {
    /// The idle time after which a heartbeat comment is sent, from 2s to 1h; 5s by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heartbeat_interval: Option<HumanDuration>,
    /// Send a message's headers as comments of its event.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers_as_comment: bool,
    /// Send a message's metadata as comments of its event.
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata_as_comment: bool,
}

/// The directions of a WebSocket.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WebSocketEntrypoint {
    /// Publish incoming frames. True by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub publisher: Option<bool>,
    /// Send the messages that are consumed. True by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscriber: Option<bool>,
}

impl HttpGetEntrypoint {
    /// How long a page waits, with its default filled in.
    pub fn duration(&self) -> HumanDuration {
        let given = self.messages_limit_duration.unwrap_or(HumanDuration::seconds(5));
        if given.get().is_zero() { MAX_LIMIT_DURATION } else { given }
    }
}

impl SseEntrypoint {
    /// The heartbeat interval, with its default filled in.
    pub fn heartbeat(&self) -> HumanDuration {
        self.heartbeat_interval.unwrap_or(HumanDuration::seconds(5))
    }
}

impl GraviteeSettings {
    /// Whether `entrypoint` is served.
    pub fn serves(&self, entrypoint: Entrypoint) -> bool {
        self.entrypoints.is_empty() || self.entrypoints.contains(&entrypoint)
    }

    /// Whether a WebSocket publishes to `route`.
    pub fn publishes_frames_to(&self, route: &Route) -> bool {
        self.serves(Entrypoint::WebSocket)
            && self.websocket.publisher != Some(false)
            && route.produce.is_some()
            && route.method() == Method::Post
    }

    /// The first fault of an endpoint with these settings. Its field is relative to `spec`.
    pub(super) fn check(&self, spec: &ApiEndpointSpec) -> Result<(), Fault> {
        if self.http_get.duration() > MAX_LIMIT_DURATION {
            let message = format!("give {MAX_LIMIT_DURATION} at most");
            return Err(Fault::invalid("gravitee.httpGet.messagesLimitDuration", message));
        }
        if !(MIN_HEARTBEAT..=MAX_LIMIT_DURATION).contains(&self.sse.heartbeat()) {
            let message = format!("give {MIN_HEARTBEAT} to {MAX_LIMIT_DURATION}");
            return Err(Fault::invalid("gravitee.sse.heartbeatInterval", message));
        }
        let is_guarded = |route: &Route| {
            route.jwt.is_some()
                || route.request_schema.is_some()
                || route.rate_limit.is_some()
                || route.caller_rate_limit.is_some()
        };
        let mut routes = spec.routes.iter();
        match routes.position(|route| self.publishes_frames_to(route) && is_guarded(route)) {
            Some(at) => Err(Fault::invalid(
                format!("routes[{at}]"),
                "a WebSocket's frames would not pass this route's jwt, requestSchema and limits; \
                 set gravitee.websocket.publisher to false",
            )),
            None => Ok(()),
        }
    }
}
