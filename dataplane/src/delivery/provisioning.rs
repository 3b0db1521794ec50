//! Asking the operator for topics, ACLs and keys, and waiting until they can be used.

use std::{sync::Arc, time::Duration};

use tokio::{sync::watch, time::timeout};
use weir_crds::{
    Id,
    config::sidecar::{Catalog, Change, Config, Denial, Endpoint, Request},
};

use super::{Caller, Consumer, Grants, shared::Shared};
use crate::{broker::CONFIRM_TIMEOUT, runtime::error::Result};

/// How long a change that is stored may take to reach the brokers and this sidecar.
const EFFECT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a change then waits to take effect for other callers. It succeeds even if that times
/// out.
const OTHERS_TIMEOUT: Duration = Duration::from_secs(3);

/// A configuration that is being served, with its grants.
pub(crate) struct ConfigSnapshot {
    pub(super) config: Config,
    pub(super) grants: Grants,
}

impl ConfigSnapshot {
    pub(crate) fn endpoint(&self, id: &Id) -> Result<&Endpoint> {
        Ok(self.config.endpoint(id)?)
    }

    /// `caller`, with the grants that it has here.
    pub(crate) fn renew(&self, caller: &Caller) -> Caller {
        self.grants.caller(|id| caller.clients().contains_key(id))
    }

    fn catalog(&self, endpoint: &Id) -> Option<&Catalog> {
        self.config.endpoint(endpoint).ok()?.catalog.as_ref()
    }

    fn lists_client(&self, entry: &Consumer, id: &str) -> bool {
        let fan_out = self.config.fan_out(&entry.subscription, &entry.topic);
        fan_out.is_some_and(|fan_out| fan_out.named.contains(id))
    }
}

/// Lets a dialect request changes from the operator and wait for them. It outlives configuration
/// changes.
#[derive(Clone)]
pub(crate) struct Provisioning {
    pub(super) shared: Arc<Shared>,
    /// `None` while no endpoint has a catalog.
    pub(super) snapshots: watch::Receiver<Option<Arc<ConfigSnapshot>>>,
}

impl Provisioning {
    pub(crate) fn latest(&self) -> Option<Arc<ConfigSnapshot>> {
        self.snapshots.borrow().clone()
    }

    /// Asks the operator to store `change`, and returns the first configuration in which `caller`
    /// can use it. [`Denial::Exists`] is likewise returned only once the topic can be used.
    pub(crate) async fn change(
        &self,
        endpoint: &Endpoint,
        caller: &Id,
        change: Change,
    ) -> Result<Arc<ConfigSnapshot>, Denial> {
        endpoint.provisioning()?;
        if self.shared.operator.get().is_none() {
            let cause = "this sidecar runs from a file and has no operator; declare the resource";
            return Err(Denial::Forbidden(cause.to_owned()));
        }
        let before = self.latest();
        let before = before.as_ref().and_then(|snapshot| snapshot.catalog(&endpoint.id));
        let request = Request::Provision {
            endpoint: endpoint.id.clone(),
            caller: caller.clone(),
            change: change.clone(),
        };
        let stored = match self.shared.ask(request).await {
            stored @ (Ok(()) | Err(Denial::Exists(_))) => stored,
            Err(denial) => return Err(denial),
        };

        let is_concerned = |id: &Id| id == caller || change.new_member() == Some(&id.name);
        let usable = self.until(EFFECT_TIMEOUT, &endpoint.id, |_, now| {
            is_applied(&change, before, now) && !now.pending.iter().any(is_concerned)
        });
        let snapshot = usable.await.ok_or_else(|| {
            Denial::Later(format!(
                "the change is stored, and has not reached the broker within {EFFECT_TIMEOUT:?}; \
                 see the status of the Broker, the Topic and the Subscription"
            ))
        })?;
        self.until(OTHERS_TIMEOUT, &endpoint.id, |_, now| now.pending.is_empty()).await;
        stored.map(|()| snapshot)
    }

    /// As [`Consumer::client`], but waits until a new consumer's group or queue exists on the
    /// broker, so that it gets everything published from then on. If that times out, the consumer
    /// starts wherever the topic is at its first poll.
    pub(crate) async fn provisioned_client(
        &self,
        endpoint: &Id,
        entry: &Consumer,
        id: &str,
    ) -> Result<Arc<Consumer>> {
        let is_new = self.shared.operator.get().is_some()
            && self.latest().is_some_and(|now| !now.lists_client(entry, id));
        let client = entry.client(id).await?;
        if is_new {
            let is_provisioned = |snapshot: &ConfigSnapshot, now: &Catalog| {
                snapshot.lists_client(entry, id) && !now.pending.contains(&entry.subscription)
            };
            self.until(CONFIRM_TIMEOUT, endpoint, is_provisioned).await;
        }
        Ok(client)
    }

    async fn until(
        &self,
        max_wait: Duration,
        endpoint: &Id,
        holds: impl Fn(&ConfigSnapshot, &Catalog) -> bool,
    ) -> Option<Arc<ConfigSnapshot>> {
        let mut snapshots = self.snapshots.clone();
        let found = snapshots.wait_for(|snapshot| {
            snapshot
                .as_ref()
                .is_some_and(|one| one.catalog(endpoint).is_some_and(|c| holds(one, c)))
        });
        timeout(max_wait, found).await.ok()?.ok()?.clone()
    }
}

/// Whether the catalog `now` includes `change`, or the changed object no longer exists.
fn is_applied(change: &Change, before: Option<&Catalog>, now: &Catalog) -> bool {
    match change {
        Change::CreateTopic(new) => {
            now.dynamic_topic(&new.name).is_some_and(|(topic, _)| topic.is_ready)
        }
        Change::UpdateTopic { name, retention, properties } => {
            now.dynamic_topic(name).is_none_or(|(topic, origin)| {
                origin.properties == *properties && topic.retention == Some(*retention)
            })
        }
        // Another caller may have recreated it at once.
        Change::DeleteTopic { name } => {
            let deleted = before.and_then(|before| before.dynamic_topic(name));
            now.dynamic_topic(name)
                .is_none_or(|(topic, _)| deleted.is_some_and(|(old, _)| old.id != topic.id))
        }
        Change::SetAccess { name, subscription, access, is_allowed } => {
            now.dynamic_topic(name).is_none_or(|(_, origin)| {
                origin.members(*access).contains(subscription) == *is_allowed
            })
        }
        Change::CreateKey { key_id, .. } => now.key(key_id).is_some(),
        Change::UpdateKey { key_id, properties } => {
            now.key(key_id).is_none_or(|(_, key)| key.properties == *properties)
        }
        Change::DeleteKey { key_id } => now.key(key_id).is_none(),
    }
}
