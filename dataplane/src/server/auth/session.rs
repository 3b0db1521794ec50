//! Ends a caller's open polls and streams when its credential is revoked or expires.

use std::{sync::Arc, time::Duration};

use axum::body::{Body, HttpBody};
use futures::future::BoxFuture;

use super::{Gate, Proof, unknown};
use crate::{
    delivery::Caller,
    http::{body, dialect::Standing},
    runtime::error::Error,
};

/// How often credentials are checked again under an unchanged configuration, because fetched keys
/// can be withdrawn and certificates expire.
const RECHECK: Duration = Duration::from_secs(30);
/// Most requests end sooner than this, and need no second check.
const FIRST_CHECK: Duration = Duration::from_secs(1);

pub(super) struct Admitted {
    gate: Arc<Gate>,
    proof: Proof,
    caller: Arc<Caller>,
}

impl Admitted {
    pub(super) fn new(gate: Arc<Gate>, proof: Proof, caller: Arc<Caller>) -> Self {
        Self { gate, proof, caller }
    }

    async fn watch(&self) -> Error {
        let mut later = self.gate.later.clone();
        let is_current = |gates: &super::Gates| {
            gates.get(&self.gate.name).is_some_and(|gate| Arc::ptr_eq(gate, &self.gate))
        };
        let mut pause =
            if is_current(&later.borrow_and_update()) { FIRST_CHECK } else { Duration::ZERO };
        loop {
            if let Ok(Err(_stopped)) = tokio::time::timeout(pause, later.changed()).await {
                return std::future::pending().await;
            }
            let gate = later.borrow_and_update().get(&self.gate.name).cloned();
            let Some(gate) = gate else { return unknown("this route is no longer served") };
            match gate.verify(&self.proof).await {
                Ok(now) if now.caller.clients().keys().eq(self.caller.clients().keys()) => {
                    pause = now.expires_in.map_or(RECHECK, |left| left.min(RECHECK));
                }
                Ok(_) => return unknown("the credential now belongs to another Subscription"),
                Err(error) => return error,
            }
        }
    }
}

impl Standing for Admitted {
    fn lost(self: Arc<Self>) -> BoxFuture<'static, Error> {
        Box::pin(async move { self.watch().await })
    }
}

/// If `body` is a stream, aborts it when the session ends.
pub(in crate::server) fn until_lost(body: Body, standing: Arc<dyn Standing>) -> Body {
    if body.size_hint().exact().is_some() { body } else { body::until(body, standing.lost()) }
}
