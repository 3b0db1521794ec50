//! The interface between the server and a dialect.
//!
//! The server finds a request's [`Mount`], and handles CORS, authentication, rate limits and the
//! request schema. It then calls the mount's [`Handler`], or asks the [`Dialect`] to format the
//! error.

use std::{net::IpAddr, sync::Arc};

use axum::{Router, extract::Request, response::Response};
use futures::future::BoxFuture;
use http::{HeaderMap, Method, StatusCode, request::Parts};
use serde_json::Value;
use tokio::time::Instant;
use tower::ServiceExt;
use weir_crds::{
    config::sidecar::Endpoint,
    resources::{self, Route},
};

use crate::{
    delivery::{Caller, Provisioning, TopicRef},
    runtime::{
        error::{Error, Result},
        message::Message,
        reload_cache::ReloadCache,
    },
};

/// How a dialect pushes a message.
pub(crate) struct PushFormat {
    /// The headers that carry a message.
    pub(crate) headers: fn(&Message) -> HeaderMap,
    /// Whether a status rejects the message itself, so that it is not retried.
    pub(crate) is_final: fn(StatusCode) -> bool,
}

/// The HTTP API of one ApiEndpoint.
pub(crate) trait Dialect: Send + Sync {
    /// The mounts that serve one of the endpoint's routes, or why it cannot be served.
    fn route(&self, _route: &Route, _setup: &mut Setup<'_>) -> Result<Vec<Mount>, String> {
        Err("its dialect serves a whole API, and no routes".to_owned())
    }

    /// What the endpoint serves besides its routes, such as a whole API under its `base_paths`.
    fn mounts(&self, setup: &mut Setup<'_>) -> Vec<Mount>;

    /// The response to a request that is rejected before it reaches a handler.
    fn refuse(&self, error: Error, head: &Parts) -> Response;

    /// Removes and returns a credential from a dialect-specific location, so that it is not
    /// forwarded. If there is none, the server checks the standard locations.
    fn take_credential(&self, _head: &mut Parts) -> Result<Option<Credential>> {
        Ok(None)
    }

    /// Whether `Authorization` and `X-Api-Key` may be meant for another service. If so, they are
    /// checked only if the endpoint has callers with that kind of credential.
    fn shares_credential_headers(&self) -> bool {
        false
    }

    /// The claims in which a token's client id is looked for, unless `jwt.clientIdClaim` is set.
    fn client_id_claims(&self) -> &'static [&'static str] {
        &["azp", "client_id", "sub"]
    }

    fn routing(&self) -> Routing {
        Routing::default()
    }
}

/// What a dialect needs to build its routes.
pub(crate) struct Setup<'a> {
    pub(crate) endpoint: &'a Endpoint,
    pub(crate) cache: &'a mut ReloadCache,
    pub(crate) provisioning: &'a Provisioning,
}

/// How paths are matched.
#[derive(Clone, Copy, Default)]
pub(crate) struct Routing {
    /// Match the decoded path, in which `%2F` separates segments, and refuse placeholders that hold
    /// `%`, `?` or `#`.
    pub(crate) decodes_path: bool,
    pub(crate) redirects: Redirects,
    /// Answer a wrong method as if the path had no route.
    pub(crate) hides_methods: bool,
}

/// Which almost-matching paths are redirected to the matching one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Redirects {
    /// Paths with an extra or missing trailing slash.
    pub(crate) trailing_slash: bool,
    /// Paths with `//`, `..` or different case.
    pub(crate) fixed_path: bool,
}

/// A credential in a request, other than a client certificate.
pub(crate) enum Credential {
    ApiKey(Vec<u8>),
    /// A user name, a colon and a password.
    Login(Vec<u8>),
    Token(String),
    /// An HMAC-SHA1 of `text`, made with the secret of the key `key_id`.
    Signature {
        key_id: String,
        text: String,
        tag: Vec<u8>,
    },
}

/// A handler at a method and path.
pub(crate) struct Mount {
    /// `None` matches any method. A mount with a specific method takes precedence.
    pub(crate) method: Option<Method>,
    /// In the syntax of a route's path.
    pub(crate) path: String,
    pub(crate) protection: Protection,
    pub(crate) handler: Arc<dyn AnyHandler>,
}

/// The checks that run before a mount's handler.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protection {
    /// Authentication, rate limits and the route's schema.
    Full,
    /// Authentication only, as for acknowledgements.
    Identity,
    /// No checks. The caller has no grants.
    None,
}

