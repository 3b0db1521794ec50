//! ApiEndpoints, as a sidecar serves them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Catalog, Denial, Login, TlsIdentity};
use crate::{
    Id, Sensitive,
    resources::{ApiEndpointSpec, Provisioning, Route, Subject},
};

/// One ApiEndpoint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Endpoint {
    /// The ApiEndpoint resource.
    pub id: Id,
    /// The sidecar's Subscriptions that may call it.
    pub subscriptions: Vec<Id>,
    /// The Gravitee subscription ids, by Subscription name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub gravitee_ids: BTreeMap<String, String>,
    /// Its routes, except those that conflict with an older endpoint.
    pub routes: Vec<Route>,
    /// The base paths of its dialect's whole API, except those that conflict with an older
    /// endpoint.
    pub base_paths: Vec<String>,
    /// Its spec, without the routes.
    pub settings: ApiEndpointSpec,
    /// Set if it is served on the exposed port rather than the pod-local port.
    pub exposed: Option<Exposed>,
    /// Present if its dialect has calls that list and create topics.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub catalog: Option<Catalog>,
}

impl Endpoint {
    /// The limits on what callers may create over REST. Fails if they may create nothing.
    pub fn provisioning(&self) -> Result<&Provisioning, Denial> {
        self.settings.provisioning.as_ref().ok_or_else(|| {
            Denial::Forbidden(format!(
                "ApiEndpoint {} changes nothing over REST; declare the resource, or give the \
                 endpoint spec.provisioning",
                self.id
            ))
        })
    }
}

/// What an exposed endpoint needs to authenticate callers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Exposed {
    /// Present if it is served over TLS only.
    pub tls: Option<ServerTls>,
    /// Who may call it. No two have the same credential.
    pub callers: Vec<CallerCredentials>,
    /// The JSON Web Key Sets that its `jwt` settings name, by Secret.
    pub key_sets: BTreeMap<String, Sensitive>,
}

/// A TLS server's certificates, in PEM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServerTls {
    /// The server's certificate and key.
    pub identity: TlsIdentity,
    /// The CA certificates that client certificates are verified against.
    pub client_ca: Option<String>,
}

/// The credentials that authenticate a caller as one Subscription.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CallerCredentials {
    /// The Subscription.
    pub subscription: Id,
    /// Its API key.
    pub api_key: Option<Sensitive>,
    /// Its user name and password.
    pub login: Option<Login>,
    /// The id and the secret of the key that it signs requests with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signature: Option<Login>,
    /// The client id in its tokens, or `*`.
    pub client_id: Option<String>,
    /// The subject of its certificates.
    pub subject: Option<Subject>,
}
