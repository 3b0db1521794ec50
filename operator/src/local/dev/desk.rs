//! What the sidecar of `weir dev` asks for. The ledger keeps it, in place of a cluster's status.

use std::sync::Arc;

use async_trait::async_trait;
use k8s_openapi::jiff::Timestamp;
use tokio::sync::{Notify, watch};
use weir_crds::sidecar::{Denial, Request};
use weir_dataplane::Operator;

use crate::local::{DataFolder, Declared};

pub(super) struct Desk {
    pub(super) data: DataFolder,
    pub(super) declared: watch::Receiver<Arc<Declared>>,
    /// Told when the ledger has something that the resolution does not.
    pub(super) news: Arc<Notify>,
}

#[async_trait]
impl Operator for Desk {
    async fn ask(&self, request: Request) -> Result<(), Denial> {
        let Request::Client { subscription, topic, id } = request;
        let resource = self.declared.borrow().subscriptions().get(&subscription).cloned();
        let resource =
            resource.ok_or_else(|| Denial::Forbidden(format!("{subscription} is gone")))?;
        let admitted = self.data.update(move |ledger| {
            let clients = ledger.clients_mut(&subscription);
            let before = clients.len();
            resource
                .admit_client(clients, &topic, &id, Timestamp::now())
                .map(|()| clients.len() > before)
        });
        if admitted.await.map_err(|error| Denial::Later(format!("{error:#}")))?? {
            self.news.notify_one();
        }
        Ok(())
    }
}
