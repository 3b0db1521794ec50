//! A Subscription's consumer of one topic: its configuration, its current session, and polling.

mod fan_out;
mod position;
mod settling;
mod spans;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;
use weir_crds::{
    Id,
    config::sidecar,
    resources::{Qos, StartFrom},
};

use self::fan_out::{FanOut, KeepAlive};
use super::{
    Delivery, PollRequest,
    consumer_config::ConsumerConfig,
    dispatch::LeasedMessage,
    receipt::Receipt,
    session::{ReaderHandle, Session},
    shared::Shared,
};
use crate::{
    broker::{CONFIRM_TIMEOUT, Cursor},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::now_millis,
    },
};

/// The minimum wait of a poll after earlier ones were too short and too rare to get any message:
/// each opened a session that closed again before the next poll.
const STARVED_WAIT: Duration = Duration::from_secs(5);
const PROVISIONING_PAUSE: Duration = Duration::from_millis(200);

/// One `consume` entry, or the consumer of one client id under it. It stays the same object through
/// configuration changes.
pub(crate) struct Consumer {
    pub(crate) subscription: Id,
    pub(crate) topic: Id,
    pub(super) shared: Arc<Shared>,
    /// Until this time, an error may only mean that the operator has not created its queue yet.
    provisioned_by: Option<Instant>,
    state: Mutex<State>,
}

struct State {
    config: Arc<ConsumerConfig>,
    session: Option<Session>,
    revoked: bool,
    /// An entry may have `fan_out`. The consumer of a client id has `keep_alive`.
    fan_out: Option<FanOut>,
    keep_alive: Option<KeepAlive>,
}

impl State {
    fn reconfigure(&mut self, config: ConsumerConfig, shared: &Arc<Shared>) {
        if self.config.is_same(&config) {
            return;
        }
        let earlier = std::mem::replace(&mut self.config, Arc::new(config));
        if earlier.has_same_source(&self.config) {
            self.session.as_ref().inspect(|session| session.reconfigure(Arc::clone(&self.config)));
        } else if let Some(session) = self.session.take() {
            session.retire();
            // If the source creates the broker subscription, new filters must not wait for a poll.
            if earlier.spec.settings != self.config.spec.settings {
                self.open_session(shared);
                self.session.as_ref().inspect(|session| session.subscribe());
            }
        }
    }

    fn open_session(&mut self, shared: &Arc<Shared>) {
        let (keep_alive, for_keep_alive) = (self.keep_alive.clone(), Arc::clone(shared));
        let keep_alive_task = async move {
            match keep_alive {
                Some(keep_alive) => keep_alive.run(&for_keep_alive).await,
                None => std::future::pending().await,
            }
        };
        self.session = shared.sessions.open(Arc::clone(&self.config), keep_alive_task);
    }
}

impl Consumer {
    pub(super) fn new(config: ConsumerConfig, shared: Arc<Shared>) -> Arc<Self> {
        Self::build(config, None, shared)
    }

    fn named(config: ConsumerConfig, keep_alive: KeepAlive, shared: Arc<Shared>) -> Arc<Self> {
        Self::build(config, Some(keep_alive), shared)
    }

    fn build(
        config: ConsumerConfig,
        keep_alive: Option<KeepAlive>,
        shared: Arc<Shared>,
    ) -> Arc<Self> {
        let (subscription, topic) = (config.subscription.clone(), config.spec.source.topic.clone());
        let provisioned_by = keep_alive.is_some().then(|| Instant::now() + CONFIRM_TIMEOUT);
        let state = State {
            config: Arc::new(config),
            session: None,
            revoked: false,
            fan_out: None,
            keep_alive,
        };
        Arc::new(Self { subscription, topic, shared, provisioned_by, state: Mutex::new(state) })
    }

    pub(super) fn reconfigure(&self, config: ConsumerConfig, fan_out: Option<&sidecar::FanOut>) {
        let mut state = self.state.lock();
        if let Some(settings) = fan_out {
            let fan_out = state.fan_out.get_or_insert_with(|| FanOut::new(settings.clone()));
            fan_out.reconfigure(settings.clone(), &config, self.shared.operator.get().is_some());
        } else if let Some(mut fan_out) = state.fan_out.take() {
            fan_out.revoke();
        }
        state.reconfigure(config, &self.shared);
    }

    fn reconfigure_named(&self, config: ConsumerConfig, keep_alive: KeepAlive) {
        let mut state = self.state.lock();
        if state.keep_alive.replace(keep_alive.clone()) != Some(keep_alive) {
            state.session.take().inspect(Session::retire);
        }
        state.reconfigure(config, &self.shared);
    }

    pub(super) fn revoke(&self) {
        let mut state = self.state.lock();
        state.revoked = true;
        state.session.take().inspect(Session::close);
        state.fan_out.as_mut().map(FanOut::revoke);
    }

    pub(super) fn config(&self) -> Arc<ConsumerConfig> {
        Arc::clone(&self.state.lock().config)
    }

    pub(super) fn granted_config(&self) -> Result<Arc<ConsumerConfig>> {
        let state = self.state.lock();
        if state.revoked { Err(self.revoked_error()) } else { Ok(Arc::clone(&state.config)) }
    }

    fn revoked_error(&self) -> Error {
        super::revoked(&self.subscription, &self.topic)
    }

