//! The credentials that a Subscription brings for a broker.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Fault, Id,
    resources::{
        BrokerRef, CertificateKeys, LoginKeys, NAME_PATTERN, brokers::KEYS_WITHOUT_SECRET,
    },
};

/// How this client's sidecars log in to one Broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BrokerLogin {
    /// The Broker.
    pub broker_ref: BrokerRef,
    /// A Secret in this namespace that replaces the Broker's `clientSecretName`, and has the same
    /// keys. The Broker's access must be `Unmanaged`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub secret_name: Option<String>,
    /// The keys of that Secret, where they have other names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_keys: Option<LoginKeys>,
    /// The client certificate that replaces the Broker's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<ClientCertificate>,
    /// Log in as the pod, by the Broker's `kafka.oauth.projectedToken` or `kafka.awsIam.identity`.
    /// A Broker of another namespace gets a pod's tokens only with this consent.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub workload_identity: bool,
}

/// A certificate for mutual TLS.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClientCertificate {
    /// A Secret in this namespace with `tls.crt` and `tls.key`.
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub secret_name: String,
    /// The keys of that Secret, where they have other names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_keys: Option<CertificateKeys>,
}

impl BrokerLogin {
    /// The start of the field of every fault that concerns a login.
    pub const FIELD: &str = "spec.brokerLogins";

    /// The Broker, for a Subscription in `namespace`.
    pub(crate) fn broker(&self, namespace: &str) -> Id {
        Id::new(self.broker_ref.namespace.as_deref().unwrap_or(namespace), &self.broker_ref.name)
    }

    /// The names of the Secrets that it uses, all in the Subscription's namespace.
    pub fn secret_names(&self) -> impl Iterator<Item = &str> {
        let tls = self.tls.iter().map(|tls| tls.secret_name.as_str());
        tls.chain(self.secret_name.as_deref())
    }
}

pub(super) fn faults(logins: &[BrokerLogin], namespace: &str) -> Vec<Fault> {
    let mut brokers = BTreeSet::new();
    let fault = |(index, login): (usize, &BrokerLogin)| {
        let has_secret = login.secret_name.is_some();
        let (field, message) = if !brokers.insert(login.broker(namespace)) {
            (".brokerRef", "this Broker is listed twice; keep one entry")
        } else if login.secret_keys.is_some() && !has_secret {
            (".secretKeys", KEYS_WITHOUT_SECRET)
        } else if has_secret && login.workload_identity {
            (".workloadIdentity", "secretName gives another login; keep one of the two")
        } else if !has_secret && !login.workload_identity && login.tls.is_none() {
            ("", "set secretName, tls or workloadIdentity")
        } else {
            return None;
        };
        Some(Fault::invalid(format!("{}[{index}]{field}", BrokerLogin::FIELD), message))
    };
    logins.iter().enumerate().filter_map(fault).collect()
}
