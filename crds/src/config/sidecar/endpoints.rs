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
    /// Those of the sidecar's Subscriptions that may call it.
    pub subscriptions: Vec<Id>,
    /// The ids that its Subscriptions had on Gravitee, by their names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub gravitee_ids: BTreeMap<String, String>,
    /// Its routes, less any that an older endpoint holds.
    pub routes: Vec<Route>,
    /// The paths beneath which it offers its dialect's whole API, less any that an older one holds.
    pub base_paths: Vec<String>,
    /// Its spec, without the routes.
    pub settings: ApiEndpointSpec,
    /// Present if it is served on the exposed port, and not on the pod's own.
    pub exposed: Option<Exposed>,
    /// Present if its dialect has calls that list and create topics.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub catalog: Option<Catalog>,
}

impl Endpoint {
    /// The limits on what its callers make over REST, if they may make anything.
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

/// What an exposed endpoint needs to tell its callers apart.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Exposed {
    /// Present if it is served over TLS only.
    pub tls: Option<ServerTls>,
    /// Who may call it. No two have the same credential.
    pub callers: Vec<Proofs>,
    /// The JSON Web Key Sets that its `jwt` settings name, by Secret.
    pub key_sets: BTreeMap<String, Sensitive>,
}

/// The PEM texts of a TLS server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServerTls {
    /// What it presents.
    pub identity: TlsIdentity,
    /// The authorities of client certificates.
    pub client_ca: Option<String>,
}

/// What proves that a caller is one Subscription.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Proofs {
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
