//! Provisions RabbitMQ through its management API: exchanges, queues, bindings, policies and users.
//!
//! A plan takes at most seven calls, however many resources there are, plus a few for each queue that
//! is no longer wanted.

mod access;
mod adopted;
mod exchanges;
mod holding;
mod policies;
mod queue_ops;
mod queues;
mod state;

use std::{collections::BTreeMap, time::Duration};

use lapin::{options::QueueDeclareOptions, types::FieldTable};
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use weir_crds::config::{
    desired,
    sidecar::{Consumer, Login, RabbitMqConnection},
};
use weir_dataplane::broker::rabbitmq::{connect, return_held};

use self::state::State;
use super::{
    BrokerError, Driver, Failure, Owner,
    rest::{Call, Rest, escape},
    sequential::{CallError, Write, apply_in_order},
};

const COUNT_TIMEOUT: Duration = Duration::from_secs(10);
const TOTALS: &str = "disable_stats=true&enable_queue_totals=true";

type Draft<'a> = super::Draft<'a, Write<Action>>;

/// One write to RabbitMQ.
pub(super) enum Action {
    Call(Call),
    /// Moves the messages of this queue's holding queue back to it.
    ReturnHeld(String),
}

impl From<Call> for Action {
    fn from(call: Call) -> Self {
        Self::Call(call)
    }
}

/// The driver for one virtual host.
pub(super) struct RabbitMq {
    settings: RabbitMqConnection,
    api: Rest,
    amqp: Mutex<Option<lapin::Connection>>,
}

/// A queue's message count and consumers.
#[derive(Default)]
struct Load {
    ready: u32,
    /// Whether it has consumers, or messages that are not acknowledged.
    is_read: bool,
}

impl Load {
    fn is_unused(&self) -> bool {
        self.ready == 0 && !self.is_read
    }
}

impl RabbitMq {
    pub(super) async fn connect(settings: &RabbitMqConnection) -> Result<Self, BrokerError> {
        let mut options = settings.entrance.clone();
        let guest = || Login { username: "guest".into(), password: String::from("guest").into() };
        options.login.get_or_insert_with(guest);
        let api = Rest::new(format!("{}/api/", settings.management_url), &options).await?;
        Ok(Self { settings: settings.clone(), api, amqp: Mutex::new(None) })
    }

    /// The path of a `collection` of the virtual host, or of something in it.
    fn path(&self, collection: &str, names: &[&str]) -> String {
        let vhost = self.settings.vhost.as_str();
        let names: Vec<_> = [&[vhost], names].concat().into_iter().map(escape).collect();
        format!("{collection}/{}", names.join("/"))
    }

