//! The input of `resolve`.

use std::{collections::BTreeMap, sync::Arc};

use kube::Resource;

use crate::{
    Fault, Id, Reason, Sensitive, did_you_mean,
    resources::{ApiEndpoint, Broker, Selector, Subscription, Topic},
};

/// The labels of a pod or a namespace.
pub type Labels = BTreeMap<String, String>;

/// The keys of a Secret whose values are text.
pub type SecretData = BTreeMap<String, Sensitive>;

/// The resources to resolve. They must have passed their schemas.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resources {
    /// All Brokers.
    pub brokers: BTreeMap<Id, Arc<Broker>>,
    /// All Topics.
    pub topics: BTreeMap<Id, Arc<Topic>>,
    /// All Subscriptions.
    pub subscriptions: BTreeMap<Id, Arc<Subscription>>,
    /// All ApiEndpoints.
    pub endpoints: BTreeMap<Id, Arc<ApiEndpoint>>,
    /// The labels of namespaces. One that is not listed has only `kubernetes.io/metadata.name`.
    pub namespaces: BTreeMap<String, Labels>,
    /// The Secrets from [`Resources::secret_ids`] that exist.
    pub secrets: BTreeMap<Id, SecretData>,
}

impl Resources {
    /// The Secrets that the resources name. `resolve` reads no other.
    pub fn secret_ids(&self) -> impl Iterator<Item = Id> {
        let brokers = self.brokers.iter().flat_map(|(id, broker)| {
            broker.spec.secret_names().map(|name| Id::new(&id.namespace, name))
        });
        let endpoints = self.endpoints.iter().flat_map(|(id, endpoint)| {
            endpoint.spec.secret_names().map(|name| Id::new(&id.namespace, name))
        });
        brokers.chain(endpoints).chain(self.subscriptions.iter().flat_map(|(id, subscription)| {
            subscription.spec.secret_names().map(|name| Id::new(&id.namespace, name))
        }))
    }

    pub(crate) fn secret(&self, id: &Id, field: &str) -> Result<&SecretData, Fault> {
        self.secrets.get(id).ok_or_else(|| {
            Fault::new(
                Reason::SecretNotFound,
                field,
                format!("Secret {id} does not exist; create it"),
            )
        })
    }

    /// The value of `key`, without the line end and the byte order mark that editors leave.
    pub(super) fn secret_line(&self, id: &Id, key: &str, field: &str) -> Result<String, Fault> {
        let value = self.secret(id, field)?.get(key);
        let line = value.map_or("", |value| value.expose().trim_end_matches(['\r', '\n']));
        let line = line.trim_start_matches('\u{feff}');
        if line.is_empty() {
            let message = format!("Secret {id} has no value for the key {key:?}; add one");
            return Err(Fault::new(Reason::SecretNotFound, field, message));
        }
        Ok(line.to_owned())
    }

    pub(super) fn secret_pem(&self, id: &Id, key: &str, field: &str) -> Result<String, Fault> {
        self.pem(id, key, field, key == "tls.key")
    }

    pub(super) fn secret_private_key(
        &self,
        id: &Id,
        key: &str,
        field: &str,
    ) -> Result<String, Fault> {
        self.pem(id, key, field, true)
    }

    fn pem(&self, id: &Id, key: &str, field: &str, is_private_key: bool) -> Result<String, Fault> {
        super::pem::tidy(&self.secret_line(id, key, field)?, is_private_key).map_err(|cause| {
            let message = format!("the key {key:?} of Secret {id} {cause}");
            Fault::new(Reason::SecretNotFound, field, message)
        })
    }

    pub(super) fn namespace_matches(&self, namespace: &str, selector: &Selector) -> bool {
        let mut labels = self.namespaces.get(namespace).cloned().unwrap_or_default();
        labels.insert("kubernetes.io/metadata.name".to_owned(), namespace.to_owned());
        selector.matches(&labels)
    }
}

/// The fault for a reference to `id`, which is not among `known`.
pub(super) fn not_found<K: Resource<DynamicType = ()>>(
    id: &Id,
    known: &BTreeMap<Id, Arc<K>>,
    field: &str,
) -> Fault {
    let same_namespace =
        known.keys().filter(|other| other.namespace == id.namespace && *other != id);
    let hint = did_you_mean(&id.name, same_namespace.map(|other| other.name.as_str()));
    let message =
        format!("{} {id} does not exist; create it, or correct the name.{hint}", K::kind(&()));
    Fault::new(Reason::NotFound, field, message)
}

/// The resources sorted by age. In a conflict, the older one wins.
pub(super) fn oldest_first<K: Resource>(all: &BTreeMap<Id, Arc<K>>) -> Vec<(&Id, &K)> {
    let mut sorted: Vec<_> = all.iter().map(|(id, resource)| (id, &**resource)).collect();
    sorted.sort_by_key(|(_, resource)| resource.meta().creation_timestamp.clone());
    sorted
}

pub(super) fn is_deleting(resource: &impl Resource) -> bool {
    resource.meta().deletion_timestamp.is_some()
}

/// Where the resources take effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    /// A Kubernetes cluster, with a sidecar in each pod.
    Cluster,
    /// One process that serves everything, and has the embedded log.
    Local,
}

/// The application that a sidecar serves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Workload {
    /// A pod, as the API server describes it.
    Pod {
        /// Its namespace and service account.
        service_account: Id,
        /// Its labels.
        labels: Labels,
    },
    /// Programs outside Kubernetes. They get every ApiEndpoint that they may call.
    Local {
        /// The service account to act as, as `name` or `namespace/name`; all of them if absent.
        service_account: Option<String>,
    },
}

impl Workload {
    pub(super) fn runs_as(&self, namespace: &str, name: Option<&str>) -> bool {
        let account = match self {
            Self::Pod { service_account, .. } => service_account,
            Self::Local { service_account: Some(account) } => &Id::parse(account, namespace),
            Self::Local { service_account: None } => return true,
        };
        account.namespace == namespace && Some(&*account.name) == name
    }
}
