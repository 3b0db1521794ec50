//! A grant to read a topic.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;
use weir_crds::{
    Id,
    config::sidecar,
    resources::{Qos, StartFrom},
};

use super::{
    Shared, consumer_spans,
    dispatch::Handout,
    fan_out::{FanOut, Lifeline},
    plan::Plan,
    receipt::Receipt,
    session::{Reader, Session},
};
use crate::{
    broker::{CONFIRM_TIMEOUT, Cursor},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{Record, now_millis},
    },
};

/// How long a poll waits at least, if those before it were too short and too rare ever to get
/// anything: each opened a session that was closed again before the next.
const STARVED_WAIT: Duration = Duration::from_secs(5);
const PROVISIONING_PAUSE: Duration = Duration::from_millis(200);

/// One `consume` entry, or a consumer that a caller named beside one. It stays the same object
/// through changes of its settings.
pub(crate) struct Consumer {
    pub(crate) subscription: Id,
    pub(crate) topic: Id,
    pub(super) shared: Arc<Shared>,
    /// Until then a refusal may only mean that the operator has not made its queue yet.
    provisioned_by: Option<Instant>,
    state: Mutex<State>,
}

struct State {
    plan: Arc<Plan>,
    session: Option<Session>,
    revoked: bool,
    /// An entry may have the first, and a named consumer has the second.
    fan_out: Option<FanOut>,
    lifeline: Option<Lifeline>,
}

impl State {
    fn replan(&mut self, plan: Plan, shared: &Arc<Shared>) {
        if self.plan.is_same(&plan) {
            return;
        }
        let earlier = std::mem::replace(&mut self.plan, Arc::new(plan));
        if earlier.has_same_source(&self.plan) {
            self.session.as_ref().inspect(|session| session.replan(Arc::clone(&self.plan)));
        } else if let Some(session) = self.session.take() {
            session.retire();
            // Where the source makes the subscription, new filters must not wait for a poll.
            if earlier.spec.settings != self.plan.spec.settings {
                self.open_session(shared);
                self.session.as_ref().inspect(|session| session.subscribe());
            }
        }
    }

    fn open_session(&mut self, shared: &Arc<Shared>) {
        let (lifeline, for_lifeline) = (self.lifeline.clone(), Arc::clone(shared));
        let companion = async move {
            match lifeline {
                Some(lifeline) => lifeline.hold(&for_lifeline).await,
                None => std::future::pending().await,
            }
        };
        self.session = shared.sessions.open(Arc::clone(&self.plan), companion);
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
    /// Where a feed would go on after this message, if it can go on from a cursor.
    pub(crate) cursor: Option<Cursor>,
}

impl Consumer {
    pub(super) fn new(plan: Plan, shared: Arc<Shared>) -> Arc<Self> {
        Self::build(plan, None, shared)
    }

    pub(super) fn named(plan: Plan, lifeline: Lifeline, shared: Arc<Shared>) -> Arc<Self> {
        Self::build(plan, Some(lifeline), shared)
    }

    fn build(plan: Plan, lifeline: Option<Lifeline>, shared: Arc<Shared>) -> Arc<Self> {
        let (subscription, topic) = (plan.subscription.clone(), plan.spec.source.topic.clone());
        let provisioned_by = lifeline.is_some().then(|| Instant::now() + CONFIRM_TIMEOUT);
        let state =
            State { plan: Arc::new(plan), session: None, revoked: false, fan_out: None, lifeline };
        Arc::new(Self { subscription, topic, shared, provisioned_by, state: Mutex::new(state) })
    }

    pub(super) fn replan(&self, plan: Plan, fan_out: Option<&sidecar::FanOut>) {
        let mut state = self.state.lock();
        if let Some(settings) = fan_out {
            let fan_out = state.fan_out.get_or_insert_with(|| FanOut::new(settings.clone()));
            fan_out.replan(settings.clone(), &plan, self.shared.operator.get().is_some());
        } else if let Some(mut fan_out) = state.fan_out.take() {
            fan_out.revoke();
        }
        state.replan(plan, &self.shared);
    }

    pub(super) fn replan_named(&self, plan: Plan, lifeline: Lifeline) {
        let mut state = self.state.lock();
        if state.lifeline.replace(lifeline.clone()) != Some(lifeline) {
            state.session.take().inspect(Session::retire);
        }
        state.replan(plan, &self.shared);
    }

    pub(super) fn revoke(&self) {
        let mut state = self.state.lock();
        state.revoked = true;
        state.session.take().inspect(Session::close);
        state.fan_out.as_mut().map(FanOut::revoke);
    }

    pub(super) fn plan(&self) -> Arc<Plan> {
        Arc::clone(&self.state.lock().plan)
    }

    pub(super) fn granted_plan(&self) -> Result<Arc<Plan>> {
        let state = self.state.lock();
        if state.revoked { Err(self.refusal()) } else { Ok(Arc::clone(&state.plan)) }
    }

    fn refusal(&self) -> Error {
        super::revoked(&self.subscription, &self.topic)
    }

    pub(crate) fn qos(&self) -> Qos {
        self.plan().spec.qos
    }

    /// Where its messages are posted, if they are.
    pub(crate) fn push(&self) -> Option<sidecar::Push> {
        self.plan().spec.push.clone()
    }

    pub(crate) fn value_schema(&self) -> Option<weir_crds::expr::schema::Schema> {
        self.plan().codec.as_ref()?.declared.clone()
    }

    pub(crate) fn avro(&self, part: weir_crds::expr::schema::Part) -> Option<super::AvroSubject> {
        super::AvroSubject::of(self.plan().codec.as_ref(), part)
    }

