//! The process-wide state that all consumers share.

use std::sync::{Arc, OnceLock};

use weir_crds::config::sidecar::{Denial, Request};

use super::{operator::Operator, peers::Peers, replay_pool::ReplayPool, session::Sessions};
use crate::broker::CONFIRM_TIMEOUT;

pub(super) struct Shared {
    pub(super) sessions: Sessions,
    pub(super) peers: Peers,
    pub(super) replay_pool: ReplayPool,
    pub(super) operator: OnceLock<Arc<dyn Operator>>,
}

impl Shared {
    /// Sends `request` to the operator. Without an operator it always succeeds.
    pub(super) async fn ask(&self, request: Request) -> Result<(), Denial> {
        let Some(operator) = self.operator.get() else { return Ok(()) };
        let late = |_| Denial::Later("the operator did not answer in time; retry".to_owned());
        tokio::time::timeout(CONFIRM_TIMEOUT, operator.ask(request)).await.map_err(late)?
    }
}
