//! Caches the access tokens of `push`.

use std::time::Duration;

use http::HeaderValue;
use tokio::{sync::Mutex, time::Instant};
use weir_crds::config::sidecar::{Login, OAuth2};

use crate::runtime::oauth::{AccessToken, ClientAuthentication, TokenEndpoint};

/// Used when a token has no stated lifetime, or a longer one.
const MAX_LIFETIME: Duration = Duration::from_hours(1);

/// Caches one client's access token. It is fetched on demand and used for 90% of its lifetime.
pub(super) struct Tokens {
    endpoint: TokenEndpoint,
    client: Login,
    current: Mutex<Option<(HeaderValue, Instant)>>,
}

impl Tokens {
    pub(super) fn new(settings: OAuth2, ca: Option<&str>) -> Result<Self, String> {
        let endpoint = TokenEndpoint::new(&settings.token_url, &settings.scopes, ca)?;
        Ok(Self { endpoint, client: settings.client, current: Mutex::default() })
    }

    /// The value for `Authorization`, or why there is none.
    pub(super) async fn authorization(&self) -> Result<HeaderValue, String> {
        let mut current = self.current.lock().await;
        if let Some((value, _)) = current.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Ok(value.clone());
        }
        let AccessToken { value, lifetime } =
            self.endpoint.fetch(ClientAuthentication::Secret(&self.client)).await?;
        let value = HeaderValue::try_from(format!("Bearer {}", value.expose()));
        let mut value = value.map_err(|_| "its token is not a valid header value")?;
        value.set_sensitive(true);
        let lifetime = lifetime.unwrap_or(MAX_LIFETIME).min(MAX_LIFETIME);
        *current = Some((value.clone(), Instant::now() + lifetime / 10 * 9));
        Ok(value)
    }

    /// Discards the token after it was rejected.
    pub(super) async fn forget(&self) {
        *self.current.lock().await = None;
    }
}
