//! Weir without a cluster: manifest files replace the API server, and a data folder replaces
//! status.

mod data;
pub(crate) mod dev;
mod state;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
};

use anyhow::{Context, bail};
use kube::{Resource, ResourceExt};
use weir_crds::{
    Host, Id, Kind, Resolution, Resources, RootKey, Workload,
    config::{
        desired,
        sidecar::{self, Connection, Denial},
    },
    did_you_mean,
    resolve::{
        dynamic::{DynamicResources, Edit},
        resolve,
    },
    resources::{PAUSED_ANNOTATION, Subscription},
};
use weir_dataplane::broker::embedded::Log;

pub(crate) use self::{data::DataFolder, state::LocalState};
use crate::{
    manifest::{Finding, Manifests, Severity, Sources},
    provision::{
        BrokerError, Failure, Goal, Inventory, Outcome, Owner, Provisioner, as_provisioned,
    },
};

/// Valid manifests and their resolution.
pub(crate) struct ResolvedManifests {
    manifests: Arc<Manifests>,
    key: RootKey,
    resolution: Resolution,
    workload: Workload,
    /// The resources to leave alone.
    paused: BTreeSet<Owner>,
    /// The resources in the manifests, and those that callers created.
    resources: Resources,
}

/// The faults for which manifests are refused.
#[derive(Debug, thiserror::Error)]
struct Refused(Vec<Finding>);

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the manifests are refused:")?;
        self.0.iter().try_for_each(|finding| write!(f, "\n{finding}"))
    }
}

impl ResolvedManifests {
    /// Reads `sources`, which must be complete: without a cluster, nothing can be added later. It
    /// blocks.
    pub(crate) fn load(
        sources: &Sources,
        key: &RootKey,
        service_account: Option<&str>,
    ) -> anyhow::Result<Self> {
        let manifests = Manifests::load(sources);
        let resources = &manifests.resources;
        let resolution = resolve(resources, Host::Local, key);
        let findings = manifests.findings(&resolution, |_, _| Severity::Error);
        if !findings.is_empty() {
            bail!(Refused(findings));
        }
        if manifests.count() == 0 {
            bail!("the manifests declare none of Weir's resources; check the path after -f");
        }
        let workload = Workload::Local { service_account: service_account.map(str::to_owned) };
        if let Some(account) = service_account
            && let config = resolution.sidecar_config(&workload)
            && config.subscriptions.iter().all(|one| config.guests.contains(&one.id))
        {
            let known = resources
                .subscriptions
                .values()
                .filter_map(|s| s.spec.service_account_name.as_deref());
            let hint = did_you_mean(account, known);
            bail!("no Subscription has the serviceAccountName {account:?}.{hint}");
        }

        let topics = resources.topics.iter().filter(|(_, topic)| is_paused(&***topic));
        let clients = resources.subscriptions.iter().filter(|(_, client)| is_paused(&***client));
        let topics = topics.map(|(id, _)| Owner::topic(id));
        let paused = topics.chain(clients.map(|(id, _)| Owner::subscription(id))).collect();
        let (key, resources) = (key.clone(), resources.clone());
        Ok(Self { manifests: manifests.into(), key, resolution, workload, paused, resources })
    }

    /// These manifests, plus the topics, keys and named consumers that callers created.
    pub(crate) fn with_dynamic_resources(&self, state: &LocalState) -> Self {
        let mut resources = self.manifests.resources.clone();
        for DynamicResources { topics, keys, .. } in state.dynamic() {
            for topic in topics {
                resources.topics.entry(Id::of(topic)).or_insert_with(|| topic.clone().into());
            }
            for key in keys {
                resources.subscriptions.entry(Id::of(key)).or_insert_with(|| key.clone().into());
            }
        }
        for (id, subscription) in &mut resources.subscriptions {
            let status = Arc::make_mut(subscription).status.get_or_insert_default();
            status.clients = state.clients(id).to_vec();
        }
        Self {
            manifests: Arc::clone(&self.manifests),
            key: self.key.clone(),
            resolution: resolve(&resources, Host::Local, &self.key),
            workload: self.workload.clone(),
            paused: self.paused.clone(),
            resources,
        }
    }

    fn subscriptions(&self) -> &BTreeMap<Id, Arc<Subscription>> {
        &self.resources.subscriptions
    }

