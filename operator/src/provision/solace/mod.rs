//! Provisions a Solace message VPN over SEMP v2: queues with their subscriptions, client usernames
//! and ACL profiles. Nothing has to be created for a topic.
//!
//! It is written from SEMP's specification and tested on a stand-in. It has not been tested on a
//! real broker.

mod access;
mod queues;
mod semp;

use std::sync::atomic::AtomicBool;

use weir_crds::config::sidecar::SolaceConnection;

use self::semp::Semp;
use super::{
    BrokerError, Driver, Failure,
    inventory::TOPIC,
    rest::Call,
    sequential::{CallError, Write, apply_in_order},
};

type Draft<'a> = super::Draft<'a, Write<Call>>;

/// The driver for one message VPN.
pub(super) struct Solace {
    semp: Semp,
    client_profile: String,
    /// Whether a queue has shown the setting that limits its unsettled messages.
    limits_unsettled: AtomicBool,
}

impl Solace {
    pub(super) async fn connect(settings: &SolaceConnection) -> Result<Self, BrokerError> {
        let client_profile = settings.client_profile.clone();
        Ok(Self {
            semp: Semp::new(settings).await?,
            client_profile,
            limits_unsettled: false.into(),
        })
    }
}

impl Driver for Solace {
    type Action = Write<Call>;

    async fn compare(&self, draft: &mut Draft<'_>) -> Result<(), BrokerError> {
        self.semp.check_connection().await?;
        for (owner, topic) in draft.topics() {
            draft.own(&owner, TOPIC, &topic.name, "");
        }
        for (owner, topic) in draft.topics_to_delete() {
            if let Err(error) = queues::delete_topic(&self.semp, draft, &owner, topic).await {
                draft.fail(&owner, error.into());
            }
        }
        for (owner, client) in draft.clients() {
            let compared = async {
                access::grant(self, draft, &owner, client).await?;
                queues::ensure_exists(self, draft, &owner, client).await?;
                queues::retire(&self.semp, draft, &owner, client).await?;
                access::revoke(&self.semp, draft, &owner, client).await
            };
            match compared.await {
                Ok(()) => {}
                Err(CallError::Broker(error)) => return Err(error),
                Err(error) => draft.fail(&owner, error.into()),
            }
        }
        Ok(())
    }

    async fn apply(&self, writes: Vec<Write<Call>>) -> Vec<Result<(), Failure>> {
        apply_in_order(writes, |call| self.semp.write(call)).await
    }
}
