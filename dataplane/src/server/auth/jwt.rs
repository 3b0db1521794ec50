//! Validates JSON Web Tokens.

use std::{
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{AUTHORIZATION, CONNECTION, Entry},
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Map, Value};
use weir_crds::{
    Span,
    config::sidecar::Endpoint,
    resources::{Algorithm, Jwt, ScopesMatch},
};

use super::{jwks::KeySet, unauthenticated};
use crate::{
    http::dialect::{Dialect, claim, claim_text},
    runtime::{
        error::{ErrorKind, Result},
        reload_cache::ReloadCache,
    },
};

const DEFAULT_LEEWAY: Duration = Duration::from_secs(1);

pub(super) struct JwtValidator {
    pub(super) header: HeaderName,
    spec: Jwt,
    /// The claims that may hold the client id, unless the spec names one.
    id_claims: &'static [&'static str],
    keys: Arc<KeySet>,
}

/// Keys that a token names or brings itself are never used.
#[derive(Deserialize)]
struct Head {
    alg: Algorithm,
    kid: Option<String>,
    crit: Option<Value>,
}

impl JwtValidator {
    pub(super) fn new(
        spec: Jwt,
        endpoint: &Endpoint,
        dialect: &dyn Dialect,
        cache: &mut ReloadCache,
    ) -> Self {
        let header = spec.header.as_ref().and_then(|name| name.try_into().ok());
        Self {
            header: header.unwrap_or(AUTHORIZATION),
            id_claims: dialect.client_id_claims(),
            keys: KeySet::of(&spec, endpoint, cache),
            spec,
        }
    }

    pub(super) fn cookie(&self) -> Option<&str> {
        self.spec.cookie.as_deref()
    }

    pub(super) fn is_forwarded(&self) -> bool {
        self.spec.forward_token == Some(true)
    }

    /// The claims of a valid token, and the time until it expires.
    pub(super) async fn verify(&self, token: &str) -> Result<(Value, Option<Duration>)> {
        let malformed =
            || unauthenticated("the token is malformed, or its algorithm is not supported");
        let (signed, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (head, claims) = signed.split_once('.').ok_or_else(malformed)?;
        let head = decode::<Head>(head).filter(|head| head.crit.is_none()).ok_or_else(malformed)?;
        let signature = URL_SAFE_NO_PAD.decode(signature).map_err(|_| malformed())?;
        let Jwt { algorithms, issuer, audiences, .. } = &self.spec;
        if !algorithms.is_empty() && !algorithms.contains(&head.alg) {
            return Err(unauthenticated(format!(
                "the token must be signed with one of {algorithms:?}"
            )));
        }
        let keys = self.keys.current(head.kid.as_deref()).await?;
        let mut named = keys.iter().filter(|key| key.matches_id(head.kid.as_deref()));
        if !named.any(|key| key.verifies(head.alg, signed.as_bytes(), &signature)) {
            return Err(unauthenticated("the token is not signed with a key of this endpoint"));
        }

        let claims = Value::Object(decode::<Map<_, _>>(claims).ok_or_else(malformed)?);
        if issuer.as_ref().is_some_and(|issuer| claims["iss"] != **issuer) {
            return Err(unauthenticated("the token is from another issuer"));
        }
        let given = &claims["aud"];
        let given = given.as_array().map_or(std::slice::from_ref(given), Vec::as_slice);
        if !audiences.iter().all(|wanted| given.iter().any(|one| one == wanted)) {
            return Err(unauthenticated("the token is for another audience"));
        }
        let left = self.time_left(&claims)?;
        Ok((claims, left))
    }

    fn time_left(&self, claims: &Value) -> Result<Option<Duration>> {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let leeway = self.spec.leeway.map_or(DEFAULT_LEEWAY, Span::get).as_secs_f64();
        let time = |name| {
            let time = claims
                .get(name)
                .map(|time| time.as_f64().ok_or("the token's exp or nbf is not a number"));
            time.transpose().map_err(unauthenticated)
        };
        if time("nbf")?.is_some_and(|start| start > now + leeway) {
            return Err(unauthenticated("the token is not valid yet; check the clocks"));
        }
        match time("exp")?.map(|end| end + leeway - now) {
            Some(left) if left <= 0.0 => {
                Err(unauthenticated("the token has expired; get a new one"))
            }
            left => Ok(left.and_then(|left| Duration::try_from_secs_f64(left).ok())),
        }
    }

    pub(super) fn client_id<'a>(&self, claims: &'a Value) -> Option<&'a str> {
        match &self.spec.client_id_claim {
            Some(name) => claim(claims, name),
            None => self
                .id_claims
                .iter()
                .find_map(|name| claims.get(name))
                .map(|id| id.get(0).unwrap_or(id)),
        }?
        .as_str()
    }

    pub(super) fn check_rights(&self, claims: &Value) -> Result<()> {
        let Jwt { roles, roles_claim, scopes, scopes_claim, scopes_match, .. } = &self.spec;
        let held = |wanted: &[String], name| {
            let has = |word: &&String| match claim(claims, name) {
                Some(Value::String(words)) => words.split(' ').any(|one| one == *word),
                Some(Value::Array(words)) => words.iter().any(|one| one == *word),
                _ => false,
            };
            wanted.iter().filter(has).count()
        };
        if held(roles, roles_claim.as_deref().unwrap_or("roles")) < roles.len().min(1) {
            return Err(
                ErrorKind::Forbidden.because(format!("the token needs one of the roles {roles:?}"))
            );
        }
        let needed = if *scopes_match == Some(ScopesMatch::Any) {
            scopes.len().min(1)
        } else {
            scopes.len()
        };
        if held(scopes, scopes_claim.as_deref().unwrap_or("scope")) < needed {
            return Err(ErrorKind::Forbidden
                .because(format!("the token needs {needed} of the scopes {scopes:?}")));
        }
        Ok(())
    }

    /// Overwrites the headers that carry claims, so that a caller cannot forge them.
    pub(super) fn write_claims(&self, claims: Option<&Value>, headers: &mut HeaderMap) {
        for (header, name) in &self.spec.claim_headers {
            let Ok(header) = HeaderName::try_from(header) else { continue };
            let text = claims.and_then(|claims| claim(claims, name)).map(claim_text);
            let value = text.and_then(|text| text.try_into().ok());
            keep_past_this_hop(&header, headers);
            headers.insert(header, value.unwrap_or(HeaderValue::from_static("")));
        }
    }
}

/// Removes `name` from `Connection`, through which a caller could have that header dropped.
fn keep_past_this_hop(name: &HeaderName, headers: &mut HeaderMap) {
    let Entry::Occupied(mut lines) = headers.entry(CONNECTION) else { return };
    let is_other = |listed: &&[u8]| !listed.trim_ascii().eq_ignore_ascii_case(name.as_ref());
    for line in lines.iter_mut() {
        let others: Vec<_> = line.as_bytes().split(|byte| *byte == b',').filter(is_other).collect();
        if let Ok(rest) = HeaderValue::from_bytes(&others.join(&b',')) {
            *line = rest;
        }
    }
}

fn decode<T: DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?).ok()
}