    /// Whether the manifests have a resource of the name that `edit` would store.
    fn check_free(&self, edit: &Edit) -> Result<(), Denial> {
        let resources = &self.manifests.resources;
        match edit {
            Edit::PutTopic(new) if resources.topics.contains_key(&Id::of(&**new)) => {
                Err(Edit::name_taken(&**new))
            }
            Edit::PutKey(new) if resources.subscriptions.contains_key(&Id::of(&**new)) => {
                Err(Edit::name_taken(&**new))
            }
            _ => Ok(()),
        }
    }

    /// What a sidecar serves for the service account, or for all if none is named.
    pub(crate) fn sidecar_config(&self) -> sidecar::Config {
        self.resolution.sidecar_config(&self.workload)
    }

    /// What a sidecar that has `served` gets while some resources are still pending, and the
    /// resources that it then has.
    fn partly_provisioned(
        &self,
        served: &Resources,
        is_pending: impl Fn(&Owner) -> bool,
    ) -> (sidecar::Config, Resources) {
        let held = as_provisioned(
            &self.resources,
            |id, _| {
                Some(served.topics.get(id).filter(|_| is_pending(&Owner::topic(id)))?.spec.clone())
            },
            |id, _| {
                let previous = served.subscriptions.get(id);
                Some(previous.filter(|_| is_pending(&Owner::subscription(id)))?.spec.clone())
            },
        );
        match held {
            Some(held) => {
                (resolve(&held, Host::Local, &self.key).sidecar_config(&self.workload), held)
            }
            None => (self.sidecar_config(), self.resources.clone()),
        }
    }

    /// The paused resources and, if a service account is named, all Subscriptions but its own.
    pub(crate) fn out_of_scope(
        &self,
        desired: &desired::Broker,
        recorded: &Inventory,
    ) -> BTreeSet<Owner> {
        let mut owners = self.paused.clone();
        if matches!(self.workload, Workload::Local { service_account: Some(_) }) {
            let own = self.sidecar_config().subscriptions;
            let all =
                desired.clients.keys().map(Owner::subscription).chain(recorded.keys().cloned());
            let clients = all.filter(|owner| owner.kind == Kind::Subscription);
            owners.extend(clients.filter(|owner| own.iter().all(|client| client.id != owner.id)));
        }
        owners
    }

    /// Whether the Broker `id` is to be left alone, with all that is on it.
    fn is_broker_paused(&self, id: &Id) -> bool {
        self.manifests.resources.brokers.get(id).is_some_and(|broker| is_paused(&**broker))
    }

    /// A line about the failure of `owner`, with the place in the manifests if it has one.
    pub(crate) fn explain(&self, owner: &Owner, failure: &Failure) -> String {
        let located = match failure {
            Failure::Stalled(fault) => self.manifests.locate(owner.kind, &owner.id, fault),
            Failure::Retry(_) => None,
        };
        located.map_or_else(|| format!("{owner}: {failure}"), |finding| finding.to_string())
    }
}

fn is_paused(resource: &impl Resource) -> bool {
    resource.annotations().get(PAUSED_ANNOTATION).is_some_and(|value| value == "true")
}

/// Whether any of `brokers` is the embedded log.
pub(crate) fn needs_log(brokers: &[desired::Broker]) -> bool {
    brokers.iter().any(|broker| broker.admin == Connection::Embedded)
}

/// Connects to any Broker, the embedded one included.
pub(crate) async fn connect(
    broker: &desired::Broker,
    log: Option<&Log>,
) -> Result<Provisioner, BrokerError> {
    match (&broker.admin, log) {
        (Connection::Embedded, Some(log)) => Ok(Provisioner::embedded(log.clone())),
        (admin, _) => Provisioner::connect(admin).await,
    }
}

/// Provisions one broker to `desired`, and records its inventory in `data`.
pub(crate) async fn converge(
    provisioner: &Provisioner,
    desired: &desired::Broker,
    paused: &BTreeSet<Owner>,
    data: &DataFolder,
) -> anyhow::Result<Outcome> {
    let recorded = data.state().inventory(&desired.id);
    let record = |inventory| {
        let broker = desired.id.clone();
        data.update(move |state| state.record(&broker, inventory))
    };
    provisioner.converge(Goal { desired, recorded: &recorded, paused }, record).await
}

/// Runs file work off the async threads.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    tokio::task::spawn_blocking(work).await.context("a background task failed")?
}
