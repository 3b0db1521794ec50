//! Authentication: finds the Subscription that a caller acts as.
//!
//! One credential decides, in this order: the dialect's own, one in a header, or the connection's
//! client certificate. Only a caller with no credential at all is anonymous.

mod credential_index;
mod headers;
mod jwks;
mod jwt;
mod session;

use std::{collections::HashMap, sync::Arc};

use axum::response::Response;
use http::{HeaderValue, StatusCode, header, request::Parts};
use serde_json::Value;
use tokio::sync::watch;
use weir_crds::{config::sidecar::Endpoint, resources::Route};

pub(super) use self::{credential_index::Roster, session::until_lost};
use self::{jwt::Tokens, session::Admitted};
use super::{Peer, tls::Session};
use crate::{
    delivery::Caller,
    http::dialect::{Credential, Dialect, Standing},
    runtime::{
        error::{Error, ErrorKind, Result},
        reload_cache::Kept,
    },
};

/// The authenticators of one configuration, by name.
pub(super) type Gates = HashMap<String, Arc<Gate>>;

/// Whether and how the callers of a route are authenticated.
#[derive(Clone)]
pub(super) enum Door {
    /// No authentication: every request acts as this caller.
    Open(Arc<Caller>),
    Guarded(Arc<Gate>),
}

pub(super) struct Admission {
    pub(super) caller: Arc<Caller>,
    pub(super) claims: Option<Arc<Value>>,
    pub(super) standing: Option<Arc<dyn Standing>>,
}

impl Door {
    /// Authenticates the request, and removes the credentials from `head`.
    pub(super) async fn admit(
        &self,
        head: &mut Parts,
        peer: &Peer,
        dialect: &dyn Dialect,
    ) -> Result<Admission> {
        let gate = match self {
            Self::Open(caller) => {
                return Ok(Admission { caller: Arc::clone(caller), claims: None, standing: None });
            }
            Self::Guarded(gate) => gate,
        };
        let own = dialect.take_credential(head)?;
        let usual = headers::take(&mut head.headers, gate, dialect.shares_credential_headers())?;
        let proof = Proof { credential: own.or(usual), session: peer.tls.clone() };
        let Identity { caller, claims, .. } = gate.verify(&proof).await?;
        if let Some(tokens) = &gate.tokens {
            tokens.write_claims(claims.as_deref(), &mut head.headers);
        }
        let standing = Admitted::new(Arc::clone(gate), proof, Arc::clone(&caller));
        Ok(Admission { caller, claims, standing: Some(Arc::new(standing)) })
    }

    /// Adds `WWW-Authenticate` to a 401.
    pub(super) fn challenge(&self, mut response: Response) -> Response {
        if let (Self::Guarded(gate), StatusCode::UNAUTHORIZED) = (self, response.status()) {
            let basic =
                (gate.roster.has_logins() && !gate.needs_token).then_some(r#"Basic realm="weir""#);
            let schemes = [r#"Bearer realm="weir""#].into_iter().chain(basic);
            for scheme in schemes.map(HeaderValue::from_static) {
                response.headers_mut().append(header::WWW_AUTHENTICATE, scheme);
            }
        }
        response
    }
}

/// Authenticates the callers of an exposed endpoint, or of one of its routes.
pub(super) struct Gate {
    name: String,
    roster: Arc<Roster>,
    tokens: Option<Tokens>,
    needs_token: bool,
    /// Whether the route forwards `Authorization`, so that it may be meant for a backend.
    passes_authorization: bool,
    later: watch::Receiver<Gates>,
}

/// The credentials that a request presented.
struct Proof {
    credential: Option<Credential>,
    session: Option<Arc<Session>>,
}

struct Identity {
    caller: Arc<Caller>,
    claims: Option<Arc<Value>>,
    /// How long a token stays valid.
    expires_in: Option<std::time::Duration>,
}

impl Gate {
    pub(super) fn new(
        name: &str,
        endpoint: &Endpoint,
        dialect: &dyn Dialect,
        route: Option<&Route>,
        roster: &Arc<Roster>,
        kept: &mut Kept,
        later: watch::Receiver<Gates>,
    ) -> Self {
        let shared = endpoint.settings.jwt.as_ref();
        let own = route.and_then(|route| route.jwt.as_ref()).map(|own| own.over(shared));
        let mut passed = route.iter().flat_map(|route| &route.input_headers);
        Self {
            name: name.to_owned(),
            roster: Arc::clone(roster),
            needs_token: own.is_some(),
            tokens: own
                .or_else(|| shared.cloned())
                .map(|spec| Tokens::new(spec, endpoint, dialect, kept)),
            passes_authorization: passed.any(|name| name.eq_ignore_ascii_case("authorization")),
            later,
        }
    }

    async fn verify(&self, proof: &Proof) -> Result<Identity> {
        let roster = &self.roster;
        if roster.needs_tls && proof.session.is_none() {
            return Err(
                ErrorKind::Forbidden.because("this endpoint is served over TLS only; use https")
            );
        }
        let caller = match (&proof.credential, &self.tokens) {
            (Some(Credential::Token(token)), Some(tokens)) => {
                let (claims, expires_in) = tokens.verify(token).await?;
                let caller = roster.by_client_id(tokens.client_id(&claims))?;
                tokens.check_rights(&claims)?;
                return Ok(Identity { caller, claims: Some(claims.into()), expires_in });
            }
            _ if self.needs_token => Err(unknown("this route needs a token; send one as Bearer")),
            (Some(Credential::Token(_)), None) => {
                Err(unknown("this endpoint does not accept tokens"))
            }
            (Some(Credential::ApiKey(key)), _) => roster.by_api_key(key),
            (Some(Credential::Login(login)), _) => roster.by_login(login),
            (Some(Credential::Signature { key_id, text, tag }), _) => {
                roster.by_signature(key_id, text, tag)
            }
            (None, _) => roster.by_connection(proof.session.as_deref()),
        };
        Ok(Identity { caller: caller?, claims: None, expires_in: None })
    }
}

fn unknown(cause: impl Into<std::borrow::Cow<'static, str>>) -> Error {
    ErrorKind::Unauthenticated.because(cause)
}
