//! The native API: Weir's own HTTP API for topics.

mod addressing;
mod consume;
mod grants;
mod ignored;
mod problem;
mod produce;
mod query;
mod redrive;
mod routes;
mod settle;
mod sse;
mod streaming;
mod topics;
mod websocket;
mod wire;

use std::sync::{Arc, LazyLock};

use axum::{
    RequestPartsExt, Router,
    body::Body,
    extract::{FromRequest, Path, Request},
    response::Response,
    routing::{get, post},
};
use http::{Method, Uri, request::Parts};

pub(crate) use self::routes::Weir;
use self::{
    consume::consume,
    ignored::{Ignored, Operation},
    problem::Problem,
    produce::produce,
    settle::{Settling, settle},
};
use crate::{
    delivery::{Caller, TopicRef},
    http::{
        body::{self, BufferedBody},
        dialect::RequestContext,
    },
    runtime::{
        error::{ErrorKind, Result},
        telemetry::metrics::sidecar::RouteMeter,
    },
};

pub(crate) const ROOT: &str = weir_crds::resources::NATIVE_PATH;

type HandlerResult = Result<Response, Problem>;

/// The API for `caller`, or for the caller of a request's [`RequestContext`] if it has one.
pub(crate) fn router(caller: Arc<Caller>) -> Router {
    let mut router = Router::new().route(ROOT, get(topics::list));
    for topic in ["{first}", "{first}/{second}"] {
        let path = |last| format!("{ROOT}/{topic}/{last}");
        // A HEAD would consume messages without returning them, so it is rejected explicitly.
        let messages = post(|call| answer(call, Operation::Produce, produce::addressed))
            .get(|call| answer(call, Operation::Consume, consume))
            .head(wrong_method);
        router = router
            .route(&path("messages"), messages)
            .route(&path("batch"), post(|call| answer(call, Operation::Other, produce::batch)))
            .route(&path("redrive"), post(|call| answer(call, Operation::Other, redrive::redrive)));
        for (verb, settling) in Settling::ALL {
            let settle =
                move |call| answer(call, Operation::Other, move |call| settle(call, settling));
            router = router.route(&path(verb), post(settle));
        }
    }
    router.method_not_allowed_fallback(wrong_method).fallback(no_route).with_state(caller)
}

/// Calls `handler`, and reports the parts of the request that `operation` does not know.
async fn answer<F: Future<Output = HandlerResult>>(
    call: Call,
    operation: Operation,
    handler: impl FnOnce(Call) -> F,
) -> Response {
    let ignored = Ignored::unknown(&call.head, operation);
    ignored.report(handler(call).await)
}

/// The metrics of the route that `path`, which is under [`ROOT`], probably matches.
pub(crate) fn meter(path: &str) -> Option<&'static RouteMeter> {
    static METERS: LazyLock<[(&str, RouteMeter); 7]> = LazyLock::new(|| {
        ["/messages", "/batch", "/ack", "/nack", "/extend", "/redrive", ROOT].map(|end| {
            let route =
                if end == ROOT { ROOT.to_owned() } else { format!("{ROOT}/{{topic}}{end}") };
            (end, RouteMeter::new(None, &route))
        })
    });
    METERS.iter().find(|(end, _)| path.ends_with(end)).map(|(_, meter)| meter)
}

async fn wrong_method(method: Method) -> Problem {
    Problem::wrong_method(&method)
}

async fn no_route(uri: Uri) -> Problem {
    let cause = format!("there is no route {:?}; GET {ROOT} lists what may be used", uri.path());
    ErrorKind::NotFound.because(cause).into()
}

fn acting(extensions: &http::Extensions, own: &Arc<Caller>) -> Arc<Caller> {
    Arc::clone(extensions.get::<RequestContext>().map_or(own, |context| &context.caller))
}

/// A request about one topic.
struct Call {
    caller: Arc<Caller>,
    topic: String,
    head: Parts,
    /// Behind a lock only so that a call can be borrowed across an await.
    body: parking_lot::Mutex<Body>,
}

impl Call {
    fn new(caller: Arc<Caller>, topic: String, request: Request) -> Self {
        let (head, body) = request.into_parts();
        Self { caller, topic, head, body: body.into() }
    }

    fn wanted(&self) -> TopicRef<'_> {
        crate::http::dialect::wanted(&self.head.headers, &self.topic)
    }

    async fn body(&self) -> Result<BufferedBody> {
        let body = std::mem::take(&mut *self.body.lock());
        body::read(&self.head.headers, body).await
    }
}

impl FromRequest<Arc<Caller>> for Call {
    type Rejection = Problem;

    async fn from_request(request: Request, caller: &Arc<Caller>) -> Result<Self, Problem> {
        let mut call = Self::new(acting(request.extensions(), caller), String::new(), request);
        let Path(segments) = call.head.extract::<Path<Vec<String>>>().await.map_err(|_| {
            ErrorKind::BadInput.because("the topic's name is not UTF-8; correct the path")
        })?;
        call.topic = segments.join("/");
        Ok(call)
    }
}
