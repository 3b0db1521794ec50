//! Extracts credentials from a request's headers, and removes them so that they are not forwarded.

use base64::{Engine, engine::general_purpose::STANDARD};
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{AUTHORIZATION, COOKIE},
};

use super::{Authenticator, JwtValidator, unauthenticated};
use crate::{http::dialect::Credential, runtime::error::Result};

const OWN_KEY: HeaderName = HeaderName::from_static("weir-api-key");
const USUAL_KEY: HeaderName = HeaderName::from_static("x-api-key");

/// With `is_shared`, a standard header counts only if the endpoint has that kind of credential.
pub(super) fn take(
    headers: &mut HeaderMap,
    authenticator: &Authenticator,
    is_shared: bool,
) -> Result<Option<Credential>> {
    let as_key = |value: HeaderValue| Credential::ApiKey(value.as_bytes().to_vec());
    let own_key = headers.remove(OWN_KEY).map(as_key);
    let takes_usual = !is_shared || authenticator.credentials.has_api_keys();
    let usual_key = takes_usual.then(|| headers.remove(USUAL_KEY)).flatten().map(as_key);
    let token = take_token(headers, authenticator);
    let is_forwarded =
        token.is_some() && authenticator.tokens.as_ref().is_some_and(JwtValidator::is_forwarded);
    let has_other_place = authenticator.tokens.as_ref().is_some_and(|t| t.header != AUTHORIZATION);
    let authorization = if is_forwarded && !has_other_place {
        None
    } else {
        take_authorization(headers, authenticator, is_shared || authenticator.passes_authorization)?
    };
    Ok(token.or(own_key).or(authorization).or(usual_key))
}

fn take_token(headers: &mut HeaderMap, authenticator: &Authenticator) -> Option<Credential> {
    let tokens = authenticator.tokens.as_ref()?;
    let value = headers.get(&tokens.header).and_then(|value| value.to_str().ok());
    let value = value.map(|value| scheme(value, "bearer").unwrap_or(value));
    let in_header = value.filter(|value| tokens.header != AUTHORIZATION || is_token(value));
    let in_header = in_header.map(str::to_owned);
    if in_header.is_some() && !tokens.is_forwarded() {
        headers.remove(&tokens.header);
    }
    let in_cookie =
        tokens.cookie().and_then(|name| take_cookie(headers, name, tokens.is_forwarded()));
    in_header.or(in_cookie).map(Credential::Token)
}

fn take_cookie(headers: &mut HeaderMap, name: &str, leave: bool) -> Option<String> {
    let lines = headers.get_all(COOKIE).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
    let all = lines.collect::<Vec<_>>().join(";");
    let is_it = |pair: &&str| pair.split_once('=').is_some_and(|(own, _)| own == name);
    let (found, others): (Vec<_>, Vec<_>) = all.split(';').map(str::trim).partition(is_it);
    let token = found.first()?.split_once('=')?.1.to_owned();
    if !leave {
        headers.remove(COOKIE);
        let rest = HeaderValue::try_from(others.join("; ")).ok().filter(|rest| !rest.is_empty());
        headers.extend(rest.map(|rest| (COOKIE, rest)));
    }
    Some(token)
}

fn take_authorization(
    headers: &mut HeaderMap,
    authenticator: &Authenticator,
    is_shared: bool,
) -> Result<Option<Credential>> {
    let Some(value) = headers.get(AUTHORIZATION) else { return Ok(None) };
    let value = value.to_str().unwrap_or_default();
    let (credential, has_use) = if let Some(login) = scheme(value, "basic") {
        (STANDARD.decode(login).ok().map(Credential::Login), authenticator.credentials.has_logins())
    } else if let Some(key) = scheme(value, "bearer") {
        let is_for_tokens =
            authenticator.tokens.as_ref().is_some_and(|t| t.header == AUTHORIZATION);
        (
            Some(Credential::ApiKey(key.into())),
            authenticator.credentials.has_api_keys() || is_for_tokens,
        )
    } else {
        (None, false)
    };
    if is_shared && !has_use {
        return Ok(None);
    }
    headers.remove(AUTHORIZATION);
    credential
        .map(Some)
        .ok_or_else(|| unauthenticated("Authorization is malformed; use Basic or Bearer"))
}

/// What follows the scheme `name` in `value`.
fn scheme<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    let (given, rest) = value.split_once(' ')?;
    given.eq_ignore_ascii_case(name).then(|| rest.trim_start())
}

/// Distinguishes a token from an API key: a token has three parts, and the first is a JSON object.
fn is_token(value: &str) -> bool {
    value.starts_with('e') && value.split('.').count() == 3
}
