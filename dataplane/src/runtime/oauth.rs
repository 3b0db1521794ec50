//! A client of OAuth 2's client credentials grant.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use serde::Deserialize;
use serde_json::Value;
use weir_crds::{Sensitive, config::sidecar::Login};

use super::http_client;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 64 << 10;
const JWT_ASSERTION: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
/// The errors of RFC 6749. Nothing else of a refusal is repeated, since it may echo the request.
const ERRORS: [&str; 6] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
];

/// The place where tokens are issued.
pub(crate) struct TokenEndpoint {
    client: reqwest::Client,
    url: String,
    scope: String,
}

/// How a client proves who it is.
#[derive(Clone, Copy)]
pub(crate) enum ClientAuthentication<'a> {
    /// With its id and secret.
    Secret(&'a Login),
    /// With a token from an issuer that the endpoint trusts, as in RFC 7523.
    Assertion { client_id: &'a str, token: &'a str },
}

pub(crate) struct AccessToken {
    pub(crate) value: Sensitive,
    /// `None` if the endpoint does not say.
    pub(crate) lifetime: Option<Duration>,
}

#[derive(Default, Deserialize)]
struct Answer {
    access_token: Option<Sensitive>,
    expires_in: Option<Value>,
    error: Option<Value>,
}

impl TokenEndpoint {
    /// It trusts the CA certificates in the PEM text `ca`, or else the system's.
    pub(crate) fn new(url: &str, scopes: &[String], ca: Option<&str>) -> Result<Self, String> {
        let client = http_client::client(url, ca)?;
        Ok(Self { client, url: url.to_owned(), scope: scopes.join(" ") })
    }

    /// A new token, or why there is none. The cause holds no secret.
    pub(crate) async fn fetch(
        &self,
        client: ClientAuthentication<'_>,
    ) -> Result<AccessToken, String> {
        let response = self.request(client).send().await.map_err(http_client::describe)?;
        let status = response.status();
        let body = http_client::read(response, MAX_ANSWER_BYTES).await;
        let parse = |body: &[u8]| serde_json::from_slice::<Answer>(body).unwrap_or_default();
        if !status.is_success() {
            let error = body.ok().and_then(|body| parse(&body).error).unwrap_or_default();
            return Err(match ERRORS.into_iter().find(|known| error == *known) {
                Some(error) => format!("it answered {status} ({error})"),
                None => format!("it answered {status}"),
            });
        }
        let Answer { access_token, expires_in, .. } = parse(&body?);
        // Some of Entra's endpoints write the number as a string.
        let seconds = expires_in.and_then(|it| it.as_u64().or_else(|| it.as_str()?.parse().ok()));
        Ok(AccessToken {
            value: access_token.ok_or("its response has no access_token")?,
            lifetime: seconds.map(Duration::from_secs),
        })
    }

    fn request(&self, client: ClientAuthentication<'_>) -> reqwest::RequestBuilder {
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials");
        if !self.scope.is_empty() {
            form.append_pair("scope", &self.scope);
        }
        let mut request = self.client.post(&self.url).timeout(TIMEOUT);
        match client {
            ClientAuthentication::Secret(Login { username, password }) => {
                request = request.basic_auth(username, Some(password.expose()));
            }
            ClientAuthentication::Assertion { client_id, token } => {
                form.append_pair("client_id", client_id)
                    .append_pair("client_assertion_type", JWT_ASSERTION)
                    .append_pair("client_assertion", token);
            }
        }
        request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form.finish())
    }
}
