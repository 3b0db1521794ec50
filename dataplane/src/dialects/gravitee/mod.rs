//! The Gravitee dialect: routes that behave like Gravitee's message APIs.
//!
//! A `produce` route is the entrypoint HTTP POST, and a `consume` route is HTTP GET and SSE. A
//! WebSocket uses both routes of its path. The webhook is a form of `push`.

mod event_id;
mod failure;
#[cfg(test)]
mod fuzz;
mod identifiers;
mod item;
mod page;
mod publishing;
mod query;
mod reading;
mod sse;
pub(super) mod webhook;
mod websocket;

use std::sync::Arc;

use axum::{body::Body, extract::Request, response::Response};
use http::{HeaderName, Method, request::Parts};
use weir_crds::{
    Id,
    resources::{self, Entrypoint, GraviteeSettings, Route},
};

use self::{
    failure::Failure,
    identifiers::{Clients, Identifier},
    publishing::PublishTarget,
    reading::Sources,
};
use crate::{
    delivery::{Permit, TopicRef},
    gateway::{
        GatewayOptions, Pipeline,
        template::{RequestIds, Scope, TopicTemplate},
    },
    http::{
        accept,
        dialect::{Credential, Dialect, Handler, Mount, RequestContext, Setup},
        upgrade,
    },
    runtime::{
        error::{Error, Result},
        message::Message,
    },
};

const API_KEY: HeaderName = HeaderName::from_static("x-gravitee-api-key");
const MAX_TOPICS: usize = 16;

pub(super) struct Gravitee;

impl Dialect for Gravitee {
    fn route(&self, route: &Route, setup: &mut Setup<'_>) -> Result<Vec<Mount>, String> {
        let endpoint = setup.endpoint;
        let (home, settings) = (&endpoint.id.namespace, endpoint.settings.gravitee.clone());
        let settings = settings.unwrap_or_default();
        let entry =
            |work| Entry { settings: settings.clone(), clients: Clients::of(endpoint), work };
        let beside = || endpoint.routes.iter().filter(|other| other.path == route.path);
        if route.consume.is_some() {
            let frames = beside().find(|other| settings.publishes_frames_to(other));
            let frames = frames.map_or(Ok(None), |other| PublishTarget::of(other, home))?;
            let work = Work::Read { sources: Sources::of(route, home)?, frames };
            return Ok(vec![Mount::of(route, entry(work))]);
        }
        let Some(target) = PublishTarget::of(route, home)? else {
            let pipeline = Pipeline::new(route.clone(), &GatewayOptions::WEIR, setup)?;
            return Ok(vec![Mount::of(route, entry(Work::Call(pipeline.into())))]);
        };
        let mut mounts = vec![Mount::of(route, entry(Work::Post(Arc::clone(&target))))];
        if settings.publishes_frames_to(route)
            && beside().all(|other| other.method() != resources::Method::Get)
        {
            let socket = entry(Work::Read { sources: None, frames: Some(target) });
            mounts.push(Mount { method: Some(Method::GET), ..Mount::of(route, socket) });
        }
        Ok(mounts)
    }

    fn mounts(&self, _: &mut Setup<'_>) -> Vec<Mount> {
        Vec::new()
    }

    fn refuse(&self, error: Error, head: &Parts) -> Response {
        let mut response = Failure::before_routing(error).respond(accept::json(&head.headers));
        response.headers_mut().extend(identifiers::headers(&identifiers::of_request(head)));
        response
    }

    fn take_credential(&self, head: &mut Parts) -> Result<Option<Credential>> {
        let in_header = head.headers.remove(API_KEY).map(|key| key.as_bytes().to_vec());
        let key = in_header.or(query::take(head, "api-key").map(String::into_bytes));
        let token = query::take(head, "access_token").map(Credential::Token);
        Ok(token.or(key.map(Credential::ApiKey)))
    }

    fn client_id_claims(&self) -> &'static [&'static str] {
        &["azp", "aud", "client_id"]
    }

    fn shares_credential_headers(&self) -> bool {
        true
    }
}

/// One route.
struct Entry {
    settings: GraviteeSettings,
    clients: Clients,
    work: Work,
}

enum Work {
    Post(Arc<PublishTarget>),
    /// `frames` is where a WebSocket publishes.
    Read {
        sources: Option<Sources>,
        frames: Option<Arc<PublishTarget>>,
    },
    Call(Box<Pipeline>),
}

/// An authenticated request.
struct Call {
    context: RequestContext,
    head: Parts,
    client: Identifier,
}

impl Call {
    fn stream_permit(&self) -> Result<Permit> {
        Permit::for_stream(self.context.caller.clients().keys().next())
    }

    fn scope(&self) -> Scope<'_> {
        Scope::new(&self.head, &self.context)
    }

    fn wanted<'a>(&'a self, topic: &'a str) -> TopicRef<'a> {
        crate::http::dialect::wanted(&self.head.headers, topic)
    }

    /// The topics that `template` lists for this request.
    fn topics(&self, template: &TopicTemplate, message: &Message) -> Result<Vec<String>, Failure> {
        let topics = template.fill_list(&self.scope(), message).map_err(Failure::of_override)?;
        if !(1..=MAX_TOPICS).contains(&topics.len()) {
            let cause = format!("the route's topic must evaluate to 1 to {MAX_TOPICS} names");
            return Err(Failure::invalid_configuration(cause));
        }
        Ok(topics.iter().map(Id::to_string).collect())
    }
}

impl Handler for Entry {
    async fn handle(&self, context: RequestContext, request: Request) -> Response {
        let (mut head, body) = request.into_parts();
        let ids: RequestIds = identifiers::of_request(&head);
        let client = self.clients.identify(&context, &head);
        let (mut echoed, as_json) = (identifiers::headers(&ids), accept::json(&head.headers));
        head.headers.extend(echoed.clone());
        head.extensions.insert(ids);
        echoed.extend(client.header());

        let served = self.serve(Call { context, head, client }, body).await;
        let mut response = served.unwrap_or_else(|failure| failure.respond(as_json));
        response.headers_mut().extend(echoed);
        response
    }
}

impl Entry {
    /// The most specific enabled entrypoint handles the request.
    async fn serve(&self, call: Call, body: Body) -> Result<Response, Failure> {
        let Self { settings, work, .. } = self;
        let headers = &call.head.headers;
        let upgrades = upgrade::is_asked_for(headers);
        match work {
            Work::Post(target) if settings.serves(Entrypoint::HttpPost) => {
                publishing::post(target, &settings.http_post, &call, body).await
            }
            Work::Read { sources, frames }
                if upgrades && settings.serves(Entrypoint::WebSocket) =>
            {
                let sources =
                    sources.as_ref().filter(|_| settings.websocket.subscriber != Some(false));
                websocket::open(sources, frames.clone(), call).await
            }
            Work::Read { sources: Some(sources), .. }
                if settings.serves(Entrypoint::Sse)
                    && accept::names(headers, "text/event-stream") =>
            {
                sse::open(sources, settings, &call).await
            }
            Work::Read { sources: Some(sources), .. } if settings.serves(Entrypoint::HttpGet) => {
                page::open(sources, settings, &call).await
            }
            Work::Call(pipeline) => {
                Ok(pipeline.answer(&call.context, Request::from_parts(call.head, body)).await?)
            }
            Work::Post(_) | Work::Read { .. } => Err(Failure::no_entrypoint()),
        }
    }
}
