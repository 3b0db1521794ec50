//! Watches the Secrets that resources name. Each has its own watch, so no other Secret is ever
//! read.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::StreamExt as _;
use k8s_openapi::api::core::v1::Secret;
use tokio::sync::{Notify, watch};
use tokio_util::task::AbortOnDropHandle;
use weir_crds::{Id, Resources, SecretData};

use crate::cluster::{kinds::WeirResource as _, watch::Watcher};

pub(super) struct Secrets {
    watcher: Watcher,
    watches: BTreeMap<Id, (watch::Receiver<Known>, AbortOnDropHandle<()>)>,
    changed: Arc<Notify>,
}

#[derive(Clone, PartialEq)]
enum Known {
    Unread,
    Present(SecretData),
    /// With its last contents before it was deleted, if this replica saw them.
    Absent(Option<SecretData>),
}

impl Secrets {
    pub(super) fn new(watcher: Watcher) -> Self {
        Self { watcher, watches: BTreeMap::new(), changed: Arc::default() }
    }

    /// Waits until one of the watched Secrets has changed.
    pub(super) async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Adds to `resources` the Secrets that they name, and returns the last contents of those that
    /// have been deleted. It waits up to `patience` for any that it has not watched before.
    pub(super) async fn fill(
        &mut self,
        resources: &mut Resources,
        patience: Duration,
    ) -> BTreeMap<Id, SecretData> {
        let wanted = wanted(resources);
        self.watches.retain(|id, _| wanted.contains(id));
        let mut unread = Vec::new();
        for id in wanted {
            if !self.watches.contains_key(&id) {
                let watch = self.watch(&id);
                unread.push(watch.0.clone());
                self.watches.insert(id, watch);
            }
        }
        let first_reads = async {
            for mut known in unread {
                let _ = known.wait_for(|known| *known != Known::Unread).await;
            }
        };
        // A Secret that arrives late counts as missing until then.
        let _ = tokio::time::timeout(patience, first_reads).await;

        let mut deleted = BTreeMap::new();
        for (id, (known, _)) in &self.watches {
            match known.borrow().clone() {
                Known::Present(data) => resources.secrets.insert(id.clone(), data),
                Known::Absent(Some(data)) => deleted.insert(id.clone(), data),
                Known::Absent(None) | Known::Unread => None,
            };
        }
        deleted
    }

    fn watch(&self, id: &Id) -> (watch::Receiver<Known>, AbortOnDropHandle<()>) {
        let mut versions = self.watcher.follow_one(self.watcher.api(Some(&id.namespace)), &id.name);
        let (sender, known) = watch::channel(Known::Unread);
        let changed = Arc::clone(&self.changed);
        let task = tokio::spawn(async move {
            while let Some(version) = versions.next().await {
                sender.send_modify(|known| {
                    *known = match (version, std::mem::replace(known, Known::Unread)) {
                        (Some(secret), _) => Known::Present(text_of(secret)),
                        (None, Known::Present(data)) => Known::Absent(Some(data)),
                        (None, Known::Absent(data)) => Known::Absent(data),
                        (None, Known::Unread) => Known::Absent(None),
                    };
                });
                changed.notify_one();
            }
        });
        (known, AbortOnDropHandle::new(task))
    }
}

/// The Secrets of the current specs, and of the accepted specs that may replace them.
fn wanted(resources: &Resources) -> BTreeSet<Id> {
    let mut wanted: BTreeSet<Id> = resources.secret_ids().collect();
    for (id, broker) in &resources.brokers {
        let Some(spec) = broker.accepted_spec() else { continue };
        wanted.extend(spec.secret_names().map(|name| Id::new(&id.namespace, name)));
    }
    for (id, subscription) in &resources.subscriptions {
        let Some(spec) = subscription.accepted_spec() else { continue };
        wanted.extend(spec.secret_names().map(|name| Id::new(&id.namespace, name)));
    }
    for (id, endpoint) in &resources.endpoints {
        let Some(spec) = endpoint.accepted_spec() else { continue };
        wanted.extend(spec.secret_names().map(|name| Id::new(&id.namespace, name)));
    }
    wanted
}

fn text_of(secret: Secret) -> SecretData {
    let entries = secret.data.into_iter().flatten();
    entries
        .filter_map(|(key, value)| Some((key, String::from_utf8(value.0).ok()?.into())))
        .collect()
}
