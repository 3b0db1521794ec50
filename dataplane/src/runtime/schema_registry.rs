//! A client of a schema registry with Confluent's API. The sidecar only reads from it.

use std::time::Duration;

use http::{StatusCode, header::ACCEPT, header::CONTENT_TYPE};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;
use weir_crds::{
    config::sidecar,
    expr::schema::{Definition, Format},
};

use super::http_client;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 4 << 20;
/// A refusal may quote both schemas.
const MAX_MESSAGE_BYTES: usize = 1024;
const MEDIA_TYPE: &str = "application/vnd.schemaregistry.v1+json";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// A registry. Every call has a deadline.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    settings: sidecar::Registry,
}

#[derive(Deserialize)]
struct Id {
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

    /// Whether it was rejected as incompatible with the subject's earlier versions.
    pub fn is_conflict(&self) -> bool {
        self.status == Some(StatusCode::CONFLICT)
    }

    fn unusable(cause: impl std::fmt::Display) -> Self {
        let problem = format!("cannot be used ({cause}); check the Broker's spec.schemaRegistry");
        Self { status: None, problem }
    }
}

/// The path of `subject`, whose name may have any character.
pub fn subject_path(subject: &str) -> String {
    format!("subjects/{}", utf8_percent_encode(subject, ESCAPED))
}

impl Client {
    /// It connects only when it is called.
    pub fn new(settings: &sidecar::Registry) -> Result<Self, RegistryError> {
        let build = || {
            let mut builder = http_client::builder(&settings.url, settings.ca.as_deref())?;
            if let Some(own) = &settings.identity {
                let pem = format!("{}\n{}", own.certificate, own.key.expose());
                let identity = reqwest::Identity::from_pem(pem.as_bytes());
                builder = builder.identity(identity.map_err(http_client::describe)?);
            }
            builder.build().map_err(http_client::describe)
        };
        Ok(Self { http: build().map_err(RegistryError::unusable)?, settings: settings.clone() })
    }

    /// The id of the Avro schema `schema`, if it is registered under `subject`.
    pub async fn id_of(&self, subject: &str, schema: &str) -> Result<Option<u32>, RegistryError> {
        let found: Option<Id> = self.call(&subject_path(subject), Some(schema)).await?;
        Ok(found.map(|found| found.id))
    }

    /// The id of `schema`, if it is registered under `subject`. One that the registry cannot parse
    /// is not.
    pub(crate) async fn look_up(
        &self,
        subject: &str,
        schema: &Definition,
    ) -> Result<Option<u32>, RegistryError> {
        match self.request::<Id>(&subject_path(subject), Some(schema)).await {
            Err(error) if error.is_rejection() => Ok(None),
            answer => Ok(answer?.map(|found| found.id)),
        }
    }

    /// The id and the schema of one version of `subject`, or else of its latest.
    pub(crate) async fn version(
        &self,
        subject: &str,
        version: Option<i32>,
    ) -> Result<Option<(u32, Definition)>, RegistryError> {
        #[derive(Deserialize)]
        struct Version {
            id: u32,
            #[serde(flatten)]
            schema: Definition,
        }
        let version = version.map_or("latest".to_owned(), |number| number.to_string());
        let path = format!("{}/versions/{version}", subject_path(subject));
        Ok(self.request::<Version>(&path, None).await?.map(|found| (found.id, found.schema)))
    }

    /// A version that a schema refers to. It stays in use after it is soft-deleted.
    pub(crate) async fn referenced(
        &self,
        subject: &str,
        version: i32,
    ) -> Result<Option<Definition>, RegistryError> {
        let path = format!("{}/versions/{version}?deleted=true", subject_path(subject));
        match self.request(&path, None).await {
            Err(error) if error.is_rejection() => Ok(None),
            answer => answer,
        }
    }

    pub(crate) async fn schema(&self, id: u32) -> Result<Option<Definition>, RegistryError> {
        self.request(&format!("schemas/ids/{id}"), None).await
    }

    /// [`Client::request`] with an Avro schema.
    pub async fn call<T: DeserializeOwned>(
        &self,
        path: &str,
        schema: Option<&str>,
    ) -> Result<Option<T>, RegistryError> {
        self.request(path, schema.map(|text| Definition::new(Format::Avro, text)).as_ref()).await
    }

    /// Posts `schema` to `path`, or gets `path` if there is none. Returns `None` if the registry
    /// knows no such subject or schema.
    pub async fn request<T: DeserializeOwned>(
        &self,
        path: &str,
        schema: Option<&Definition>,
    ) -> Result<Option<T>, RegistryError> {
        #[derive(Default, Deserialize)]
        struct Refusal {
            error_code: u32,
            message: String,
        }
        let url = format!("{}/{path}", self.settings.url.trim_end_matches('/'));
        let mut request = match schema {
            Some(schema) => {
                let body = json!(schema).to_string();
                self.http.post(url).header(CONTENT_TYPE, MEDIA_TYPE).body(body)
            }
            None => self.http.get(url),
        };
        if let Some(login) = &self.settings.login {
            request = request.basic_auth(&login.username, Some(login.password.expose()));
        } else if let Some(token) = &self.settings.token {
            request = request.bearer_auth(token.expose());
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
        let message = &message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)];
        let is_denied = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        let remedy =
            if is_denied { "; check the Secrets of the Broker's spec.schemaRegistry" } else { "" };
        let problem = format!("answered {status}: {message}{remedy}");
        Err(RegistryError { status: Some(status), problem })
    }
}
