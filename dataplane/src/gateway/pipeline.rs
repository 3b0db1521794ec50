//! Runs one route: calls its backends, merges their data and encodes the response.

use std::time::Duration;

use axum::{body::Body, extract::Request, response::Response};
use futures::{StreamExt, stream::FuturesUnordered};
use http::{HeaderValue, header, request::Parts};
use tokio::time::timeout_at;
use weir_crds::{HumanDuration, resources::Route};

use super::{
    backend::Backend, call::Call, data, failure::Failure, merge::Merge, options::GatewayOptions,
    template::Scope, topic,
};
use crate::{
    http::{
        body,
        dialect::{RequestContext, Setup},
    },
    runtime::error::ErrorKind,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

/// The result of running a route.
pub(crate) enum Outcome {
    /// A backend's unchanged response, under `no-op`.
    Passed(Response),
    Merged {
        response: Response,
        is_complete: bool,
    },
    /// There is no data to return. The most important failure is first.
    Failed(Vec<Failure>),
}

/// A route with its backends.
pub(crate) struct Pipeline {
    route: Route,
    options: &'static GatewayOptions,
    backends: Vec<Backend>,
}

impl Pipeline {
    pub(crate) fn new(
        route: Route,
        options: &'static GatewayOptions,
        setup: &mut Setup<'_>,
    ) -> Result<Self, String> {
        let indexes = 0..route.backends.len();
        let backends = indexes.map(|index| Backend::new(&route, index, options, setup));
        Ok(Self { backends: backends.collect::<Result<_, _>>()?, route, options })
    }

    pub(crate) async fn run(&self, context: &RequestContext, request: Request) -> Outcome {
        let (head, body) = request.into_parts();
        let timeout = self.route.timeout.map_or(DEFAULT_TIMEOUT, HumanDuration::get);
        let outcome = match &*self.backends {
            [only] if self.route.is_no_op() => {
                let passed = only.pass(Scope::new(&head, context), body, context.began + timeout);
                passed.await.map(Outcome::Passed)
            }
            // Boxed, so that the future of `no-op` stays small.
            _ => Box::pin(self.merge(context, &head, body, timeout)).await,
        };
        outcome.unwrap_or_else(|failure| Outcome::Failed(vec![failure]))
    }

    async fn merge(
        &self,
        context: &RequestContext,
        head: &Parts,
        body: Body,
        timeout: Duration,
    ) -> Result<Outcome, Failure> {
        // The body is forwarded without being decompressed.
        let whole = timeout_at(context.began + timeout, body::read_as_sent(body)).await;
        let whole = whole.map_err(|_| {
            ErrorKind::BadInput.because(format!("the body took over {timeout:?}; send it sooner"))
        })??;
        let time = (self.options.time_for_backends)(timeout, &self.route);
        let call = Call {
            scope: Scope::new(head, context),
            body: &whole.bytes,
            deadline: context.began + time,
        };
        let mut merge = Merge::new(&self.route);
        if self.route.sequential {
            self.call_sequentially(call, &mut merge).await;
        } else {
            self.call_concurrently(call, &mut merge).await;
        }
        let mut merged = match merge.finish(self.options) {
            Ok(merged) => merged,
            Err(failures) => return Ok(Outcome::Failed(failures)),
        };

        let format = data::Format::of(&self.route, &head.headers, self.options);
        let (data, options) = (merged.data.take(), self.options);
        let text = data::offload_if_large(merged.size, move || format.write(data, options)).await?;
        let mut response = Response::new(Body::from(text));
        let headers = response.headers_mut();
        format.describe(&self.route, headers);
        if let Some(ttl) =
            self.route.cache_ttl.filter(|ttl| merged.is_complete && !ttl.get().is_zero())
        {
            let control = HeaderValue::try_from(format!("public, max-age={}", ttl.get().as_secs()));
            headers.extend(control.ok().map(|control| (header::CACHE_CONTROL, control)));
        }
        futures::future::join_all(merged.leases.iter().map(topic::Lease::acknowledge)).await;
        Ok(Outcome::Merged { response, is_complete: merged.is_complete })
    }

    async fn call_concurrently(&self, call: Call<'_>, merge: &mut Merge<'_>) {
        let calls = self.backends.iter().enumerate();
        let calls = calls.map(|(index, backend)| async move { (index, backend.call(call).await) });
        let mut results: Vec<_> = calls.collect::<FuturesUnordered<_>>().collect().await;
        if !self.options.merges_by_arrival {
            results.sort_by_key(|(index, _)| *index);
        }
        for (index, result) in results {
            merge.add(index, result);
        }
    }

    async fn call_sequentially(&self, call: Call<'_>, merge: &mut Merge<'_>) {
        let mut earlier: Vec<data::Object> = Vec::new();
        for (index, backend) in self.backends.iter().enumerate() {
            let answers = |index: usize, path: &str| data::text_at(earlier.get(index)?, path);
            let mut scope = call.scope;
            scope.answers = &answers;
            let result = backend.call(Call { scope, ..call }).await;
            let piece = result.as_ref().ok().filter(|piece| piece.is_complete);
            let data = piece.map(|piece| piece.data.clone().unwrap_or_default());
            merge.add(index, result);
            let Some(data) = data else { break };
            earlier.push(data);
        }
    }
}
