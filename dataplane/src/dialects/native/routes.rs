//! The routes of an ApiEndpoint with the dialect `Weir`.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::Request,
    response::{IntoResponse, Response},
};
use http::{HeaderName, Method, request::Parts};
use weir_crds::{HumanDuration, resources::Route};

use super::{Call, Problem, Settling, ignored::Ignored};
use crate::{
    gateway::{
        Failure, GatewayOptions, Outcome, Pipeline,
        template::{MessageTemplate, Scope, TopicTemplate},
    },
    http::{
        body,
        dialect::{Dialect, Handler, Mount, Protection, RequestContext, Setup},
        envelope,
    },
    runtime::{
        error::{Error, ErrorKind, Result},
        message::Message,
    },
};

/// Tells whether every backend returned its data.
const COMPLETE: HeaderName = HeaderName::from_static("weir-complete");

pub(crate) struct Weir;

impl Dialect for Weir {
    fn route(&self, route: &Route, setup: &mut Setup<'_>) -> Result<Vec<Mount>, String> {
        let home = &setup.endpoint.id.namespace;
        if let Some(produce) = &route.produce {
            let publication = MessageTemplate::new(produce, home)?;
            return Ok(vec![Mount::of(route, Produce { publication, timeout: route.timeout })]);
        }
        let Some(consume) = &route.consume else {
            return Ok(vec![Mount::of(
                route,
                Pipeline::new(route.clone(), &GatewayOptions::WEIR, setup)?,
            )]);
        };
        let topic = TopicTemplate::new(&consume.topic, home)?;
        let settles = Settling::ALL.map(|(verb, settling)| Mount {
            method: Some(Method::POST),
            path: format!("{}/{verb}", route.path.trim_end_matches('/')),
            protection: Protection::Identity,
            handler: Arc::new(Consume { topic: topic.clone(), settling: Some(settling) }),
        });
        Ok([Mount::of(route, Consume { topic, settling: None })]
            .into_iter()
            .chain(settles)
            .collect())
    }

    fn mounts(&self, setup: &mut Setup<'_>) -> Vec<Mount> {
        let bases = setup.endpoint.base_paths.iter();
        bases.flat_map(|base| Mount::under(base, super::router(Arc::default()))).collect()
    }

    fn refuse(&self, error: Error, _: &Parts) -> Response {
        Problem::from(error).into_response()
    }
}

struct Produce {
    publication: MessageTemplate,
    timeout: Option<HumanDuration>,
}

impl Handler for Produce {
    async fn handle(&self, context: RequestContext, request: Request) -> Response {
        let producing = self.produce(&context, request);
        let Some(timeout) = self.timeout else { return producing.await.into_response() };
        let late = |_| {
            let cause =
                format!("the route's timeout of {timeout} passed, so the outcome is unknown");
            Err(ErrorKind::OutcomeUnknown.because(cause).into())
        };
        let answer = tokio::time::timeout_at(context.began + timeout.get(), producing).await;
        answer.unwrap_or_else(late).into_response()
    }
}

impl Produce {
    async fn produce(
        &self,
        context: &RequestContext,
        request: Request,
    ) -> Result<Response, Problem> {
        let (mut head, mut body) = request.into_parts();
        let mut message = Message::default();
        if self.publication.topic.reads_message() {
            let bytes = body::read(&head.headers, body).await?.bytes;
            body::forget_coding(&mut head.headers);
            (message, body) =
                (envelope::to_message(&head.headers, bytes.clone())?, Body::from(bytes));
        }
        let topic = self.publication.topic.fill(&Scope::new(&head, context), &message)?;
        let (ignored, request) = (Ignored::address_headers(&head), Request::from_parts(head, body));
        let call = Call::new(Arc::clone(&context.caller), topic.clone(), request);
        let producing = super::produce(call, |head, subscription, message| {
            let scope = Scope::new(head, context).acting(subscription, &topic);
            self.publication.complete(&scope, message)
        });
        Ok(ignored.report(producing.await))
    }
}

struct Consume {
    topic: TopicTemplate,
    settling: Option<Settling>,
}

impl Handler for Consume {
    async fn handle(&self, context: RequestContext, request: Request) -> Response {
        let (mut head, body) = request.into_parts();
        let topic = match self.topic.fill(&Scope::new(&head, &context), &Message::default()) {
            Ok(topic) => topic,
            Err(error) => return Problem::from(error).into_response(),
        };
        let caller = Arc::clone(&context.caller);
        head.extensions.insert(context);
        let call = Call::new(caller, topic, Request::from_parts(head, body));
        match self.settling {
            None => super::consume(call).await,
            Some(settling) => super::settle(call, settling).await,
        }
        .into_response()
    }
}

impl Handler for Pipeline {
    async fn handle(&self, context: RequestContext, request: Request) -> Response {
        self.answer(&context, request).await.map_err(Problem::from).into_response()
    }
}

impl Pipeline {
    /// The response in Weir's format. The dialect formats any error.
    pub(crate) async fn answer(
        &self,
        context: &RequestContext,
        request: Request,
    ) -> Result<Response> {
        let failure = match self.run(context, request).await {
            Outcome::Passed(response) => return Ok(response),
            Outcome::Merged { response, is_complete } => {
                let complete = [(COMPLETE, if is_complete { "true" } else { "false" })];
                return Ok((complete, response).into_response());
            }
            Outcome::Failed(failures) => failures.into_iter().next(),
        };
        Err(match failure {
            Some(Failure::Status(refusal)) if refusal.is_passed => return Ok(refusal.response()),
            Some(Failure::Status(refusal)) => ErrorKind::BadGateway
                .because(format!("a backend answered {}; see its log", refusal.status)),
            Some(Failure::Other(error)) => error,
            Some(Failure::Late) | None => ErrorKind::GatewayTimeout.because(
                "no backend answered within the route's timeout, so the outcome is unknown",
            ),
        })
    }
}
