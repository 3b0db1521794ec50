//! Asking the operator for topics, ACLs and keys, and waiting until they can be used.

use std::{sync::Arc, time::Duration};

use tokio::{sync::watch, time::timeout};
use weir_crds::{
    Id,
    config::sidecar::{Catalog, Change, Config, Denial, Endpoint, Request},
};

use super::{Caller, Consumer, Grants, Shared};
use crate::{broker::CONFIRM_TIMEOUT, runtime::error::Result};

/// How long a change that is stored may take to reach the brokers and this sidecar.
const EFFECT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long it then waits for its effect on other callers, whose troubles are not its own.
const OTHERS_TIMEOUT: Duration = Duration::from_secs(3);

/// A configuration that is being served, with its grants.
pub(crate) struct Edition {
    pub(super) config: Config,
    pub(super) grants: Grants,
}

impl Edition {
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

/// The way from a dialect to the operator and back. It outlives changes of configuration.
#[derive(Clone)]
pub(crate) struct Provisioning {
    pub(super) shared: Arc<Shared>,
    /// Absent while no endpoint has a catalog.
    pub(super) editions: watch::Receiver<Option<Arc<Edition>>>,
}

impl Provisioning {
    pub(crate) fn latest(&self) -> Option<Arc<Edition>> {
        self.editions.borrow().clone()
    }

    /// Has `change` stored, and gives the first configuration in which `caller` can use it. A topic
    /// that [`Denial::Exists`] can be used too by the time that is said.
    pub(crate) async fn change(
        &self,
        endpoint: &Endpoint,
        caller: &Id,
        change: Change,
    ) -> Result<Arc<Edition>, Denial> {
        endpoint.provisioning()?;
        if self.shared.operator.get().is_none() {
            let cause = "this sidecar runs from a file and has no operator; declare the resource";
            return Err(Denial::Forbidden(cause.to_owned()));
        }
        let before = self.latest();
        let before = before.as_ref().and_then(|edition| edition.catalog(&endpoint.id));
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
            shows(&change, before, now) && !now.pending.iter().any(is_concerned)
        });
        let edition = usable.await.ok_or_else(|| {
            Denial::Later(format!(
                "the change is stored, and has not reached the broker within {EFFECT_TIMEOUT:?}; \
                 see the status of the Broker, the Topic and the Subscription"
            ))
        })?;
        self.until(OTHERS_TIMEOUT, &endpoint.id, |_, now| now.pending.is_empty()).await;
        stored.map(|()| edition)
    }

    /// As [`Consumer::client`], but a new consumer has its place on the broker when this returns, so
    /// that it gets whatever is published from then on. If that takes long, it starts where its
    /// first poll finds the topic.
    pub(crate) async fn placed_client(
        &self,
        endpoint: &Id,
        entry: &Consumer,
        id: &str,
    ) -> Result<Arc<Consumer>> {
        let is_new = self.shared.operator.get().is_some()
            && self.latest().is_some_and(|now| !now.lists_client(entry, id));
        let client = entry.client(id).await?;
        if is_new {
            let is_placed = |edition: &Edition, now: &Catalog| {
                edition.lists_client(entry, id) && !now.pending.contains(&entry.subscription)
            };
            self.until(CONFIRM_TIMEOUT, endpoint, is_placed).await;
        }
        Ok(client)
    }

    async fn until(
        &self,
        patience: Duration,
        endpoint: &Id,
        holds: impl Fn(&Edition, &Catalog) -> bool,
    ) -> Option<Arc<Edition>> {
        let mut editions = self.editions.clone();
        let found = editions.wait_for(|edition| {
            edition.as_ref().is_some_and(|one| one.catalog(endpoint).is_some_and(|c| holds(one, c)))
        });
        timeout(patience, found).await.ok()?.ok()?.clone()
    }
}

/// Whether the catalog `now` has `change` in it, or has lost what the change was about.
fn shows(change: &Change, before: Option<&Catalog>, now: &Catalog) -> bool {
    match change {
        Change::CreateTopic(new) => {
            now.dynamic_topic(&new.name).is_some_and(|(topic, _)| topic.is_ready)
        }
        Change::UpdateTopic { name, retention, properties } => {
            now.dynamic_topic(name).is_none_or(|(topic, origin)| {
                origin.properties == *properties && topic.retention == Some(*retention)
            })
        }
        // Another caller may have made it again at once.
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
