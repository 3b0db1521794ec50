//! Leader election through a Lease.
//!
//! Every write to the Lease names the resource version that it replaces, so two replicas never both
//! win. A leader that cannot renew stops before another may take over. Each replica measures only
//! elapsed time on its own clock, so clocks need not agree.

use std::time::Duration;

use k8s_openapi::{
    api::coordination::v1::Lease, apimachinery::pkg::apis::meta::v1::MicroTime, jiff::Timestamp,
};
use kube::{Api, Client, api::PostParams};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    api::{ApiError, call},
    backoff::jittered,
    names,
};

/// How long others wait for a Lease that does not change.
const LEASE_SECONDS: u16 = 15;
/// How long a leader acts on one renewal.
const TERM: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_secs(2);

pub(super) struct Election {
    leases: Api<Lease>,
    replica: String,
}

/// When this replica first saw the Lease as it is now.
struct ObservedLease {
    version: Option<String>,
    at: Instant,
}

impl Election {
    pub(super) fn new(client: Client, namespace: &str, replica: &str) -> Self {
        Self { leases: Api::namespaced(client, namespace), replica: replica.to_owned() }
    }

    /// Runs `lead` each time that this replica is elected, and drops it when the term is lost.
    /// It returns only if `lead` does.
    pub(super) async fn run_while_leader<F: Future>(&self, lead: impl Fn() -> F) -> F::Output {
        let mut observed = ObservedLease { version: None, at: Instant::now() };
        loop {
            let asked = Instant::now();
            if self.claim(&mut observed).await {
                tracing::info!("this replica leads");
                tokio::select! {
                    biased;
                    () = self.renew(asked + TERM, &mut observed) => {}
                    output = lead() => return output,
                }
                tracing::warn!("the Lease could not be renewed, so this replica stops leading");
            }
            sleep(jittered(POLL)).await;
        }
    }

    /// Lets another replica take over at once. Call it only when this one has stopped leading.
    pub(super) async fn resign(&self) {
        let release = async {
            let mut lease = call(self.leases.get(names::OPERATOR)).await?;
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take_if(|holder| *holder == self.replica).is_some() {
                call(self.leases.replace(names::OPERATOR, &PostParams::default(), &lease)).await?;
            }
            Ok(())
        };
        if let Err(error) = timeout(TERM / 2, release).await.unwrap_or(Err(ApiError::Timeout)) {
            tracing::debug!("the Lease is left to expire: {error}");
        }
    }

    /// Renews the Lease, and returns once a term ends without a renewal.
    async fn renew(&self, mut term_ends: Instant, observed: &mut ObservedLease) {
        loop {
            let attempt = async {
                sleep(POLL).await;
                let asked = Instant::now();
                self.claim(observed).await.then_some(asked)
            };
            match timeout_at(term_ends, attempt).await {
                Ok(Some(asked)) => term_ends = asked + TERM,
                Ok(None) => {}
                Err(_) => return,
            }
        }
    }

    /// Takes or renews the Lease, unless another replica holds it.
    async fn claim(&self, observed: &mut ObservedLease) -> bool {
        match self.try_claim(observed).await {
            Ok(held) => held,
            Err(ApiError::Conflict) => false,
            Err(error) => {
                tracing::warn!("cannot read or write the Lease {}: {error}", names::OPERATOR);
                false
            }
        }
    }

    async fn try_claim(&self, observed: &mut ObservedLease) -> Result<bool, ApiError> {
        let mut lease = call(self.leases.get_opt(names::OPERATOR)).await?.unwrap_or_default();
        if observed.version != lease.metadata.resource_version {
            let version = lease.metadata.resource_version.clone();
            *observed = ObservedLease { version, at: Instant::now() };
        }
        let spec = lease.spec.get_or_insert_default();
        let now = MicroTime(Timestamp::now());
        if spec.holder_identity.as_ref() != Some(&self.replica) {
            let expired = observed.at.elapsed() > Duration::from_secs(LEASE_SECONDS.into());
            if spec.holder_identity.is_some() && !expired {
                return Ok(false);
            }
            spec.holder_identity = Some(self.replica.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.unwrap_or(0).saturating_add(1));
        }
        spec.lease_duration_seconds = Some(LEASE_SECONDS.into());
        spec.renew_time = Some(now);

        let params = PostParams::default();
        if lease.metadata.resource_version.is_some() {
            call(self.leases.replace(names::OPERATOR, &params, &lease)).await?;
        } else {
            lease.metadata.name = Some(names::OPERATOR.to_owned());
            call(self.leases.create(&params, &lease)).await?;
        }
        Ok(true)
    }
}
