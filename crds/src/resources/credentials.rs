//! The credentials of callers, and the TLS and token settings of exposed endpoints.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{HEADER_NAME_PATTERN, HTTP_URL_PATTERN, NAME_PATTERN, schemas::any_object};
use crate::HumanDuration;

/// The ways in which a client can authenticate on exposed endpoints. Any one is enough.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Credentials {
    /// An API key, from the Secret's `apiKey`. Callers send it as `Weir-Api-Key`, as `X-Api-Key` or
    /// as a bearer token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_key: Option<CredentialSecret>,
    /// Basic authentication, with the Secret's `username` and `password`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basic: Option<CredentialSecret>,
    /// Signed requests of the dialect `DMaaP`, with the Secret's `keyId` and `secret`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<CredentialSecret>,
    /// A token that is valid under the endpoint's `jwt` settings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwt: Option<JwtCredential>,
    /// A client certificate from a CA that the endpoint's `tls` trusts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mtls: Option<MtlsCredential>,
}

/// Where a credential is kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CredentialSecret {
    /// A Secret in this namespace. Changing or deleting it revokes the credential.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub secret_name: String,
}

/// Which tokens authenticate a client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct JwtCredential {
    /// The client id in the token, or `*` for every valid token that matches no other Subscription.
    #[schemars(length(min = 1, max = 512))]
    pub client_id: String,
}

/// Which certificates authenticate a client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MtlsCredential {
    /// The certificate's whole subject, such as `CN=billing,O=Shop`, in any order.
    #[schemars(length(min = 1, max = 1024))]
    pub subject: String,
}

/// The attributes of a certificate's subject, as upper-case types and values, sorted.
pub type Subject = Vec<(String, String)>;

impl MtlsCredential {
    /// Parses the subject. A backslash escapes the next character.
    pub(crate) fn attributes(&self) -> Result<Subject, String> {
        let mut parts = vec![String::new()];
        let mut characters = self.subject.chars();
        while let Some(character) = characters.next() {
            match (character, parts.last_mut()) {
                ('\\', Some(part)) => part.extend(characters.next()),
                (',' | '+', _) | (_, None) => parts.push(String::new()),
                (_, Some(part)) => part.push(character),
            }
        }
        let attributes = parts.iter().map(|part| {
            let (name, value) = part.split_once('=').ok_or_else(|| {
                format!("{part:?} is not an attribute; write the subject as CN=billing,O=Shop")
            })?;
            Ok((name.trim().to_uppercase(), value.trim().to_owned()))
        });
        let mut subject = attributes.collect::<Result<Subject, String>>()?;
        subject.sort();
        Ok(subject)
    }
}

impl Credentials {
    /// The names of the Secrets that hold them.
    pub fn secret_names(&self) -> impl Iterator<Item = &str> {
        let all = self.api_key.iter().chain(&self.basic).chain(&self.signature);
        all.map(|secret| secret.secret_name.as_str())
    }
}

/// The certificates of an exposed endpoint. Changes to them need no restart.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EndpointTls {
    /// A Secret in this namespace with `tls.crt` and `tls.key`. Its `ca.crt`, if present, is the CA
    /// for client certificates.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub secret_name: String,
    /// A Secret whose `ca.crt` is the CA for client certificates instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub client_ca_secret_name: Option<String>,
}

impl EndpointTls {
    pub(super) fn secret_names(&self) -> impl Iterator<Item = &str> {
        [&self.secret_name].into_iter().chain(&self.client_ca_secret_name).map(String::as_str)
    }
}

/// How a JSON Web Token is validated. Set one of `jwks`, `jwksSecretName` and `jwksUrl`. A claim
/// can be given by its name or by a dotted path.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Jwt {
    /// The keys, as a JSON Web Key Set: `{keys: […]}`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub jwks: Option<Value>,
    /// A Secret in this namespace with the key set as `jwks.json`. Use it for secret keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub jwks_secret_name: Option<String>,
    /// The URL to fetch the key set from.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), regex(pattern = HTTP_URL_PATTERN))]
    pub jwks_url: Option<String>,
    /// The CA certificates for `jwksUrl`, in PEM. Defaults to the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65_536))]
    pub jwks_ca: Option<String>,
    /// How long fetched keys are cached; 15m by default. An unknown key id triggers an earlier
    /// fetch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwks_refresh: Option<HumanDuration>,
    /// The allowed signature algorithms. By default, any that fits the key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 12))]
    pub algorithms: Vec<Algorithm>,
    /// The required value of `iss`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub issuer: Option<String>,
    /// The audiences that `aud` must all contain.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(max = 1024)))]
    pub audiences: Vec<String>,
    /// The allowed clock skew for `exp` and `nbf`; 1s by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leeway: Option<HumanDuration>,
    /// The claim with the client id; by default the first of `azp`, `client_id` and `sub`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub client_id_claim: Option<String>,
    /// A token must have at least one of these roles.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256)))]
    pub roles: Vec<String>,
    /// The claim with the roles; `roles` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub roles_claim: Option<String>,
    /// Scopes that a token must have.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256)))]
    pub scopes: Vec<String>,
    /// Whether it needs `All` of `scopes`, which is the default, or `Any`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scopes_match: Option<ScopesMatch>,
    /// The claim with the scopes; `scope` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub scopes_claim: Option<String>,
    /// The header with the token; `Authorization` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), regex(pattern = HEADER_NAME_PATTERN))]
    pub header: Option<String>,
    /// A cookie to read the token from if the header has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), regex(pattern = HEADER_NAME_PATTERN))]
    pub cookie: Option<String>,
    /// Request headers to overwrite with claims: a map from header name to claim. To reach a
    /// backend, the headers must be listed in `inputHeaders`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub claim_headers: BTreeMap<String, String>,
    /// Leave the token in the request, so that `inputHeaders` can pass it to backends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward_token: Option<bool>,
}

/// How a token is signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "each variant is the name of its algorithm")]
pub enum Algorithm {
    HS256,
    HS384,
    HS512,
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    EdDSA,
}

/// How many of the listed scopes a token needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ScopesMatch {
    /// Every one.
    All,
    /// At least one.
    Any,
}

impl Jwt {
    /// How many sources of keys it names.
    pub(super) fn key_sources(&self) -> usize {
        let named = [self.jwks.is_some(), self.jwks_secret_name.is_some(), self.jwks_url.is_some()];
        named.into_iter().filter(|is_set| *is_set).count()
    }

    /// A route's settings, with unset fields taken from its endpoint's.
    #[must_use]
    pub fn over(&self, endpoint: Option<&Self>) -> Self {
        let mut base = endpoint.cloned().unwrap_or_default();
        if self.key_sources() > 0 {
            (base.jwks, base.jwks_secret_name, base.jwks_url) = (None, None, None);
        }
        let fields = |jwt: &Self| match serde_json::to_value(jwt) {
            Ok(Value::Object(fields)) => fields,
            _ => serde_json::Map::new(),
        };
        let merged = fields(&base).into_iter().chain(fields(self)).collect();
        // The default has no keys, so it accepts no token.
        serde_json::from_value(Value::Object(merged)).unwrap_or_default()
    }
}
