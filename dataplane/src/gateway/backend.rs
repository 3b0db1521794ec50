//! One backend of a route, with its breaker, its rate limit and its concurrent copies.

use std::sync::Arc;

use axum::{body::Body, response::Response};
use bytes::Bytes;
use futures::{FutureExt, future::select_ok};
use tokio::time::Instant;
use weir_crds::resources::{self, Route};

use super::{
    Failure, GatewayOptions,
    breaker::{Breaker, Trial},
    call::Call,
    data::{self, Node, Object},
    failure::{ErrorResponse, by},
    forward::Forward,
    service::Service,
    template::{MessageTemplate, Scope, TopicTemplate},
    topic::{self, Lease},
};
use crate::{
    http::{body, budget::Reservation, dialect::Setup},
    runtime::{
        error::ErrorKind,
        telemetry::metrics::{Counter, sidecar::BACKEND_FAILURES},
        token_bucket::Bucket,
    },
};

pub(super) struct Backend {
    spec: Arc<resources::Backend>,
    options: &'static GatewayOptions,
    kind: Kind,
    copies: u32,
    /// Whether its error status is passed to the caller.
    passes_status: bool,
    breaker: Option<Arc<Breaker>>,
    bucket: Option<Arc<Bucket>>,
    failures: Arc<Counter>,
}

enum Kind {
    Http(Box<Service>),
    Produce(MessageTemplate, Forward),
    Consume(TopicTemplate),
}

/// One backend's part of the response.
#[derive(Default)]
pub(super) struct BackendData {
    pub(super) data: Option<Object>,
    pub(super) is_complete: bool,
    /// The size of the response that it was parsed from.
    pub(super) size: usize,
    pub(super) held: Option<Reservation>,
    pub(super) lease: Option<Lease>,
}

impl Backend {
    pub(super) fn new(
        route: &Route,
        index: usize,
        options: &'static GatewayOptions,
        setup: &mut Setup<'_>,
    ) -> Result<Self, String> {
        let spec = route.backends.get(index).ok_or("it has no such backend")?;
        let (id, forward) = (&setup.endpoint.id, Forward::new(route, spec, options));
        let kind = match (&spec.produce, &spec.consume) {
            (Some(produce), _) => {
                Kind::Produce(MessageTemplate::new(produce, &id.namespace)?, forward)
            }
            (_, Some(consume)) => Kind::Consume(TopicTemplate::new(&consume.topic, &id.namespace)?),
            _ => Kind::Http(Service::new(route, spec, forward, options, setup.cache)?.into()),
        };
        let name = format!("backend {index} of {} {} in {id}", route.method().as_str(), route.path);
        let breaker = spec.circuit_breaker.map(|settings| {
            setup.cache.get((&name, &spec.hosts, settings), || Breaker::new(name.clone(), settings))
        });
        Ok(Self {
            spec: spec.clone().into(),
            options,
            kind,
            copies: route.concurrent_calls.map_or(1, i32::unsigned_abs),
            passes_status: spec.pass_error_status
                && index == 0
                && (route.sequential || route.backends.len() == 1),
            breaker,
            failures: BACKEND_FAILURES.series([&id.to_string(), &route.path, &index.to_string()]),
            bucket: spec
                .rate_limit
                .map(|limit| setup.cache.get((&name, limit), || Bucket::new(&limit))),
        })
    }

    /// Streams `body` to the backend and streams its response back, until `deadline`.
    pub(super) async fn pass(
        &self,
        scope: Scope<'_>,
        body: Body,
        deadline: Instant,
    ) -> Result<Response, Failure> {
        let Kind::Http(service) = &self.kind else {
            return Err(Failure::of_backend("no-op needs a backend with hosts"));
        };
        let response = self.guarded(by(deadline, service.pass(scope, body))).await?;
        let late = |()| ErrorKind::GatewayTimeout.because("the route's timeout has passed");
        Ok(response
            .map(|body| body::until(body, Box::pin(tokio::time::sleep_until(deadline)).map(late))))
    }