    pub(crate) fn qos(&self) -> Qos {
        self.config().spec.qos
    }

    /// The push settings, if its messages are pushed.
    pub(crate) fn push(&self) -> Option<sidecar::Push> {
        self.config().spec.push.clone()
    }

    pub(crate) fn value_schema(&self) -> Option<super::BodySchema> {
        super::BodySchema::of(self.config().codec.as_ref())
    }

    pub(crate) fn avro(&self, part: weir_crds::expr::schema::Part) -> Option<super::AvroSubject> {
        super::AvroSubject::of(self.config().codec.as_ref(), part)
    }

    /// The number of failed deliveries at which a message goes to the dead-letter topic, if there
    /// are any.
    pub(crate) fn max_deliveries(&self) -> Option<u32> {
        self.config().rules().max_deliveries
    }

    pub(crate) fn is_pushed(&self) -> bool {
        self.config().spec.push.is_some()
    }

    /// Whether the application is being stopped, so that its failures are not a message's fault.
    pub(crate) fn is_draining(&self) -> bool {
        self.shared.sessions.is_draining()
    }

    /// The consumer to poll for a caller with this client id, or with none.
    pub(crate) async fn polled_as(self: &Arc<Self>, id: Option<&str>) -> Result<Arc<Self>> {
        match id {
            Some(id) => self.client(id).await,
            None if self.is_pushed() => Err(ErrorKind::BadInput.because(
                "this topic's messages are pushed; remove push from the Subscription to poll them",
            )),
            None => Ok(Arc::clone(self)),
        }
    }

    /// The consumer of the client id `id`. It is created if the limits allow.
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
        let config = self.granted_config()?;
        let request = {
            let mut state = self.state.lock();
            let fan_out = state.fan_out.as_mut().ok_or_else(off)?;
            if let Some(known) = fan_out.known(id, &config, &self.shared) {
                return Ok(known);
            }
            fan_out.registration_request(id, start, &config)?
        };
        self.shared.ask(request).await?;
        let config = self.granted_config()?;
        Ok(self.state.lock().fan_out.as_mut().ok_or_else(off)?.admit(
            id,
            start,
            &config,
            &self.shared,
        ))
    }

    /// Returns messages as soon as there are any, or none once the wait is over. A poll that is
    /// cancelled while it waits takes nothing.
    pub(crate) async fn poll(&self, poll: PollRequest) -> Result<Vec<Delivery>> {
        Ok(self.take(poll, None).await?.0)
    }

    /// Polls. For a `reader`, it also returns the consumer's position before these messages.
    pub(super) async fn take(
        &self,
        poll: PollRequest,
        mut reader: Option<&mut ReaderHandle>,
    ) -> Result<(Vec<Delivery>, Cursor)> {
        let mut deadline = Instant::now() + poll.wait;
        while let Some((session, config)) = self.session(&mut deadline)? {
            match session.poll(poll.max, deadline, reader.as_deref_mut()).await {
                Ok(Some(batch)) => {
                    return Ok((
                        self.deliveries(&session, &config, batch.messages),
                        batch.settled_up_to,
                    ));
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

    /// While an error may only mean that the operator has not finished, sleeps briefly and returns
    /// `true`.
    pub(super) async fn await_provisioning(&self) -> bool {
        let is_new = self.provisioned_by.is_some_and(|then| Instant::now() < then);
        if is_new {
            tokio::time::sleep(PROVISIONING_PAUSE).await;
        }
        is_new
    }

    /// The open session, unless the sidecar is draining.
    pub(super) fn session(
        &self,
        deadline: &mut Instant,
    ) -> Result<Option<(Session, Arc<ConsumerConfig>)>> {
        let mut state = self.state.lock();
        if state.revoked {
            return Err(self.revoked_error());
        }
        if state.session.as_ref().is_some_and(Session::take_starved) {
            *deadline = (*deadline).max(Instant::now() + STARVED_WAIT);
        }
        state.session.take_if(|session| session.is_over());
        if state.session.is_none() {
            state.open_session(&self.shared);
        }
        Ok(state.session.clone().map(|session| (session, Arc::clone(&state.config))))
    }

    fn deliveries(
        &self,
        session: &Session,
        config: &ConsumerConfig,
        messages: Vec<LeasedMessage>,
    ) -> Vec<Delivery> {
        record_metrics(config, &messages);
        let (replica, session) = (self.shared.peers.address, session.id());
        let delivery = |LeasedMessage { record, count, lease }| {
            let receipt = (config.spec.qos == Qos::AtLeastOnce)
                .then(|| config.signer.write(Receipt { replica, session, lease }));
            Delivery { record, count, receipt, cursor: None }
        };
        let deliveries: Vec<_> = messages.into_iter().map(delivery).collect();
        if config.spec.push.is_none() {
            spans::received(config, &deliveries);
        }
        deliveries
    }
}

fn record_metrics(ConsumerConfig { meter, .. }: &ConsumerConfig, messages: &[LeasedMessage]) {
    let now = now_millis();
    meter.delivered.inc_by(messages.len() as u64);
    for LeasedMessage { record, count, .. } in messages {
        if *count > 1 {
            meter.redelivered.inc();
        } else {
            let age = now.saturating_sub(record.timestamp).max(0).unsigned_abs();
            meter.delay.observe(Duration::from_millis(age).as_secs_f64());
        }
    }
}
