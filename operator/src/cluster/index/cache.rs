//! An in-memory cache of Weir's resources and of the namespaces' labels.

use std::{collections::BTreeMap, sync::Arc};

use futures::{StreamExt as _, stream::BoxStream};
use k8s_openapi::api::core::v1::Namespace;
use kube::{
    Api, Resource, ResourceExt as _, api::PartialObjectMeta, core::DeserializeGuard,
    runtime::watcher::Config,
};
use tokio::sync::watch;
use weir_crds::{
    Id, Resources,
    resources::{ApiEndpoint, Broker, Subscription, Topic},
};

use crate::cluster::{
    Tasks,
    kinds::WeirResource,
    watch::{Update, Watcher, named, trimmed},
};

/// The latest known version of each resource, from a watch or from the response to a write.
#[derive(Clone, Default)]
pub(in crate::cluster) struct ResourceCache(watch::Sender<State>);

#[derive(Default)]
struct State {
    /// Counts the changes.
    revision: u64,
    resources: Resources,
}

impl ResourceCache {
    pub(in crate::cluster) fn get<K: WeirResource>(&self, id: &Id) -> Option<Arc<K>> {
        K::all(&self.0.borrow().resources).get(id).cloned()
    }

    /// Stores an object that the API server returned, without waiting for the watch to deliver it.
    pub(in crate::cluster) fn insert<K: WeirResource>(&self, object: K) -> Arc<K> {
        let object = Arc::new(trimmed(object));
        self.change(|resources| {
            let all = K::all_mut(resources);
            // If the watch has reported the object's deletion, this version is older.
            all.contains_key(&Id::of(&*object)) && put(all, Arc::clone(&object))
        });
        object
    }

    pub(super) fn revision(&self) -> u64 {
        self.0.borrow().revision
    }

    pub(super) fn copy(&self) -> (u64, Resources) {
        let state = self.0.borrow();
        (state.revision, state.resources.clone())
    }

    /// Waits until there has been a change since `revision`.
    pub(super) async fn passed(&self, revision: u64) {
        // The sender is `self`, so the channel is open.
        let _ = self.0.subscribe().wait_for(|state| state.revision > revision).await;
    }

    /// Lists `namespace`, or all namespaces, and starts tasks that keep the cache current.
    pub(super) async fn follow(
        &self,
        watcher: &Watcher,
        namespace: Option<&str>,
        tasks: &mut Tasks,
    ) {
        self.follow_kind::<Broker>(watcher, namespace, tasks).await;
        self.follow_kind::<Topic>(watcher, namespace, tasks).await;
        self.follow_kind::<Subscription>(watcher, namespace, tasks).await;
        self.follow_kind::<ApiEndpoint>(watcher, namespace, tasks).await;

        let selection = namespace.map_or_else(Config::default, named);
        let updates = watcher.follow(Api::all(watcher.client.clone()), selection);
        let (cache, scope) = (self.clone(), namespace.map(str::to_owned));
        apply_updates(updates, tasks, move |update| {
            cache.change(|resources| apply_labels(resources, scope.as_deref(), update));
        })
        .await;
    }

    async fn follow_kind<K: WeirResource>(
        &self,
        watcher: &Watcher,
        namespace: Option<&str>,
        tasks: &mut Tasks,
    ) {
        let updates = watcher.follow(watcher.api(namespace), Config::default());
        let (cache, scope) = (self.clone(), namespace.map(str::to_owned));
        apply_updates(updates, tasks, move |update| {
            cache.change(|resources| apply(K::all_mut(resources), scope.as_deref(), update));
        })
        .await;
    }

    fn change(&self, edit: impl FnOnce(&mut Resources) -> bool) {
        self.0.send_if_modified(|state| {
            let changed = edit(&mut state.resources);
            state.revision += u64::from(changed);
            changed
        });
    }
}

/// Passes the first listing to `apply`, and starts a task that passes it later updates.
pub(super) async fn apply_updates<K: Send + 'static>(
    mut updates: BoxStream<'static, Update<K>>,
    tasks: &mut Tasks,
    apply: impl Fn(Update<K>) + Send + 'static,
) {
    if let Some(listing) = updates.next().await {
        apply(listing);
    }
    tasks.spawn(async move {
        while let Some(update) = updates.next().await {
            apply(update);
        }
        Ok(())
    });
}

/// Whether `namespace` lies outside what a watch of `scope` lists.
pub(super) fn is_outside(scope: Option<&str>, namespace: &str) -> bool {
    scope.is_some_and(|scope| scope != namespace)
}