    /// The first copy to succeed cancels the others. If all fail, the last failure is returned.
    pub(super) async fn call(&self, call: Call<'_>) -> Result<BackendData, Failure> {
        let copies = (0..self.copies.max(1)).map(|_| Box::pin(self.guarded(self.attempt(call))));
        match (select_ok(copies).await, &self.spec.error_details) {
            (Ok((piece, _cancelled)), _) => Ok(piece),
            (Err(Failure::Status(refusal)), Some(name)) => Ok(details(name, &refusal)),
            (Err(Failure::Status(mut refusal)), None) => {
                refusal.is_passed = self.passes_status;
                Err(Failure::Status(refusal))
            }
            (Err(failure), _) => Err(failure),
        }
    }

    async fn attempt(&self, call: Call<'_>) -> Result<BackendData, Failure> {
        match &self.kind {
            Kind::Http(service) => {
                let (bytes, held) = by(call.deadline, service.fetch(call)).await?;
                Ok(BackendData { held: Some(held), ..self.read(bytes).await? })
            }
            Kind::Produce(publication, forward) => {
                by(call.deadline, topic::publish(publication, forward, call)).await?;
                Ok(BackendData { is_complete: true, ..BackendData::default() })
            }
            Kind::Consume(topic) => {
                let (bytes, lease) = topic::take(topic, call).await?;
                let piece = self.read(bytes).await;
                if let (Err(Failure::Other(error)), Some(lease)) = (&piece, &lease) {
                    lease.refuse(error).await;
                }
                Ok(BackendData { lease, ..piece? })
            }
        }
    }

    async fn read(&self, bytes: Bytes) -> Result<BackendData, Failure> {
        let (spec, options, size) = (Arc::clone(&self.spec), self.options, bytes.len());
        let read =
            move || data::decode(&bytes, &spec, options).map(|data| data::shape(data, &spec));
        let data = data::offload_if_large(size, read).await?.map_err(Failure::of_backend)?;
        Ok(BackendData { data: Some(data), is_complete: true, size, ..BackendData::default() })
    }

    async fn guarded<T>(
        &self,
        call: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let open =
            || Failure::of_backend("it kept failing, so its circuit breaker is open; retry later");
        let trial =
            self.breaker.as_ref().map(|breaker| breaker.admit().ok_or_else(open)).transpose()?;
        if self.bucket.as_ref().is_some_and(|bucket| bucket.take().is_err()) {
            return Err(Failure::of_backend("it is over its rate limit; retry later"));
        }
        let result = call.await;
        match &result {
            Ok(_) => trial.into_iter().for_each(Trial::succeed),
            Err(Failure::Status(_)) if self.spec.error_details.is_some() => {
                trial.into_iter().for_each(Trial::succeed);
            }
            Err(Failure::Late) if self.spec.consume.is_some() => {}
            // A request that is never sent does not count, so one caller cannot open the breaker
            // for the others.
            Err(Failure::Other(error))
                if !matches!(error.kind, ErrorKind::BadGateway | ErrorKind::Unavailable) => {}
            Err(_) => {
                self.failures.inc();
                trial.into_iter().for_each(Trial::fail);
            }
        }
        result
    }
}

fn details(
    name: &str,
    ErrorResponse { status, content_type, body, .. }: &ErrorResponse,
) -> BackendData {
    let text = |bytes: &[u8]| Node::Text(String::from_utf8_lossy(bytes).into_owned());
    let mut details =
        Object::from([("http_status_code".into(), Node::Raw(status.as_str().to_owned().into()))]);
    if !body.is_empty() {
        details.insert("http_body".into(), text(body));
        details.extend(
            content_type.as_ref().map(|kind| ("http_body_encoding".into(), text(kind.as_bytes()))),
        );
    }
    let data = Object::from([(format!("error_{name}"), Node::Object(details))]);
    BackendData { data: Some(data), size: body.len(), ..BackendData::default() }
}
