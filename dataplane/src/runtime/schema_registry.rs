//! A client of a schema registry with Confluent's API. The sidecar only reads from it.

use std::time::Duration;

use http::{StatusCode, header::ACCEPT, header::CONTENT_TYPE};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use weir_crds::config::sidecar;

use super::http_client;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 4 << 20;
const MEDIA_TYPE: &str = "application/vnd.schemaregistry.v1+json";

/// A registry. Every call has a deadline.
pub struct Client {
    http: reqwest::Client,
    settings: sidecar::Registry,
}

#[derive(Deserialize)]
struct Version {
    id: u32,
}

/// Why a call to the registry failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the schema registry {problem}")]
pub struct RegistryError {
    status: Option<StatusCode>,
    problem: String,
}

impl RegistryError {
    /// Whether the registry rejected the schema itself, so that a retry cannot help.
    pub fn is_rejection(&self) -> bool {
        matches!(self.status, Some(StatusCode::CONFLICT | StatusCode::UNPROCESSABLE_ENTITY))
    }

    fn unusable(cause: impl std::fmt::Display) -> Self {
        let problem = format!("cannot be used ({cause}); check the Broker's spec.schemaRegistry");
        Self { status: None, problem }
    }
}

/// The path of `subject`, whose topic's name may have levels.
pub fn subject_path(subject: &str) -> String {
    format!("subjects/{}", subject.replace('/', "%2F"))
}

impl Client {
    /// It connects only when it is called.
    pub fn new(settings: &sidecar::Registry) -> Result<Self, RegistryError> {
        let http = http_client::client(&settings.url, settings.ca.as_deref());
        Ok(Self { http: http.map_err(RegistryError::unusable)?, settings: settings.clone() })
    }

    /// The id of `schema`, if it is registered under `subject`.
    pub async fn id_of(&self, subject: &str, schema: &str) -> Result<Option<u32>, RegistryError> {
        let found: Option<Version> = self.call(&subject_path(subject), Some(schema)).await?;
        Ok(found.map(|found| found.id))
    }

    pub(crate) async fn latest_id(&self, subject: &str) -> Result<Option<u32>, RegistryError> {
        let path = format!("{}/versions/latest", subject_path(subject));
        Ok(self.call::<Version>(&path, None).await?.map(|found| found.id))
    }

    pub(crate) async fn schema(&self, id: u32) -> Result<Option<String>, RegistryError> {
        #[derive(Deserialize)]
        struct Found {
            schema: String,
        }
        let found: Option<Found> = self.call(&format!("schemas/ids/{id}"), None).await?;
        Ok(found.map(|found| found.schema))
    }

    /// Posts `schema` to `path`, or gets `path` if there is none. Returns `None` if the registry
    /// knows no such subject or schema.
    pub async fn call<T: DeserializeOwned>(
        &self,
        path: &str,
        schema: Option<&str>,
    ) -> Result<Option<T>, RegistryError> {
        #[derive(Default, Deserialize)]
        struct Refusal {
            error_code: u32,
            message: String,
        }
        let url = format!("{}/{path}", self.settings.url.trim_end_matches('/'));
        let mut request = match schema {
            Some(schema) => {
                let body = json!({"schema": schema}).to_string();
                self.http.post(url).header(CONTENT_TYPE, MEDIA_TYPE).body(body)
            }
            None => self.http.get(url),
        };
        if let Some(login) = &self.settings.login {
            request = request.basic_auth(&login.username, Some(login.password.expose()));
        }
        let response = request.header(ACCEPT, MEDIA_TYPE).timeout(TIMEOUT).send().await;
        let response = response.map_err(http_client::describe).map_err(RegistryError::unusable)?;
        let status = response.status();
        let body =
            http_client::read(response, MAX_ANSWER_BYTES).await.map_err(RegistryError::unusable)?;
        if status.is_success() {
            return serde_json::from_slice(&body).map(Some).map_err(RegistryError::unusable);
        }
        let Refusal { error_code, message } = serde_json::from_slice(&body).unwrap_or_default();
        // A bare 404 comes from a wrong URL, and must not make good records look undecodable.
        if (40401..=40403).contains(&error_code) {
            return Ok(None);
        }
        Err(RegistryError {
            status: Some(status),
            problem: format!("answered {status}: {message}"),
        })
    }
}