fn apply<K: WeirResource>(
    all: &mut BTreeMap<Id, Arc<K>>,
    scope: Option<&str>,
    update: Update<DeserializeGuard<K>>,
) -> bool {
    match update {
        Update::Listed(objects) => {
            let listed: BTreeMap<_, _> = objects.into_iter().map(|o| (Id::of(&o), o)).collect();
            all.retain(|id, _| is_outside(scope, &id.namespace) || listed.contains_key(id));
            // Even an older version counts, since restoring etcd lowers them. One that only lost a
            // race with a write is corrected by the watch.
            for object in listed.into_values().filter_map(readable) {
                let id = Id::of(&*object);
                if all.get(&id).is_some_and(|known| version(&**known) > version(&*object)) {
                    all.remove(&id);
                }
                put(all, object);
            }
            true
        }
        Update::Applied(object) => readable(object).is_some_and(|object| put(all, object)),
        Update::Deleted(object) => all.remove(&Id::of(&object)).is_some(),
    }
}

/// An object that cannot be read, as after a downgrade, counts as unchanged.
fn readable<K: WeirResource>(object: DeserializeGuard<K>) -> Option<Arc<K>> {
    let id = Id::of(&object);
    let log = |error: &_| tracing::error!("ignoring {} {id}: {error}", K::KIND);
    object.0.inspect_err(log).ok().map(Arc::new)
}

/// Stores `object`, unless the same or a later version is there.
fn put<K: WeirResource>(all: &mut BTreeMap<Id, Arc<K>>, object: Arc<K>) -> bool {
    let id = Id::of(&*object);
    let known = all.get(&id).filter(|known| known.meta().uid == object.meta().uid);
    if known.is_some_and(|known| version(&**known) >= version(&*object)) {
        return false;
    }
    all.insert(id, object);
    true
}

/// A key that orders the versions of one object. They are decimal numbers of any length.
fn version(object: &impl Resource) -> (usize, &str) {
    let version = object.meta().resource_version.as_deref().unwrap_or_default();
    (version.len(), version)
}

fn apply_labels(
    resources: &mut Resources,
    scope: Option<&str>,
    update: Update<PartialObjectMeta<Namespace>>,
) -> bool {
    let all = &mut resources.namespaces;
    match update {
        Update::Listed(namespaces) => {
            all.retain(|name, _| is_outside(scope, name));
            all.extend(namespaces.iter().map(|ns| (ns.name_any(), ns.labels().clone())));
            true
        }
        Update::Applied(namespace) => {
            let labels = namespace.labels();
            all.insert(namespace.name_any(), labels.clone()).as_ref() != Some(labels)
        }
        Update::Deleted(namespace) => all.remove(&namespace.name_any()).is_some(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn topic(namespace: &str, version: &str, spec: &Value) -> DeserializeGuard<Topic> {
        let metadata = json!({"namespace": namespace, "name": "t", "resourceVersion": version});
        serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
    }

    fn versions(all: &BTreeMap<Id, Arc<Topic>>) -> Vec<String> {
        all.values().filter_map(|topic| topic.resource_version()).collect()
    }

    #[test]
    fn late_and_unreadable_updates_change_nothing() {
        let (mut all, spec) = (BTreeMap::new(), json!({"brokerRef": {"name": "main"}}));
        assert!(apply(&mut all, None, Update::Applied(topic("a", "100", &spec))));
        assert!(!apply(&mut all, None, Update::Applied(topic("a", "99", &spec))));
        apply(&mut all, None, Update::Listed(vec![topic("a", "101", &json!({}))]));
        assert_eq!(versions(&all), ["100"]);
    }

    #[test]
    fn a_listing_after_a_restore_lowers_versions() {
        let (mut all, spec) = (BTreeMap::new(), json!({"brokerRef": {"name": "main"}}));
        apply(&mut all, None, Update::Applied(topic("a", "100", &spec)));
        apply(&mut all, None, Update::Listed(vec![topic("a", "40", &spec)]));
        assert!(apply(&mut all, None, Update::Applied(topic("a", "41", &spec))));
        assert_eq!(versions(&all), ["41"]);
    }

    #[test]
    fn a_listing_speaks_only_for_its_namespace() {
        let (mut all, spec) = (BTreeMap::new(), json!({"brokerRef": {"name": "main"}}));
        apply(&mut all, None, Update::Listed(vec![topic("a", "1", &spec), topic("b", "2", &spec)]));
        apply(&mut all, Some("a"), Update::Listed(Vec::new()));
        assert_eq!(versions(&all), ["2"]);
    }
}
