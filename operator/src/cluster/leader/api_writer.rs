//! The leader's writes to the API server: status, finalizers and Events.
//!
//! Each write names the resource version that it was computed from, and fails with
//! [`ApiError::Conflict`] if that is no longer the latest.

use std::{collections::BTreeSet, sync::Arc};

use k8s_openapi::api::core::v1::ObjectReference;
use kube::{
    Api, Client, ResourceExt as _,
    api::{Patch, PatchParams},
    runtime::events::{Event, EventType, Recorder, Reporter},
};
use serde_json::json;
use tokio::sync::Semaphore;
use weir_crds::{Id, resources::Owned};

use crate::cluster::{
    api::{ApiError, call},
    index::ResourceCache,
    kinds::{Provisioned, WeirResource},
    names,
};

/// The most calls that the leader has open at once, however many resources arrive.
pub(super) const CONCURRENT_WRITES: usize = 16;
const CONFLICT_RETRIES: usize = 5;
/// The API server's limit.
const MAX_NOTE_BYTES: usize = 1024;

#[derive(Clone)]
pub(super) struct ApiWriter {
    client: Client,
    cache: ResourceCache,
    reporter: Reporter,
    permits: Arc<Semaphore>,
}

impl ApiWriter {
    pub(super) fn new(client: Client, cache: ResourceCache, replica: &str) -> Self {
        let reporter =
            Reporter { controller: names::OPERATOR.to_owned(), instance: Some(replica.to_owned()) };
        Self { client, cache, reporter, permits: Arc::new(Semaphore::new(CONCURRENT_WRITES)) }
    }

    /// The newest known version of a resource, unless it was deleted or replaced by one of the same
    /// name.
    pub(super) fn latest<K: WeirResource>(&self, id: &Id, uid: Option<&str>) -> Option<Arc<K>> {
        self.cache.get::<K>(id).filter(|object| object.meta().uid.as_deref() == uid)
    }

    pub(super) async fn set_status<K: WeirResource>(
        &self,
        object: &K,
        status: &K::Status,
    ) -> Result<Arc<K>, ApiError> {
        let operations = json!([
            {"op": "replace", "path": "/metadata/resourceVersion", "value": object.resource_version()},
            {"op": "add", "path": "/status", "value": status},
        ]);
        let operations = serde_json::from_value(operations)
            .map_err(|error| ApiError::Failed(Box::new(kube::Error::SerdeError(error))))?;
        let (api, patch) = (self.api(object), Patch::<()>::Json(operations));
        self.send(api.patch_status(&object.name_any(), &params(), &patch)).await
    }

    pub(super) async fn set_finalizer<K: WeirResource>(
        &self,
        object: &K,
        held: bool,
    ) -> Result<Arc<K>, ApiError> {
        let others = object.finalizers().iter().filter(|name| *name != names::FINALIZER);
        let finalizers: Vec<_> =
            others.map(String::as_str).chain(held.then_some(names::FINALIZER)).collect();
        let metadata =
            json!({"resourceVersion": object.resource_version(), "finalizers": finalizers});
        let (api, patch) = (self.api(object), Patch::Merge(json!({"metadata": metadata})));
        self.send(api.patch(&object.name_any(), &params(), &patch)).await
    }

    /// Stores `entries` as the resource's inventory on `broker`. On success, a resource that must
    /// remove them also has its finalizer.
    pub(super) async fn record<K: Provisioned>(
        &self,
        id: &Id,
        uid: Option<&str>,
        broker: &Id,
        entries: BTreeSet<Owned>,
    ) -> Result<(), ApiError> {
        let broker = broker.to_string();
        for _ in 0..CONFLICT_RETRIES {
            let Some(object) = self.latest::<K>(id, uid) else {
                return if entries.is_empty() { Ok(()) } else { Err(ApiError::Gone) };
            };
            match self.try_record(Arc::clone(&object), &broker, &entries).await {
                Err(ApiError::Conflict) => self.send(self.api(&*object).get(&id.name)).await?,
                result => return result,
            };
        }
        Err(ApiError::Conflict)
    }

    async fn try_record<K: Provisioned>(
        &self,
        mut object: Arc<K>,
        broker: &str,
        entries: &BTreeSet<Owned>,
    ) -> Result<(), ApiError> {
        let elsewhere = object.inventory().iter().filter(|entry| entry.broker != broker);
        let inventory: BTreeSet<&Owned> = elsewhere.chain(entries).collect();
        if !inventory.iter().copied().eq(object.inventory()) {
            let mut status = object.status_or_default();
            *K::inventory_mut(&mut status) = inventory.into_iter().cloned().collect();
            object = self.set_status(&*object, &status).await?;
        }
        // The inventory is written first, because the status writer removes a finalizer that has no
        // inventory.
        let unguarded = object.cleans_up() && !entries.is_empty() && !object.has_finalizer();
        if unguarded && !object.is_deleting() {
            self.set_finalizer(&*object, true).await?;
        }
        Ok(())
    }

    /// Logs a notice and publishes it as an Event. One that cannot be published is not retried.
    pub(super) async fn publish_event(&self, about: &ObjectReference, content: EventContent) {
        let EventContent { severity, reason, mut message } = content;
        let ObjectReference { kind, namespace, name, .. } = about;
        tracing::info!(kind, namespace, name, reason, "{message}");
        message.truncate(message.floor_char_boundary(MAX_NOTE_BYTES));
        let action = "Reconcile".to_owned();
        let event = Event { type_: severity, reason, note: Some(message), action, secondary: None };
        // A long-lived Recorder would merge this into an earlier Event, and show that one's
        // message.
        let recorder = Recorder::new(self.client.clone(), self.reporter.clone());
        let _permit = self.permits.acquire().await;
        if let Err(error) = call(recorder.publish(&event, about)).await {
            tracing::debug!(kind, namespace, name, "cannot publish an Event: {error}");
        }
    }

    fn api<K: WeirResource>(&self, object: &K) -> Api<K> {
        Api::namespaced(self.client.clone(), &Id::of(object).namespace)
    }

    async fn send<K: WeirResource>(
        &self,
        request: impl Future<Output = kube::Result<K>>,
    ) -> Result<Arc<K>, ApiError> {
        let _permit = self.permits.acquire().await;
        Ok(self.cache.insert(call(request).await?))
    }
}

/// The content of a Kubernetes Event.
pub(super) struct EventContent {
    pub(super) severity: EventType,
    pub(super) reason: String,
    pub(super) message: String,
}

impl EventContent {
    pub(super) fn warning(reason: &str, message: impl Into<String>) -> Self {
        Self { severity: EventType::Warning, reason: reason.to_owned(), message: message.into() }
    }

    pub(super) fn normal(reason: &str, message: impl Into<String>) -> Self {
        Self { severity: EventType::Normal, ..Self::warning(reason, message) }
    }
}

fn params() -> PatchParams {
    PatchParams { field_manager: Some(names::OPERATOR.to_owned()), ..PatchParams::default() }
}
