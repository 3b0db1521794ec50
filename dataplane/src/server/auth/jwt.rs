//! Validates JSON Web Tokens.
//!
//! It does not call `jsonwebtoken::decode`. That accepts any one audience, rounds times to seconds,
//! and rejects some tokens for fields that Weir does not use, such as a `sub` that is an object.

use std::{
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{AUTHORIZATION, CONNECTION, Entry},
};
use jsonwebtoken::{Algorithm, crypto, dangerous};
use serde::Deserialize;
use serde_json::{Map, Value};
use weir_crds::{
    HumanDuration,
    config::sidecar::Endpoint,
    resources::{Jwt, ScopesMatch},
};

use super::{jwks::KeySet, jwt_crypto, unauthenticated};
use crate::{
    http::dialect::{Dialect, claim, claim_text},
    runtime::{
        error::{ErrorKind, Result},
        reload_cache::ReloadCache,
    },
};

const DEFAULT_LEEWAY: Duration = Duration::from_secs(1);

/// The header parameters that Weir reads. All others are ignored, whatever their type.
#[derive(Deserialize)]
struct Header {
    alg: Algorithm,
    kid: Option<String>,
    crit: Option<Value>,
}

pub(super) struct JwtValidator {
    pub(super) header: HeaderName,
    spec: Jwt,
    /// `spec.algorithms`, in the type of the JWT library.
    algorithms: Vec<Algorithm>,
    /// The claims that may hold the client id, unless the spec names one.
    id_claims: &'static [&'static str],
    keys: Arc<KeySet>,
}

impl JwtValidator {
    pub(super) fn new(
        spec: Jwt,
        endpoint: &Endpoint,
        dialect: &dyn Dialect,
        cache: &mut ReloadCache,
    ) -> Self {
        jwt_crypto::install();
        let header = spec.header.as_ref().and_then(|name| name.try_into().ok());
        Self {
            header: header.unwrap_or(AUTHORIZATION),
            algorithms: spec
                .algorithms
                .iter()
                .filter_map(|one| format!("{one:?}").parse().ok())
                .collect(),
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
        let claims = Value::Object(self.verify_signature(token).await?);
        let Jwt { issuer, audiences, .. } = &self.spec;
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

    /// The claims of a token that one of the endpoint's keys has signed. A key that the token itself
    /// names or contains is never used.
    async fn verify_signature(&self, token: &str) -> Result<Map<String, Value>> {
        let malformed =
            || unauthenticated("the token is malformed, or its algorithm is not supported");
        let (signed, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (header, _) = signed.split_once('.').ok_or_else(malformed)?;
        let decode = |part| URL_SAFE_NO_PAD.decode(part).map_err(|_| malformed());
        let header = serde_json::from_slice::<Header>(&decode(header)?).ok();
        let header = header.filter(|header| header.crit.is_none()).ok_or_else(malformed)?;
        // A malformed signature must not cause a fetch of the keys.
        decode(signature)?;
        let allowed = &self.spec.algorithms;
        if !allowed.is_empty() && !self.algorithms.contains(&header.alg) {
            return Err(unauthenticated(format!(
                "the token must be signed with one of {allowed:?}"
            )));
        }
        let id = header.kid.as_deref();
        let keys = self.keys.current(id).await?;
        let is_signed =
            keys.iter().filter(|key| key.matches_id(id) && key.allows(header.alg)).any(|key| {
                crypto::verify(signature, signed.as_bytes(), &key.material, header.alg)
                    .unwrap_or(false)
            });
        if !is_signed {
            return Err(unauthenticated("the token is not signed with a key of this endpoint"));
        }
        // Safe here, because the signature is verified.
        dangerous::insecure_decode_claims(token).map_err(|_| malformed())
    }

    fn time_left(&self, claims: &Value) -> Result<Option<Duration>> {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let leeway = self.spec.leeway.map_or(DEFAULT_LEEWAY, HumanDuration::get).as_secs_f64();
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