    async fn call(&self, call: Call) -> Result<serde_json::Value, CallError> {
        let (status, body) = self.api.send(&call).await?;
        if status.is_success() || (status == StatusCode::NOT_FOUND && call.method == Method::DELETE)
        {
            return Ok(body);
        }
        let path = call.path.split('?').next().unwrap_or_default();
        let reason = body["reason"].as_str().unwrap_or(status.as_str()).trim();
        let remedy = match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                "; the Broker's user needs the administrator tag, and every permission in the \
                 virtual host"
            }
            StatusCode::NOT_FOUND if call.method == Method::GET => {
                "; check spec.rabbitmq.managementUrl"
            }
            _ => "",
        };
        Err(CallError::Refused(format!(
            "RabbitMQ refused {} {path}: {reason}{remedy}",
            call.method
        )))
    }

    async fn list<T: DeserializeOwned>(&self, path: String) -> Result<Vec<T>, CallError> {
        serde_json::from_value(self.call(Call::get(path)).await?).map_err(|error| {
            CallError::Refused(format!(
                "the answer is not RabbitMQ's ({error}); check spec.rabbitmq.managementUrl"
            ))
        })
    }

    /// Checks the URL that sidecars will use, and the login.
    async fn check_connection(&self) -> Result<(), BrokerError> {
        let mut amqp = self.amqp.lock().await;
        if !amqp.as_ref().is_some_and(|open| open.status().connected()) {
            *amqp = Some(connect(&self.settings, "weir-provisioner").await?);
        }
        Ok(())
    }

    /// Asks the queue itself, since the management API's figures are seconds old.
    async fn load(&self, state: &State, queue: &str) -> Result<Load, CallError> {
        let Some(listed) = state.queues.get(queue) else { return Ok(Load::default()) };
        // A classic queue does not count a cancelled consumer that still has messages.
        let mut has_unacknowledged = false;
        if listed.kind == "classic" {
            let totals =
                self.call(Call::get(format!("{}?{TOTALS}", self.path("queues", &[queue]))));
            has_unacknowledged = totals.await?["messages_unacknowledged"].as_u64() > Some(0);
        }
        let ask = async {
            let amqp = self.amqp.lock().await;
            let channel = amqp.as_ref()?.create_channel().await.ok()?;
            let passive = QueueDeclareOptions { passive: true, ..QueueDeclareOptions::default() };
            let found =
                channel.queue_declare(queue.into(), passive, FieldTable::default()).await.ok()?;
            let is_read = found.consumer_count() > 0 || has_unacknowledged;
            Some(Load { ready: found.message_count(), is_read })
        };
        let answer = tokio::time::timeout(COUNT_TIMEOUT, ask).await.ok().flatten();
        answer.ok_or_else(|| {
            CallError::Refused(format!("queue {queue} did not report its message count"))
        })
    }

    async fn compare_client(
        &self,
        draft: &mut Draft<'_>,
        state: &State,
        owner: &Owner,
        client: &desired::Client,
    ) -> Result<(), Failure> {
        let (mut served, mut stall) =
            (desired::Client { consume: Vec::new(), ..client.clone() }, None);
        for consumer in &client.consume {
            let checked = queues::check_origin(draft, state, owner, consumer)
                .and_then(|()| queues::check(state, consumer))
                .and_then(|()| access::check_name_collisions(state, client, consumer));
            if let Err(failure) = checked {
                served.consume.extend(access::still_served(draft, state, owner, client, consumer));
                stall = Some(failure);
            } else {
                served.consume.push(consumer.clone());
            }
        }
        if let Some(stall) = stall {
            return access::stall_and_restrict(self, draft, state, owner, &served, stall);
        }
        let steps = draft.steps.len();
        queues::ensure_exists(self, draft, state, owner, client);
        access::compare(self, draft, state, owner, client)?;
        let is_quiet = draft.steps.len() == steps;
        queues::retire(self, draft, state, owner, client, is_quiet).await?;
        // A failure would hold up the other changes.
        if draft.steps.len() == steps {
            holding::replace_delivery_limited(self, draft, state, owner, client).await?;
        }
        Ok(())
    }
}

impl Driver for RabbitMq {
    type Action = Write<Action>;

    async fn compare(&self, draft: &mut Draft<'_>) -> Result<(), BrokerError> {
        self.check_connection().await?;
        let state = State::read(self, draft).await?;
        exchanges::compare(self, draft, &state);
        for (owner, client) in draft.clients() {
            if let Err(failure) = self.compare_client(draft, &state, &owner, client).await {
                draft.fail(&owner, failure);
            }
        }
        Ok(())
    }

    async fn lags(&self, consumers: &[&Consumer]) -> Vec<Option<i64>> {
        #[derive(serde::Deserialize)]
        struct Totals {
            name: String,
            messages: Option<i64>,
        }
        let query = format!("{TOTALS}&columns=name,messages");
        let queues = self.list::<Totals>(format!("{}?{query}", self.path("queues", &[]))).await;
        let queues = queues.unwrap_or_default().into_iter();
        let totals: BTreeMap<_, _> = queues.map(|queue| (queue.name, queue.messages)).collect();
        let held = |consumer: &Consumer| totals.get(&consumer.holding_queue()).copied().flatten();
        let lag = |consumer: &Consumer| {
            Some((*totals.get(&consumer.group)?)? + held(consumer).unwrap_or(0))
        };
        consumers.iter().map(|consumer| lag(consumer)).collect()
    }

    async fn apply(&self, writes: Vec<Write<Action>>) -> Vec<Result<(), Failure>> {
        let execute = |action| async {
            match action {
                Action::Call(call) => self.call(call).await.map(drop),
                Action::ReturnHeld(queue) => Ok(return_held(&self.settings, &queue).await?),
            }
        };
        apply_in_order(writes, execute).await
    }
}
