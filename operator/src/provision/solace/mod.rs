//! Provisions a Solace message VPN over SEMP v2: queues with their subscriptions, client usernames
//! and ACL profiles. A topic needs nothing made.
//!
//! It is written from SEMP's specification and tested on a stand-in. It has not met a real broker.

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
    sequential::{Setback, Write, in_turn},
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
        self.semp.reach().await?;
        for (owner, topic) in draft.topics() {
            draft.own(&owner, TOPIC, &topic.name, "");
        }
        for (owner, topic) in draft.doomed_topics() {
            if let Err(setback) = queues::delete_topic(&self.semp, draft, &owner, topic).await {
                draft.fail(&owner, setback.into());
            }
        }
        for (owner, client) in draft.clients() {
            let compared = async {
                access::grant(self, draft, &owner, client).await?;
                queues::provide(self, draft, &owner, client).await?;
                queues::retire(&self.semp, draft, &owner, client).await?;
                access::revoke(&self.semp, draft, &owner, client).await
            };
            match compared.await {
                Ok(()) => {}
                Err(Setback::Broker(error)) => return Err(error),
                Err(setback) => draft.fail(&owner, setback.into()),
            }
        }
        Ok(())
    }

    async fn apply(&self, writes: Vec<Write<Call>>) -> Vec<Result<(), Failure>> {
        in_turn(writes, |call| self.semp.write(call)).await
    }
}
