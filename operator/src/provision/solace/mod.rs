//! Provisions a Solace message VPN over SEMP v2: queues with their subscriptions, client usernames
//! and ACL profiles. Nothing has to be created for a topic.
//!
//! It is written from SEMP's specification and tested on a stand-in. It has not been tested on a
//! real broker.

mod access;
mod adopted;
mod queue_ops;
mod queues;
mod semp;

use std::sync::atomic::AtomicBool;

use weir_crds::config::{desired, sidecar::SolaceConnection};

use self::{queue_ops::ExistingQueue, semp::Semp};
use super::{
    BrokerError, Driver, Failure, Owner,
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

    async fn compare_client(
        &self,
        draft: &mut Draft<'_>,
        owner: &Owner,
        client: &desired::Client,
    ) -> Result<(), CallError> {
        let (semp, steps, mut entries) = (&self.semp, draft.steps.len(), Vec::new());
        for consumer in client.queues() {
            let found = ExistingQueue::read(semp, &consumer.group).await?;
            if let Err(stall) = queues::check(draft, owner, client, consumer, found.as_ref()) {
                // Being stalled must not let it keep a revoked grant.
                let consume = queues::still_served(semp, draft, owner, client).await?;
                access::restrict(
                    semp,
                    draft,
                    owner,
                    &desired::Client { consume, ..client.clone() },
                )
                .await?;
                if let Err(stall) = draft.stall_after(owner, steps, stall) {
                    draft.fail(owner, stall);
                }
                return Ok(());
            }
            entries.push((consumer, found));
        }
        access::grant(self, draft, owner, client).await?;
        for (consumer, found) in entries {
            queues::ensure_exists(self, draft, owner, client, consumer, found).await?;
        }
        queues::retire(semp, draft, owner, client).await?;
        access::revoke(semp, draft, owner, client).await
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
            match self.compare_client(draft, &owner, client).await {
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