impl Mount {
    /// The main mount of `route`.
    pub(crate) fn of(route: &Route, handler: impl Handler + 'static) -> Self {
        let (method, path) = (Some(http_method(route.method())), route.path.clone());
        Self { method, path, protection: Protection::Full, handler: Arc::new(handler) }
    }

    /// Mounts for `base` and all beneath it. An axum [`Router`] sees the whole path.
    pub(crate) fn under(base: &str, handler: impl Handler + 'static) -> Vec<Self> {
        let (base, handler) = (base.trim_end_matches('/'), Arc::new(handler));
        let paths = [base.to_owned(), format!("{base}/*")].into_iter().filter(|p| !p.is_empty());
        let mount = |path| Self {
            method: None,
            path,
            protection: Protection::Full,
            handler: Arc::clone(&handler) as _,
        };
        paths.map(mount).collect()
    }
}

/// Handles requests that passed the server's checks.
pub(crate) trait Handler: Send + Sync {
    fn handle(
        &self,
        context: RequestContext,
        request: Request,
    ) -> impl Future<Output = Response> + Send;
}

/// A [`Handler`] of any type.
// Not `async_trait`: its lifetime bounds keep rustc from caching that these large futures are `Send`,
// which made this crate take half as long again to build.
pub(crate) trait AnyHandler: Send + Sync {
    fn call(&self, context: RequestContext, request: Request) -> BoxFuture<'_, Response>;
}

impl<H: Handler> AnyHandler for H {
    fn call(&self, context: RequestContext, request: Request) -> BoxFuture<'_, Response> {
        Box::pin(self.handle(context, request))
    }
}

impl<H: Handler> Handler for Arc<H> {
    fn handle(
        &self,
        context: RequestContext,
        request: Request,
    ) -> impl Future<Output = Response> + Send {
        H::handle(self, context, request)
    }
}

/// Its handlers find the [`RequestContext`] among the request's extensions.
impl Handler for Router {
    async fn handle(&self, context: RequestContext, mut request: Request) -> Response {
        request.extensions_mut().insert(context);
        let Ok(response) = self.clone().oneshot(request).await;
        response
    }
}

/// What the server knows about a request when it calls the handler.
#[derive(Clone)]
pub(crate) struct RequestContext {
    pub(crate) caller: Arc<Caller>,
    /// The path's placeholders by their names, decoded.
    pub(crate) placeholders: Vec<(Arc<str>, Vec<u8>)>,
    /// The claims of the caller's token.
    pub(crate) claims: Option<Arc<Value>>,
    /// The client's IP address, from the forwarding headers if a trusted proxy sent them.
    pub(crate) address: IpAddr,
    pub(crate) began: Instant,
    /// `None` on the pod-local port.
    pub(crate) auth_session: Option<Arc<dyn AuthSession>>,
}

/// An authenticated caller's session, which ends if its credential is revoked or expires.
pub(crate) trait AuthSession: Send + Sync {
    /// Waits until the credential is no longer valid, and returns the reason. The server then ends
    /// polls and response bodies; a handler that takes over the connection must do so itself.
    fn lost(self: Arc<Self>) -> BoxFuture<'static, Error>;
}

impl RequestContext {
    pub(crate) fn placeholder(&self, name: &str) -> Option<&[u8]> {
        self.placeholders.iter().find(|(known, _)| **known == *name).map(|(_, value)| &**value)
    }

    /// Like [`AuthSession::lost`], but never completes for a caller that needed no credential.
    pub(crate) fn revoked(&self) -> BoxFuture<'static, Error> {
        self.auth_session
            .clone()
            .map_or_else(|| Box::pin(std::future::pending()) as _, AuthSession::lost)
    }
}

/// `topic`, for the Subscription that a request picks with `Weir-Subscription`.
pub(crate) fn wanted<'a>(headers: &'a http::HeaderMap, topic: &'a str) -> TopicRef<'a> {
    let named = headers.get(const { http::HeaderName::from_static("weir-subscription") });
    TopicRef { topic, subscription: named.map(|name| name.to_str().unwrap_or("?")) }
}

/// The claim called `name`, or else the one at that dotted path.
pub(crate) fn claim<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| name.split('.').try_fold(claims, Value::get))
}

/// A claim as text for a header or a URL. The items of a list are joined by commas.
pub(crate) fn claim_text(claim: &Value) -> String {
    match claim {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(claim_text).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

pub(crate) fn http_method(method: resources::Method) -> Method {
    match method {
        resources::Method::Get => Method::GET,
        resources::Method::Post => Method::POST,
        resources::Method::Put => Method::PUT,
        resources::Method::Patch => Method::PATCH,
        resources::Method::Delete => Method::DELETE,
    }
}
