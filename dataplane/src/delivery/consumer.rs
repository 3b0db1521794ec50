//! A grant to read a topic.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;
use weir_crds::{Id, resources::Qos, sidecar};

use super::{
    PeerRequest, Producer, Shared, Verdict,
    ledger::Handout,
    receipt::{Receipt, Signer},
    session::Session,
};
use crate::{
    broker::Broker,
    error::{ErrorKind, Result},
    message::Record,
};

/// How long a poll waits at least, if those before it were too short and too rare ever to get
/// anything: each opened a session that was closed again before the next.
const STARVED_WAIT: Duration = Duration::from_secs(5);

/// One `consume` entry. It stays the same object through changes of its settings.
pub(crate) struct Consumer {
    pub(crate) subscription: Id,
    pub(crate) topic: Id,
    shared: Arc<Shared>,
    state: Mutex<State>,
}

struct State {
    plan: Arc<Plan>,
    session: Option<Session>,
    revoked: bool,
}

/// The settings that a session runs with.
pub(super) struct Plan {
    pub(super) subscription: Id,
    pub(super) spec: sidecar::Consumer,
    pub(super) broker: Arc<dyn Broker>,
    pub(super) signer: Signer,
    pub(super) dead_letters: Option<Producer>,
}

impl Plan {
    fn is_same(&self, other: &Self) -> bool {
        let brokers = |plan: &Self| {
            let address = |broker: &Arc<dyn Broker>| Arc::as_ptr(broker).cast::<()>();
            (address(&plan.broker), plan.dead_letters.as_ref().map(|to| address(&to.broker)))
        };
        self.spec == other.spec && self.signer == other.signer && brokers(self) == brokers(other)
    }
}

/// What a poll asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) max: usize,
    pub(crate) wait: Duration,
}

/// A message on its way to a client.
#[derive(Clone, Debug)]
pub(crate) struct Delivery {
    pub(crate) record: Arc<Record>,
    /// 1 the first time.
    pub(crate) count: u32,
    /// Present where the message awaits an acknowledgement.
    pub(crate) receipt: Option<String>,
}

impl Consumer {
    pub(super) fn new(plan: Plan, shared: Arc<Shared>) -> Arc<Self> {
        Arc::new(Self {
            subscription: plan.subscription.clone(),
            topic: plan.spec.source.topic.clone(),
            shared,
            state: Mutex::new(State { plan: Arc::new(plan), session: None, revoked: false }),
        })
    }

    pub(super) fn replan(self: Arc<Self>, plan: Plan) -> Arc<Self> {
        let mut state = self.state.lock();
        if !state.plan.is_same(&plan) {
            state.plan = Arc::new(plan);
            state.session.take().inspect(Session::retire);
        }
        drop(state);
        self
    }

    pub(super) fn revoke(&self) {
        let mut state = self.state.lock();
        state.revoked = true;
        state.session.take().inspect(Session::close);
    }

    fn plan(&self) -> Arc<Plan> {
        Arc::clone(&self.state.lock().plan)
    }

    pub(crate) fn qos(&self) -> Qos {
        self.plan().spec.qos
    }

    /// Gives messages as soon as there are any, or none once the wait is over. A poll that is
    /// cancelled while it waits takes nothing.
    pub(crate) async fn poll(&self, demand: Demand) -> Result<Vec<Delivery>> {
        let mut deadline = Instant::now() + demand.wait;
        while let Some((session, plan)) = self.session(&mut deadline)? {
            if let Some(handouts) = session.poll(demand.max, deadline).await? {
                return Ok(self.deliveries(&session, &plan, handouts));
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        self.shared.sessions.sit_out(deadline).await;
        Ok(Vec::new())
    }

    /// The open session, unless the sidecar is draining.
    fn session(&self, deadline: &mut Instant) -> Result<Option<(Session, Arc<Plan>)>> {
        let mut state = self.state.lock();
        if state.revoked {
            return Err(ErrorKind::Forbidden.because(format!(
                "the Subscription {} may no longer consume {}; see its status",
                self.subscription, self.topic
            )));
        }
        if state.session.take_if(|session| session.is_over()).is_some_and(|over| over.starved()) {
            *deadline = (*deadline).max(Instant::now() + STARVED_WAIT);
        }
        if state.session.is_none() {
            state.session = self.shared.sessions.open(Arc::clone(&state.plan));
        }
        Ok(state.session.clone().map(|session| (session, Arc::clone(&state.plan))))
    }

    fn deliveries(&self, session: &Session, plan: &Plan, handouts: Vec<Handout>) -> Vec<Delivery> {
        let (replica, session) = (self.shared.peers.address, session.id());
        let delivery = |Handout { record, count, lease }| {
            let receipt = (plan.spec.qos == Qos::AtLeastOnce)
                .then(|| plan.signer.write(Receipt { replica, session, lease }));
            Delivery { record, count, receipt }
        };
        handouts.into_iter().map(delivery).collect()
    }

    pub(super) fn made(&self, receipt: &str) -> bool {
        self.plan().signer.read(receipt).is_some()
    }

    /// Applies `verdict` to each receipt, on whichever replica holds its lease, and gives the
    /// indexes of those that are forged, foreign or expired. An acknowledgement is durable when
    /// this returns, and repeating it is harmless.
    pub(crate) async fn settle(
        &self,
        receipts: &[String],
        verdict: &Verdict,
    ) -> Result<Vec<usize>> {
        self.settle_at(receipts, verdict, |replica| replica != self.shared.peers.address).await
    }

    pub(super) async fn settle_here(
        &self,
        receipts: &[String],
        verdict: &Verdict,
    ) -> Result<Vec<usize>> {
        self.settle_at(receipts, verdict, |_| false).await
    }

    async fn settle_at(
        &self,
        receipts: &[String],
        verdict: &Verdict,
        is_elsewhere: impl Fn(Option<SocketAddr>) -> bool,
    ) -> Result<Vec<usize>> {
        let signer = self.plan().signer.clone();
        let mut failed = Vec::new();
        let mut holders: BTreeMap<_, (Vec<usize>, Vec<u64>)> = BTreeMap::new();
        for (index, text) in receipts.iter().enumerate() {
            let Some(Receipt { replica, session, lease }) = signer.read(text) else {
                failed.push(index);
                continue;
            };
            let peer = replica.filter(|_| is_elsewhere(replica));
            let (indexes, leases) = holders.entry((peer, session)).or_default();
            indexes.push(index);
            leases.push(lease);
        }
        let settling = holders.into_iter().map(async |((peer, session), (indexes, leases))| {
            let lost = if let Some(peer) = peer {
                let request = PeerRequest {
                    subscription: self.subscription.clone(),
                    topic: self.topic.clone(),
                    verdict: verdict.clone(),
                    receipts: indexes.iter().map(|index| receipts[*index].clone()).collect(),
                };
                self.shared.peers.settle(peer, &request).await?
            } else {
                self.shared.sessions.settle(session, leases, verdict.clone()).await?
            };
            Ok::<Vec<_>, _>(lost.into_iter().filter_map(|at| indexes.get(at).copied()).collect())
        });
        for lost in join_all(settling).await {
            let lost: Result<Vec<usize>> = lost;
            failed.extend(lost?);
        }
        failed.sort_unstable();
        Ok(failed)
    }
}
