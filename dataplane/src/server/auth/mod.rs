//! Authentication: finds the Subscription that a caller acts as.
//!
//! One credential decides, in this order: the dialect's own, one in a header, or the connection's
//! client certificate. Only a caller with no credential at all is anonymous.

mod credential_index;
mod headers;
mod jwks;
mod jwt;
mod jwt_crypto;
mod session;

use std::{collections::HashMap, sync::Arc};

use axum::response::Response;
use http::{HeaderValue, StatusCode, header, request::Parts};
use serde_json::Value;
use tokio::sync::watch;
use weir_crds::{config::sidecar::Endpoint, resources::Route};

pub(super) use self::{credential_index::CredentialIndex, session::until_lost};
use self::{jwt::JwtValidator, session::ActiveSession};
use super::{Peer, tls::TlsSession};
use crate::{
    delivery::Caller,
    http::dialect::{AuthSession, Credential, Dialect},
    runtime::{
        error::{Error, ErrorKind, Result},
        reload_cache::ReloadCache,
    },
};

/// The authenticators of one configuration, by name.
pub(super) type Authenticators = HashMap<String, Arc<Authenticator>>;

/// Whether and how the callers of a route are authenticated.
#[derive(Clone)]
pub(super) enum AuthPolicy {
    /// No authentication: every request acts as this caller.
    Open(Arc<Caller>),
    Guarded(Arc<Authenticator>),
}

pub(super) struct Authenticated {
    pub(super) caller: Arc<Caller>,
    pub(super) claims: Option<Arc<Value>>,
    pub(super) auth_session: Option<Arc<dyn AuthSession>>,
}

impl AuthPolicy {
    /// Authenticates the request, and removes the credentials from `head`.
    pub(super) async fn authenticate(
        &self,
        head: &mut Parts,
        peer: &Peer,
        dialect: &dyn Dialect,
    ) -> Result<Authenticated> {
        let authenticator = match self {
            Self::Open(caller) => {
                return Ok(Authenticated {
                    caller: Arc::clone(caller),
                    claims: None,
                    auth_session: None,
                });
            }
            Self::Guarded(authenticator) => authenticator,
        };
        let own = dialect.take_credential(head)?;
        let usual =
            headers::take(&mut head.headers, authenticator, dialect.shares_credential_headers())?;
        let presented =
            PresentedCredentials { credential: own.or(usual), session: peer.tls.clone() };
        let Identity { caller, claims, .. } = authenticator.verify(&presented).await?;
        if let Some(tokens) = &authenticator.tokens {
            tokens.write_claims(claims.as_deref(), &mut head.headers);
        }
        let auth_session =
            ActiveSession::new(Arc::clone(authenticator), presented, Arc::clone(&caller));
        Ok(Authenticated { caller, claims, auth_session: Some(Arc::new(auth_session)) })
    }

    /// Adds `WWW-Authenticate` to a 401.
    pub(super) fn challenge(&self, mut response: Response) -> Response {
        if let (Self::Guarded(authenticator), StatusCode::UNAUTHORIZED) = (self, response.status())
        {
            let basic = (authenticator.credentials.has_logins() && !authenticator.needs_token)
                .then_some(r#"Basic realm="weir""#);
            let schemes = [r#"Bearer realm="weir""#].into_iter().chain(basic);
            for scheme in schemes.map(HeaderValue::from_static) {
                response.headers_mut().append(header::WWW_AUTHENTICATE, scheme);
            }
        }
        response
    }
}

/// Authenticates the callers of an exposed endpoint, or of one of its routes.
pub(super) struct Authenticator {
    name: String,
    credentials: Arc<CredentialIndex>,
    tokens: Option<JwtValidator>,
    needs_token: bool,
    /// Whether the route forwards `Authorization`, so that it may be meant for a backend.
    passes_authorization: bool,
    later: watch::Receiver<Authenticators>,
}

/// The credentials that a request presented.
struct PresentedCredentials {
    credential: Option<Credential>,
    session: Option<Arc<TlsSession>>,
}

struct Identity {
    caller: Arc<Caller>,
    claims: Option<Arc<Value>>,
    /// How long a token stays valid.
    expires_in: Option<std::time::Duration>,
}

impl Authenticator {
    pub(super) fn new(
        name: &str,
        endpoint: &Endpoint,
        dialect: &dyn Dialect,
        route: Option<&Route>,
        credentials: &Arc<CredentialIndex>,
        cache: &mut ReloadCache,
        later: watch::Receiver<Authenticators>,
    ) -> Self {
        let shared = endpoint.settings.jwt.as_ref();
        let own = route.and_then(|route| route.jwt.as_ref()).map(|own| own.over(shared));
        let mut passed = route.iter().flat_map(|route| &route.input_headers);
        Self {
            name: name.to_owned(),
            credentials: Arc::clone(credentials),
            needs_token: own.is_some(),
            tokens: own
                .or_else(|| shared.cloned())
                .map(|spec| JwtValidator::new(spec, endpoint, dialect, cache)),
            passes_authorization: passed.any(|name| name.eq_ignore_ascii_case("authorization")),
            later,
        }
    }

    async fn verify(&self, presented: &PresentedCredentials) -> Result<Identity> {
        let credentials = &self.credentials;
        if credentials.needs_tls && presented.session.is_none() {
            return Err(
                ErrorKind::Forbidden.because("this endpoint is served over TLS only; use https")
            );
        }
        let caller = match (&presented.credential, &self.tokens) {
            (Some(Credential::Token(token)), Some(tokens)) => {
                let (claims, expires_in) = tokens.verify(token).await?;
                let caller = credentials.by_client_id(tokens.client_id(&claims))?;
                tokens.check_rights(&claims)?;
                return Ok(Identity { caller, claims: Some(claims.into()), expires_in });
            }
            _ if self.needs_token => {
                Err(unauthenticated("this route needs a token; send one as Bearer"))
            }
            (Some(Credential::Token(_)), None) => {
                Err(unauthenticated("this endpoint does not accept tokens"))
            }
            (Some(Credential::ApiKey(key)), _) => credentials.by_api_key(key),
            (Some(Credential::Login(login)), _) => credentials.by_login(login),
            (Some(Credential::Signature { key_id, text, tag }), _) => {
                credentials.by_signature(key_id, text, tag)
            }
            (None, _) => credentials.by_connection(presented.session.as_deref()),
        };
        Ok(Identity { caller: caller?, claims: None, expires_in: None })
    }
}

fn unauthenticated(cause: impl Into<std::borrow::Cow<'static, str>>) -> Error {
    ErrorKind::Unauthenticated.because(cause)
}
