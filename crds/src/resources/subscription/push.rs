//! Push delivery: each message is sent to the application by `POST`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    HumanDuration,
    resources::{HTTP_URL_PATTERN, MAX_ACK_TIMEOUT, NAME_PATTERN},
};

/// Where and how a sidecar posts messages.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Push {
    /// The URL that each message is posted to. A 2xx acknowledges it. Redirects are not followed.
    #[schemars(length(max = 2048), regex(pattern = HTTP_URL_PATTERN))]
    pub url: String,
    /// How many requests each sidecar has open at once.
    #[serde(default = "default_concurrency")]
    #[schemars(range(min = 1, max = 1000))]
    pub concurrency: i32,
    /// How long a request may take. It must be below `ackTimeout`, and defaults to 90% of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<HumanDuration>,
    /// The wait before a failed message is sent again. It doubles with each failure. A longer
    /// `Retry-After` overrides it.
    #[serde(default = "default_backoff")]
    pub backoff: HumanDuration,
    /// The upper limit of `backoff`.
    #[serde(default = "default_max_backoff")]
    pub max_backoff: HumanDuration,
    /// A Secret in this namespace, each key of which is sent as a header, such as `Authorization`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub headers_secret_name: Option<String>,
    /// Send every message as a CloudEvent, in `Binary` or `Structured` mode. If unset, each is sent
    /// as it was published.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cloud_events: Option<CloudEventsMode>,
    /// `Weir` by default. `Gravitee` sends a message's headers under their own names, works at
    /// every `qos`, and dead-letters the message at once after a 3xx or 4xx.
    #[serde(default, skip_serializing_if = "crate::resources::is_default")]
    pub dialect: PushDialect,
    /// Send a bearer token, which is fetched with OAuth 2's client credentials grant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oauth2: Option<PushOAuth2>,
    /// The CA certificates for `url` and `oauth2.tokenUrl`, in PEM. Defaults to the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 65_536))]
    pub ca: Option<String>,
}

/// The product whose webhook format is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PushDialect {
    /// Weir's own.
    #[default]
    Weir,
    /// Gravitee's webhook.
    Gravitee,
}

/// Where access tokens come from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PushOAuth2 {
    /// The token endpoint.
    #[schemars(length(max = 2048), regex(pattern = HTTP_URL_PATTERN))]
    pub token_url: String,
    /// A Secret in this namespace, with `clientId` and `clientSecret`.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub secret_name: String,
    /// The scopes to ask for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(max = 256)))]
    pub scopes: Vec<String>,
}

fn default_concurrency() -> i32 {
    8
}

fn default_backoff() -> HumanDuration {
    HumanDuration::seconds(1)
}

fn default_max_backoff() -> HumanDuration {
    HumanDuration::seconds(60)
}

/// The content mode of a CloudEvent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum CloudEventsMode {
    /// Its attributes are headers, and its data is the body.
    Binary,
    /// All of it is one JSON document.
    Structured,
}

impl Push {
    pub(super) fn secret_names(&self) -> impl Iterator<Item = &str> {
        let client = self.oauth2.iter().map(|oauth2| oauth2.secret_name.as_str());
        client.chain(self.headers_secret_name.as_deref())
    }

    /// The first field at fault, and the cause.
    pub(super) fn fault(&self, ack_timeout: HumanDuration) -> Option<(&'static str, String)> {
        if let Some(cause) = crate::resources::url_fault(&self.url) {
            return Some(("push.url", cause));
        }
        if let Some(cause) =
            self.oauth2.as_ref().and_then(|own| crate::resources::url_fault(&own.token_url))
        {
            return Some(("push.oauth2.tokenUrl", cause));
        }
        if self.timeout.is_some_and(|timeout| timeout.get().is_zero() || timeout >= ack_timeout) {
            let cause = format!("give more than 0s and less than the ackTimeout of {ack_timeout}");
            return Some(("push.timeout", cause));
        }
        if self.backoff.get().is_zero() || self.backoff > self.max_backoff {
            return Some(("push.backoff", "give more than 0s, and maxBackoff at most".to_owned()));
        }
        (self.max_backoff > MAX_ACK_TIMEOUT)
            .then(|| ("push.maxBackoff", format!("give {MAX_ACK_TIMEOUT} at most")))
    }
}
