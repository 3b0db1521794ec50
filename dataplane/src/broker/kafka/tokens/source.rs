//! Gets one token from the source that the Broker names, and from no other.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use tokio::{sync::OnceCell, task::spawn_blocking};
use weir_crds::{
    config::sidecar::{AwsCredentials, KafkaTokens, Login},
    resources::KafkaOAuth,
};

use super::{Token, aws_keys::TemporaryKeys, environment, msk};
use crate::runtime::oauth::{AccessToken, ClientAuthentication, TokenEndpoint};

const PROJECTED_TOKEN_REMEDY: &str = "give the pod a projected token, with the annotation \
    weir.dev/sidecar-token-audience or, for the operator, the chart's operator.identity.tokenAudience";
/// For a token that does not say when it expires.
const ASSUMED_LIFETIME: Duration = Duration::from_mins(2);
const MAX_LIFETIME: Duration = Duration::from_hours(24);

pub(super) struct TokenSource {
    settings: KafkaTokens,
    endpoint: OnceCell<TokenEndpoint>,
    temporary_keys: TemporaryKeys,
}

impl TokenSource {
    pub(super) fn new(settings: KafkaTokens) -> Self {
        Self { settings, endpoint: OnceCell::new(), temporary_keys: TemporaryKeys::default() }
    }

    /// The error names the cause and the remedy, and holds no secret.
    pub(super) async fn fetch(&self) -> Result<Token, String> {
        match &self.settings {
            KafkaTokens::OAuth { settings, client } => {
                let token = self.access_token(settings, client.as_ref()).await?;
                checked(token, settings.extensions.clone())
            }
            KafkaTokens::AwsIam { region, credentials: AwsCredentials::Keys(keys) } => {
                Ok(msk::token(region, keys, SystemTime::now()))
            }
            KafkaTokens::AwsIam { region, credentials: AwsCredentials::Identity(identity) } => {
                let (keys, expires) = self.temporary_keys.fetch(*identity, region).await?;
                let token = msk::token(region, &keys, SystemTime::now());
                Ok(Token { expires: token.expires.min(expires), ..token })
            }
        }
    }

    async fn access_token(
        &self,
        settings: &KafkaOAuth,
        client: Option<&Login>,
    ) -> Result<AccessToken, String> {
        if let Some(client) = client {
            return self.request(settings, ClientAuthentication::Secret(client)).await;
        }
        let token =
            environment::token_file("WEIR_BROKER_TOKEN_FILE", PROJECTED_TOKEN_REMEDY).await?;
        match &settings.assertion_client_id {
            Some(client_id) => {
                let assertion = ClientAuthentication::Assertion { client_id, token: &token };
                self.request(settings, assertion).await
            }
            None => Ok(AccessToken { value: token.into(), lifetime: None }),
        }
    }

    async fn request(
        &self,
        settings: &KafkaOAuth,
        client: ClientAuthentication<'_>,
    ) -> Result<AccessToken, String> {
        let KafkaOAuth { token_url, scopes, ca, .. } = settings.clone();
        let create =
            move || TokenEndpoint::new(&token_url.unwrap_or_default(), &scopes, ca.as_deref());
        // Loading the system's CA certificates blocks.
        let create = || async { spawn_blocking(create).await.map_err(|error| error.to_string())? };
        let fetch = async { self.endpoint.get_or_try_init(create).await?.fetch(client).await };
        fetch.await.map_err(|cause| {
            format!(
                "spec.kafka.oauth.tokenUrl returned no token: {cause}; check that URL, the scopes \
                 and the client's credentials"
            )
        })
    }
}

fn checked(token: AccessToken, extensions: BTreeMap<String, String>) -> Result<Token, String> {
    let (AccessToken { value, lifetime }, now) = (token, SystemTime::now());
    if value.expose().is_empty() || !value.expose().bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("the token is empty, or is not one word of ASCII; check its issuer".to_owned());
    }
    // A stated lifetime does not depend on the clocks agreeing, so it comes first.
    let expires = match (lifetime, jwt_expiry(value.expose())) {
        (None, Some(expires)) => expires.min(now + MAX_LIFETIME),
        (lifetime, _) => now + lifetime.unwrap_or(ASSUMED_LIFETIME).min(MAX_LIFETIME),
    };
    Ok(Token { value, expires, extensions })
}

/// When a JSON Web Token expires. Verifying it is left to Kafka.
fn jwt_expiry(token: &str) -> Option<SystemTime> {
    #[derive(serde::Deserialize)]
    struct Claims {
        exp: f64,
    }
    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    let Claims { exp } = serde_json::from_slice(&claims).ok()?;
    UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(exp).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds_left(claims: &str, lifetime: Option<u64>) -> u64 {
        let value = format!("e30.{}.c2ln", URL_SAFE_NO_PAD.encode(claims)).into();
        let token = AccessToken { value, lifetime: lifetime.map(Duration::from_secs) };
        let expires = checked(token, BTreeMap::new()).unwrap().expires;
        expires.duration_since(SystemTime::now()).unwrap_or_default().as_secs().div_ceil(60) * 60
    }

    #[test]
    fn any_expiry_gives_a_bounded_lifetime() {
        assert_eq!(seconds_left(r#"{"exp": 1}"#, Some(600)), 600);
        assert_eq!(seconds_left(r#"{"exp": 1}"#, None), 0);
        assert_eq!(seconds_left("{}", Some(u64::MAX)), MAX_LIFETIME.as_secs());
        assert_eq!(seconds_left(r#"{"exp": 1e15}"#, None), MAX_LIFETIME.as_secs());
        for odd in [r#"{"exp": -1}"#, r#"{"exp": 1e300}"#, r#"{"exp": "soon"}"#, "opaque"] {
            assert_eq!(seconds_left(odd, None), ASSUMED_LIFETIME.as_secs());
        }
    }
}
