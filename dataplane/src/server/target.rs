//! A handler with the checks that run before it: authentication, rate limits, then the request
//! schema.

use std::sync::Arc;

use axum::{body::Body, extract::Request, response::Response};
use http::{HeaderValue, Method, header, request::Parts};
use tokio::time::Instant;
use weir_crds::expr::schema::Validator;

use super::{
    Peer,
    auth::{self, AuthPolicy, Authenticated},
    endpoint::EndpointState,
    rate_limit::RateLimits,
};
use crate::{
    delivery::Caller,
    http::{
        body,
        dialect::{AnyHandler, RequestContext},
    },
    runtime::{
        error::{ErrorKind, Result},
        telemetry::metrics::sidecar::RouteMeter,
    },
};

pub(super) type Placeholders = Vec<(Arc<str>, Vec<u8>)>;

pub(super) struct Target {
    pub(super) endpoint: Arc<EndpointState>,
    pub(super) is_whole_api: bool,
    pub(super) meter: Arc<RouteMeter>,
    pub(super) auth_policy: AuthPolicy,
    /// `None` where no rate limit applies, not even the endpoint's.
    pub(super) limits: Option<RateLimits>,
    pub(super) schema: Option<Arc<Validator>>,
    pub(super) handler: Arc<dyn AnyHandler>,
}

impl Target {
    /// `instead` replaces the authenticated caller.
    pub(super) async fn serve(
        &self,
        mut head: Parts,
        mut body: Body,
        peer: &Peer,
        placeholders: Placeholders,
        instead: Option<&Arc<Caller>>,
    ) -> Response {
        let EndpointState { dialect, routing, limits, .. } = &*self.endpoint;
        let began = Instant::now();
        let mut values = placeholders.iter().flat_map(|(_, value)| value);
        if routing.decodes_path && values.any(|byte| b"%?#".contains(byte)) {
            let cause = "a placeholder's value holds %, ? or #; leave those out";
            return dialect.refuse(ErrorKind::BadInput.because(cause), &head);
        }
        let Authenticated { caller, claims, auth_session } =
            match self.auth_policy.authenticate(&mut head, peer, &**dialect).await {
                Ok(admission) => admission,
                Err(error) => return self.auth_policy.challenge(dialect.refuse(error, &head)),
            };
        let (caller, address) =
            (instead.cloned().unwrap_or(caller), self.endpoint.address(&head, peer));
        let context = RequestContext { caller, placeholders, claims, address, began, auth_session };

        if let Some(Err((error, wait))) =
            self.limits.as_ref().map(|own| RateLimits::check([own, limits], &context, &head))
        {
            let mut response = dialect.refuse(error, &head);
            let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from(seconds.max(1)));
            return response;
        }
        let mut _held = None;
        if let Some(schema) = &self.schema {
            match validate(schema, &mut head, body).await {
                Ok(whole) => (body, _held) = (Body::from(whole.bytes.clone()), Some(whole)),
                Err(error) => return dialect.refuse(error, &head),
            }
        }

        let Some(auth_session) = context.auth_session.clone() else {
            return self.handler.call(context, Request::from_parts(head, body)).await;
        };
        // A request that changes something is allowed to finish, so that its caller learns the
        // outcome.
        let is_poll = head.method == Method::GET;
        let handling = self.handler.call(context, Request::from_parts(head, body));
        let response = tokio::select! {
            biased;
            response = handling => response,
            error = async { Arc::clone(&auth_session).lost().await }, if is_poll => {
                return self.auth_policy.challenge(dialect.refuse(error, &Request::new(()).into_parts().0));
            }
        };
        response.map(|body| auth::until_lost(body, auth_session))
    }
}

async fn validate(schema: &Validator, head: &mut Parts, body: Body) -> Result<body::BufferedBody> {
    let whole = body::read(&head.headers, body).await?;
    body::forget_coding(&mut head.headers);
    let json = crate::runtime::json::parse(&whole.bytes).map_err(|error| {
        ErrorKind::BadInput
            .because(format!("the body is not JSON that this route can check: {error}"))
    })?;
    schema.validate(&json).map_err(|error| {
        let (place, cause) = (error.instance_path(), error.masked());
        ErrorKind::BadInput
            .because(format!("the body does not fit the route's schema at \"{place}\": {cause}"))
    })?;
    Ok(whole)
}
