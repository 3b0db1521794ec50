//! Handles requests from sidecars. Any replica stores them in a resource, and the leader acts on
//! that.

use std::{sync::Arc, time::Duration};

use axum::{Json, extract::State, http::HeaderMap};
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client,
    api::{Patch, PatchParams},
};
use serde_json::json;
use tokio::time::{Instant, timeout_at};
use weir_crds::{
    Id,
    config::sidecar::{Change, Config, Denial, Request},
    resources::Subscription,
};

use super::{
    auth::{Authenticator, Caller, RequestError},
    dynamic::CONFLICT_RETRIES,
};
use crate::cluster::{
    api::{ApiError, call},
    index::View,
    kinds::WeirResource as _,
};

/// How far this replica may be behind the one that streams a sidecar its configuration.
const VIEW_LAG: Duration = Duration::from_secs(3);

pub(super) struct RequestHandler {
    pub(super) authenticator: Authenticator,
    pub(super) client: Client,
    pub(super) view: View,
    pub(super) dynamic_store: super::dynamic::DynamicStore,
}

pub(super) async fn answer(
    State(handler): State<Arc<RequestHandler>>,
    headers: HeaderMap,
    Json(request): Json<Request>,
) -> Result<Json<Result<(), Denial>>, RequestError> {
    let caller = handler.authenticator.identify(&headers).await?;
    Ok(Json(match request {
        Request::Client { subscription, topic, id, start_from } => {
            handler.admit_client(&caller, &subscription, &topic, (&id, start_from)).await
        }
        Request::Provision { endpoint, caller: acting, change } => {
            handler.provision(&caller, &endpoint, &acting, change).await
        }
    }))
}

impl RequestHandler {
    /// The configuration of `caller`, after waiting briefly until it `has` what the request refers
    /// to. If it never does, it is returned anyway, and the request is then denied.
    async fn config(&self, caller: &Caller, has: impl Fn(&Config) -> bool) -> Config {
        let (mut view, deadline) = (self.view.clone(), Instant::now() + VIEW_LAG);
        loop {
            let config = view.latest().served().sidecar_config(&caller.workload());
            if has(&config) || timeout_at(deadline, view.changed()).await.is_err() {
                return config;
            }
        }
    }

    async fn provision(
        &self,
        caller: &Caller,
        endpoint: &Id,
        acting: &Id,
        change: Change,
    ) -> Result<(), Denial> {
        let knows_all = |config: &Config| {
            config.endpoint(endpoint).is_ok_and(|endpoint| {
                let is_caller =
                    |name: &str| endpoint.subscriptions.iter().any(|id| id.name == name);
                let mut named = change.new_member().into_iter().chain([&*acting.name]);
                endpoint.provisioning().is_ok() && named.all(is_caller)
            })
        };
        let config = self.config(caller, knows_all).await;
        self.dynamic_store.store(config.endpoint(endpoint)?, acting, change).await
    }

    async fn admit_client(
        &self,
        caller: &Caller,
        subscription: &Id,
        topic: &Id,
        client: (&str, Option<weir_crds::resources::StartFrom>),
    ) -> Result<(), Denial> {
        let has_entry = |config: &Config| config.fan_out(subscription, topic).is_some();
        if !has_entry(&self.config(caller, has_entry).await) {
            return Err(Denial::Forbidden(format!("this pod may name no clients of {topic}")));
        }
        let later = |error: ApiError| {
            Denial::Later(format!("the client id was not stored ({error}); retry"))
        };
        let api: Api<Subscription> = Api::namespaced(self.client.clone(), &subscription.namespace);
        for _ in 0..CONFLICT_RETRIES {
            let stored = call(api.get(&subscription.name)).await.map_err(later)?;
            let before = stored.status_or_default().clients;
            let mut clients = before.clone();
            stored.admit_client(&mut clients, topic, client, Timestamp::now())?;
            if clients == before {
                return Ok(());
            }
            let metadata = json!({"resourceVersion": stored.metadata.resource_version});
            let patch = Patch::Merge(json!({"metadata": metadata, "status": {"clients": clients}}));
            match call(api.patch_status(&subscription.name, &PatchParams::default(), &patch)).await
            {
                Err(ApiError::Conflict) => {}
                result => return result.map(drop).map_err(later),
            }
        }
        Err(later(ApiError::Conflict))
    }
}
