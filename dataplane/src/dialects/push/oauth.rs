//! Access tokens for `push`, by OAuth 2's client credentials grant.

use std::time::Duration;

use http::{HeaderValue, header::CONTENT_TYPE};
use serde::Deserialize;
use tokio::{sync::Mutex, time::Instant};
use weir_crds::config::sidecar::OAuth2;

use crate::runtime::http_client;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// Used when a token has no stated lifetime, or a longer one.
const MAX_LIFETIME: Duration = Duration::from_hours(1);

/// Caches one client's access token. It is fetched on demand and used for 90% of its lifetime.
pub(super) struct Tokens {
    client: reqwest::Client,
    settings: OAuth2,
    current: Mutex<Option<(HeaderValue, Instant)>>,
}

#[derive(Deserialize)]
struct Grant {
    access_token: String,
    expires_in: Option<u64>,
}

impl Tokens {
    pub(super) fn new(settings: OAuth2, ca: Option<&str>) -> Result<Self, String> {
        let client = http_client::client(&settings.token_url, ca)?;
        Ok(Self { client, settings, current: Mutex::default() })
    }

    /// The value for `Authorization`, or why there is none.
    pub(super) async fn authorization(&self) -> Result<HeaderValue, String> {
        let mut current = self.current.lock().await;
        if let Some((value, _)) = current.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Ok(value.clone());
        }
        let Grant { access_token, expires_in } = self.fetch().await?;
        let value = HeaderValue::try_from(format!("Bearer {access_token}"));
        let mut value = value.map_err(|_| "its token is not a valid header value")?;
        value.set_sensitive(true);
        let lifetime = expires_in.map_or(MAX_LIFETIME, Duration::from_secs).min(MAX_LIFETIME);
        *current = Some((value.clone(), Instant::now() + lifetime / 10 * 9));
        Ok(value)
    }

    /// Discards the token after it was rejected.
    pub(super) async fn forget(&self) {
        *self.current.lock().await = None;
    }

    async fn fetch(&self) -> Result<Grant, String> {
        let OAuth2 { token_url, client, scopes } = &self.settings;
        let scope = Some(("scope", scopes.join(" "))).filter(|_| !scopes.is_empty());
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("grant_type", "client_credentials")
            .extend_pairs(scope)
            .finish();
        let request = (self.client.post(token_url).timeout(TIMEOUT))
            .basic_auth(&client.username, Some(client.password.expose()))
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        let response = request.body(form).send().await.map_err(http_client::describe)?;
        if !response.status().is_success() {
            return Err(format!("it answered {}", response.status()));
        }
        let body = http_client::read(response, MAX_ANSWER_BYTES).await?;
        serde_json::from_slice(&body).map_err(|_| "its response has no access_token".to_owned())
    }
}
