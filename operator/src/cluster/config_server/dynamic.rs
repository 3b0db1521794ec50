//! Stores the topics, ACLs and API keys that callers create over REST.

use kube::{
    Api, Client, ResourceExt as _,
    api::{DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions},
};
use serde_json::json;
use tokio::sync::Mutex;
use weir_crds::{
    Id,
    config::sidecar::{Change, Denial, Endpoint},
    resolve::dynamic::{DynamicResources, Edit},
    resources::{ApiEndpoint, ENDPOINT_LABEL},
};

use crate::cluster::{
    api::{ApiError, call},
    kinds::WeirResource,
};

pub(super) const CONFLICT_RETRIES: usize = 8;

pub(super) struct DynamicStore {
    client: Client,
    /// One change at a time, so that this replica never exceeds a limit. Each other replica may add
    /// one at the same moment.
    turn: Mutex<()>,
}

impl DynamicStore {
    pub(super) fn new(client: Client) -> Self {
        Self { client, turn: Mutex::default() }
    }

    /// Decides from the API server's data, because this replica's cache may lack the caller's last
    /// change.
    pub(super) async fn store(
        &self,
        endpoint: &Endpoint,
        caller: &Id,
        change: Change,
    ) -> Result<(), Denial> {
        let _turn = self.turn.lock().await;
        let later = |error| Denial::Later(format!("the change was not stored ({error}); retry"));
        let mut refusal = later(ApiError::Conflict);
        for _ in 0..CONFLICT_RETRIES {
            let (stored, dynamic) = self.read(&endpoint.id).await.map_err(later)?;
            let edit = dynamic.decide(endpoint, caller, change.clone())?;
            match &edit {
                Edit::PutTopic(new) if new.uid().is_none() => refusal = Edit::name_taken(&**new),
                Edit::PutKey(new) if new.uid().is_none() => refusal = Edit::name_taken(&**new),
                _ => {}
            }
            match self.write(&stored, edit).await {
                Err(ApiError::Conflict | ApiError::Gone) => {}
                result => return result.map_err(later),
            }
        }
        Err(refusal)
    }

    fn api<K: WeirResource>(&self, beside: &Id) -> Api<K> {
        Api::namespaced(self.client.clone(), &beside.namespace)
    }

    async fn read(&self, endpoint: &Id) -> Result<(ApiEndpoint, DynamicResources), ApiError> {
        let (topics, keys) = tokio::try_join!(self.list(endpoint), self.list(endpoint))?;
        // A deletion is recorded before the Topic goes, so reading this last covers every Topic
        // missing from the list.
        let stored: ApiEndpoint = call(self.api(endpoint).get(&endpoint.name)).await?;
        let deleted = stored.status_or_default().deleted_topics;
        Ok((stored, DynamicResources { topics, keys, deleted }))
    }

    async fn list<K: WeirResource>(&self, endpoint: &Id) -> Result<Vec<K>, ApiError> {
        let own = ListParams::default().labels(&format!("{ENDPOINT_LABEL}={}", endpoint.name));
        Ok(call(self.api(endpoint).list(&own)).await?.items)
    }

    async fn write(&self, endpoint: &ApiEndpoint, edit: Edit) -> Result<(), ApiError> {
        match edit {
            Edit::PutTopic(topic) => self.put(&*topic).await,
            Edit::PutKey(key) => self.put(&*key).await,
            Edit::DeleteKey(key) => self.delete(&*key).await,
            Edit::DeleteTopic(topic, deleted) => {
                let patch = Patch::Merge(json!({
                    "metadata": {"resourceVersion": endpoint.resource_version()},
                    "status": {"deletedTopics": deleted},
                }));
                let (id, params) = (Id::of(endpoint), PatchParams::default());
                call(self.api::<ApiEndpoint>(&id).patch_status(&id.name, &params, &patch)).await?;
                self.delete(&*topic).await
            }
        }
    }

    async fn put<K: WeirResource + serde::Serialize>(&self, resource: &K) -> Result<(), ApiError> {
        let (id, params) = (Id::of(resource), PostParams::default());
        match resource.uid() {
            Some(_) => call(self.api(&id).replace(&id.name, &params, resource)).await.map(drop),
            None => call(self.api(&id).create(&params, resource)).await.map(drop),
        }
    }

    async fn delete<K: WeirResource>(&self, resource: &K) -> Result<(), ApiError> {
        let same = Preconditions { uid: resource.uid(), resource_version: None };
        let (id, params) = (Id::of(resource), DeleteParams::default().preconditions(same));
        call(self.api::<K>(&id).delete(&id.name, &params)).await.map(drop)
    }
}
