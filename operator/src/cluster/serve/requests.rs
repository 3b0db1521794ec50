//! What sidecars ask for. Any replica stores it as a resource, and the leader goes on from there.

use std::sync::Arc;

use axum::{Json, extract::State, http::HeaderMap};
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Client,
    api::{Patch, PatchParams},
};
use serde_json::json;
use weir_crds::{
    Id,
    resources::Subscription,
    sidecar::{Denial, Request},
};

use super::caller::{Authenticator, Caller, Refusal};
use crate::cluster::{
    api::{ApiError, call},
    kinds::Declared as _,
    view::View,
};

pub(super) const CONFLICT_RETRIES: usize = 8;

pub(super) struct Desk {
    pub(super) authenticator: Authenticator,
    pub(super) client: Client,
    pub(super) view: View,
    pub(super) registrar: super::made::Registrar,
}

pub(super) async fn answer(
    State(desk): State<Arc<Desk>>,
    headers: HeaderMap,
    Json(request): Json<Request>,
) -> Result<Json<Result<(), Denial>>, Refusal> {
    let caller = desk.authenticator.identify(&headers).await?;
    Ok(Json(match request {
        Request::Client { subscription, topic, id, start_from } => {
            desk.admit_client(&caller, &subscription, &topic, (&id, start_from)).await
        }
        Request::Provision { endpoint, caller: acting, change } => {
            let config = desk.view.clone().latest().resolution.sidecar_config(&caller.workload());
            match config.endpoint(&endpoint) {
                Ok(endpoint) => desk.registrar.store(endpoint, &acting, change).await,
                Err(denial) => Err(denial),
            }
        }
    }))
}

impl Desk {
    async fn admit_client(
        &self,
        caller: &Caller,
        subscription: &Id,
        topic: &Id,
        client: (&str, Option<weir_crds::resources::StartFrom>),
    ) -> Result<(), Denial> {
        let config = self.view.clone().latest().resolution.sidecar_config(&caller.workload());
        let mut own = config.subscriptions.iter().filter(|own| own.id == *subscription);
        if !own.any(|own| own.fan_out.iter().any(|fan_out| fan_out.topic == *topic)) {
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
