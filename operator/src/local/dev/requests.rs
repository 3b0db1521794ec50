//! Handles requests from the sidecar of `weir dev`, and stores them in the local state.

use std::sync::Arc;

use async_trait::async_trait;
use k8s_openapi::jiff::Timestamp;
use tokio::sync::{Notify, watch};
use weir_crds::{
    Id,
    config::sidecar::{Change, Denial, Request},
    resources::StartFrom,
};
use weir_dataplane::Operator;

use crate::local::{DataFolder, LocalState, ResolvedManifests};

pub(super) struct RequestHandler {
    pub(super) data: DataFolder,
    pub(super) declared: watch::Receiver<Arc<ResolvedManifests>>,
    /// Notified when the local state has changed and must be resolved again.
    pub(super) changed: Arc<Notify>,
}

#[async_trait]
impl Operator for RequestHandler {
    async fn ask(&self, request: Request) -> Result<(), Denial> {
        match request {
            Request::Client { subscription, topic, id, start_from } => {
                self.admit_client(subscription, topic, (id, start_from)).await
            }
            Request::Provision { endpoint, caller, change } => {
                self.provision(endpoint, caller, change).await
            }
        }
    }
}

impl RequestHandler {
    async fn admit_client(
        &self,
        subscription: Id,
        topic: Id,
        (id, start_from): (String, Option<StartFrom>),
    ) -> Result<(), Denial> {
        let resource = self.declared.borrow().subscriptions().get(&subscription).cloned();
        let resource =
            resource.ok_or_else(|| Denial::Forbidden(format!("{subscription} is gone")))?;
        self.store(move |state| {
            let clients = state.clients_mut(&subscription);
            let before = clients.len();
            resource
                .admit_client(clients, &topic, (&id, start_from), Timestamp::now())
                .map(|()| clients.len() > before)
        })
        .await
    }

    async fn provision(&self, endpoint: Id, caller: Id, change: Change) -> Result<(), Denial> {
        let declared = Arc::clone(&self.declared.borrow());
        self.store(move |state| {
            let (config, dynamic) = (declared.sidecar_config(), state.dynamic_mut(&endpoint));
            let edit = dynamic.decide(config.endpoint(&endpoint)?, &caller, change)?;
            declared.check_free(&edit)?;
            dynamic.apply(edit);
            Ok(true)
        })
        .await
    }

    /// `change` returns whether it changed anything. It takes effect even if the caller is
    /// cancelled.
    async fn store(
        &self,
        change: impl FnOnce(&mut LocalState) -> Result<bool, Denial> + Send + 'static,
    ) -> Result<(), Denial> {
        let (data, changed) = (self.data.clone(), Arc::clone(&self.changed));
        let later = |error: anyhow::Error| Denial::Later(format!("{error:#}"));
        let storing = tokio::spawn(async move {
            if data.update(change).await.map_err(later)?? {
                changed.notify_one();
            }
            Ok(())
        });
        storing.await.map_err(|error| later(error.into()))?
    }
}