    /// The number of failed deliveries at which a message goes to the dead letters, if there are any.
    pub(crate) fn max_deliveries(&self) -> Option<u32> {
        self.plan().rules().max_deliveries
    }

    pub(crate) fn is_pushed(&self) -> bool {
        self.plan().spec.push.is_some()
    }

    /// Whether the application is being stopped, so that its failures are not a message's fault.
    pub(crate) fn is_draining(&self) -> bool {
        self.shared.sessions.is_draining()
    }

    /// The consumer that a caller with this client id polls, or with none.
    pub(crate) async fn polled_as(self: &Arc<Self>, id: Option<&str>) -> Result<Arc<Self>> {
        match id {
            Some(id) => self.client(id).await,
            None if self.is_pushed() => Err(ErrorKind::BadInput.because(
                "this topic's messages are pushed; remove push from the Subscription to poll them",
            )),
            None => Ok(Arc::clone(self)),
        }
    }

    /// The consumer that callers know as `id`, which is made if the limits allow.
    pub(crate) async fn client(&self, id: &str) -> Result<Arc<Self>> {
        self.client_from(id, None).await
    }

    /// As [`Consumer::client`]. If it is new, `start` takes the place of the entry's `startFrom`.
    pub(crate) async fn client_from(
        &self,
        id: &str,
        start: Option<StartFrom>,
    ) -> Result<Arc<Self>> {
        let off = || {
            let cause =
                "this Subscription allows no client ids; leave it out, or raise clients.max";
            ErrorKind::Forbidden.because(cause)
        };
        let plan = self.granted_plan()?;
        let application = {
            let mut state = self.state.lock();
            let fan_out = state.fan_out.as_mut().ok_or_else(off)?;
            if let Some(known) = fan_out.known(id, &plan, &self.shared) {
                return Ok(known);
            }
            fan_out.application(id, start, &plan)?
        };
        self.shared.ask(application).await?;
        let plan = self.granted_plan()?;
        Ok(self.state.lock().fan_out.as_mut().ok_or_else(off)?.admit(
            id,
            start,
            &plan,
            &self.shared,
        ))
    }

    /// Gives messages as soon as there are any, or none once the wait is over. A poll that is
    /// cancelled while it waits takes nothing.
    pub(crate) async fn poll(&self, demand: Demand) -> Result<Vec<Delivery>> {
        Ok(self.take(demand, None).await?.0)
    }

    /// A poll. For a `reader`, it also gives the position that the consumer had before.
    pub(super) async fn take(
        &self,
        demand: Demand,
        mut reader: Option<&mut Reader>,
    ) -> Result<(Vec<Delivery>, Cursor)> {
        let mut deadline = Instant::now() + demand.wait;
        while let Some((session, plan)) = self.session(&mut deadline)? {
            match session.poll(demand.max, deadline, reader.as_deref_mut()).await {
                Ok(Some(batch)) => {
                    return Ok((self.deliveries(&session, &plan, batch.handouts), batch.floors));
                }
                Ok(None) if Instant::now() >= deadline => break,
                Ok(None) => {}
                Err(error) if error.kind == ErrorKind::LeaseLost => return Err(error),
                Err(_) if self.await_provisioning().await => {}
                Err(error) => {
                    tracing::warn!(topic = %self.topic, "cannot consume: {error}");
                    return Err(error);
                }
            }
        }
        // A poll that can get nothing waits all the same, so that its client does not spin.
        let _ =
            tokio::time::timeout_at(deadline, self.shared.sessions.polls_ended().cancelled()).await;
        Ok(Default::default())
    }

    /// Pauses and says yes, while a refusal may only mean that the operator is not done yet.
    pub(super) async fn await_provisioning(&self) -> bool {
        let is_new = self.provisioned_by.is_some_and(|then| Instant::now() < then);
        if is_new {
            tokio::time::sleep(PROVISIONING_PAUSE).await;
        }
        is_new
    }

    /// The open session, unless the sidecar is draining.
    pub(super) fn session(&self, deadline: &mut Instant) -> Result<Option<(Session, Arc<Plan>)>> {
        let mut state = self.state.lock();
        if state.revoked {
            return Err(self.refusal());
        }
        if state.session.as_ref().is_some_and(Session::take_starved) {
            *deadline = (*deadline).max(Instant::now() + STARVED_WAIT);
        }
        state.session.take_if(|session| session.is_over());
        if state.session.is_none() {
            state.open_session(&self.shared);
        }
        Ok(state.session.clone().map(|session| (session, Arc::clone(&state.plan))))
    }

    fn deliveries(&self, session: &Session, plan: &Plan, handouts: Vec<Handout>) -> Vec<Delivery> {
        measure(plan, &handouts);
        let (replica, session) = (self.shared.peers.address, session.id());
        let delivery = |Handout { record, count, lease }| {
            let receipt = (plan.spec.qos == Qos::AtLeastOnce)
                .then(|| plan.signer.write(Receipt { replica, session, lease }));
            Delivery { record, count, receipt, cursor: None }
        };
        let deliveries: Vec<_> = handouts.into_iter().map(delivery).collect();
        if plan.spec.push.is_none() {
            consumer_spans::received(plan, &deliveries);
        }
        deliveries
    }
}

fn measure(Plan { meter, .. }: &Plan, handouts: &[Handout]) {
    let now = now_millis();
    meter.delivered.inc_by(handouts.len() as u64);
    for Handout { record, count, .. } in handouts {
        if *count > 1 {
            meter.redelivered.inc();
        } else {
            let age = now.saturating_sub(record.timestamp).max(0).unsigned_abs();
            meter.delay.observe(Duration::from_millis(age).as_secs_f64());
        }
    }
}
