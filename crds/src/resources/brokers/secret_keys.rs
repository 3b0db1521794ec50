//! The keys of Secrets that other tools write under other names than Weir's.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const KEY_PATTERN: &str = r"^[A-Za-z0-9._-]+$";

pub(in crate::resources) const KEYS_WITHOUT_SECRET: &str =
    "the Secret that has these keys is not named; name it, or remove them";

/// The keys of a Secret that holds a login. Each defaults to the name of its field.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LoginKeys {
    /// The key of the user's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub username: Option<String>,
    /// The key of the password.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub password: Option<String>,
    /// With `kafka.oauth`, the key of the client's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub client_id: Option<String>,
    /// With `kafka.oauth`, the key of the client's secret.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub client_secret: Option<String>,
    /// With `kafka.awsIam`, the key of the access key's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub access_key_id: Option<String>,
    /// With `kafka.awsIam`, the key of the secret access key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub secret_access_key: Option<String>,
    /// With `kafka.awsIam`, the key of the session token, which only temporary keys have.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub session_token: Option<String>,
}

/// The keys of a Secret that holds a client certificate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CertificateKeys {
    /// The key of the certificate; `tls.crt` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub certificate: Option<String>,
    /// The key of its private key; `tls.key` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub private_key: Option<String>,
}

/// The keys of the Secrets that secure a connection.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TlsKeys {
    /// The key of the CA certificates; `ca.crt` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = KEY_PATTERN))]
    pub ca: Option<String>,
    /// Those of the client certificate.
    #[serde(flatten)]
    pub client: CertificateKeys,
}
