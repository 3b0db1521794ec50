//! Provisions an MQTT 5 broker: the sessions of `consume` entries and, on Mosquitto's dynamic
//! security plugin, users and roles. Nothing has to be created for a topic.

mod access;
mod control;
mod placeholders;
mod security;
mod sessions;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use serde_json::{Value, json};
use weir_crds::config::sidecar::{ConnectOptions, Consumer, Login, MqttConnection};
use weir_dataplane::{
    broker::mqtt::{GroupState, HoldingIndex, MqttClient, STATE_ROOT, SessionOptions, prepare},
    runtime::net::NetError,
};

use self::sessions::SessionAction;
use super::{
    BrokerError, Driver, Failure,
    inventory::TOPIC,
    sequential::{CallError, Write, apply_in_order},
};

const CLIENT_NAME: &str = "weir-provisioner";
/// Mosquitto's count of the seconds since it started.
const UPTIME: &str = "$SYS/broker/uptime";

type Draft<'a> = super::Draft<'a, Write<Action>>;

/// The driver for one broker. It connects for each plan, since retained messages come only then.
pub(super) struct Mqtt(MqttConnection);

/// One write to the broker.
pub(super) enum Action {
    /// Commands of the security plugin.
    Control(Vec<Value>),
    /// Opens a consumer's sessions as its sidecars' user.
    Open(Box<Consumer>, Option<Login>),
    /// Takes over a group's sessions, each with its filters.
    Retire {
        group: String,
        sessions: Vec<(u8, Vec<String>)>,
        session_action: SessionAction,
        /// The holding places to delete.
        holdings: BTreeMap<u8, HoldingIndex>,
    },
    /// Deletes a user and the role of the same name, as far as they exist.
    DeleteUser { name: String, has_user: bool, has_role: bool },
    /// Deletes a placeholder, unless it is still needed.
    ReviewPlaceholder(String),
    /// A write that must not run. It fails with this error.
    Refuse(NetError),
}

/// The state that the broker's retained messages hold.
#[derive(Default)]
struct RetainedState {
    memberships: BTreeMap<String, GroupState>,
    /// When the broker started, in seconds since 1970, if it reports that. It is late by up to one
    /// `sys_interval`.
    started: Option<u64>,
}

impl RetainedState {
    /// Unless it `is_needed`, this only logs in.
    async fn read(options: &ConnectOptions, is_needed: bool) -> Result<Self, BrokerError> {
        let retained = Arc::<Mutex<Self>>::default();
        let shared = Arc::clone(&retained);
        let receive = move |message| shared.lock().on_message(&message);
        let link =
            MqttClient::open(options, SessionOptions::clean_session(CLIENT_NAME), receive).await?;
        if is_needed {
            // The copies in holding places are a level deeper.
            link.subscribe(&[format!("{STATE_ROOT}/+/+/+")], QoS::AtMostOnce).await?;
            // Other brokers have no such topic, and may refuse it.
            let _ = link.subscribe(&[UPTIME.to_owned()], QoS::AtMostOnce).await;
            link.round_trip().await?;
        }
        link.close().await;
        Ok(std::mem::take(&mut retained.lock()))
    }

    fn on_message(&mut self, message: &Publish) {
        if let Some(group) = GroupState::group_of(message) {
            self.memberships.entry(group.to_owned()).or_default().apply(message, None);
        } else if message.topic == UPTIME {
            let text = String::from_utf8_lossy(&message.payload);
            let uptime = text.split(' ').next().and_then(|seconds| seconds.parse().ok());
            let now = UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_secs();
            self.started = uptime.and_then(|uptime| now.checked_sub(uptime));
        }
    }
}

impl Mqtt {
    pub(super) fn new(settings: &MqttConnection) -> Self {
        Self(settings.clone())
    }

    async fn execute(&self, action: Action) -> Result<(), CallError> {
        match action {
            Action::Control(commands) => control::run(&self.0.entrance, commands).await.map(drop),
            Action::Open(consumer, login) => {
                let mut settings = self.0.clone();
                settings.entrance.login = login;
                Ok(prepare(&settings, &consumer, CLIENT_NAME).await?)
            }
            Action::Retire { group, sessions, session_action, holdings } => {
                for (number, filters) in sessions {
                    sessions::take_over(&self.0, &group, number, &filters, session_action).await?;
                }
                for (number, index) in holdings {
                    placeholders::delete_holding(&self.0.entrance, &group, number, &index).await?;
                }
                Ok(())
            }
            Action::DeleteUser { name, has_user, has_role } => {
                if has_user {
                    placeholders::delete_user(&self.0.entrance, &name).await?;
                }
                if has_role {
                    let command = json!({"command": "deleteRole", "rolename": name});
                    control::run(&self.0.entrance, vec![command]).await?;
                }
                Ok(())
            }
            Action::ReviewPlaceholder(name) => placeholders::review(&self.0.entrance, &name).await,
            Action::Refuse(cause) => Err(cause.into()),
        }
    }
}

impl Driver for Mqtt {
    type Action = Write<Action>;

    async fn compare(&self, draft: &mut Draft<'_>) -> Result<(), BrokerError> {
        let (clients, to_delete) = (draft.clients(), draft.topics_to_delete());
        let retained =
            RetainedState::read(&self.0.entrance, !clients.is_empty() || !to_delete.is_empty())
                .await?;
        for (owner, topic) in draft.topics() {
            draft.own(&owner, TOPIC, &topic.name, "");
        }
        for (owner, topic) in to_delete {
            sessions::delete_topic(draft, &retained, &owner, topic);
        }
        let has_users = clients.iter().any(|(owner, client)| draft.has_users(owner, client));
        let security = if has_users { Some(security::read(&self.0.entrance).await) } else { None };
        for (owner, client) in clients {
            let security = security.as_ref().filter(|_| draft.has_users(&owner, client));
            let security = match security.map(Result::as_ref).transpose() {
                Ok(security) => security,
                Err(error) => {
                    draft.fail(&owner, error.clone().into());
                    continue;
                }
            };
            // A session receives messages only while its user has access, so it is taken over
            // before that access is revoked.
            sessions::park(draft, &retained, &owner);
            let disconnects = security.is_some_and(|it| access::grant(draft, it, &owner, client));
            sessions::open(draft, &retained, &owner, client, disconnects);
            if let Some(security) = security {
                access::revoke(draft, security, &owner, client);
                access::remove_placeholders(draft, security, &retained, &owner, client);
            }
            sessions::close(draft, &retained, &owner, client);
        }
        Ok(())
    }

    async fn apply(&self, writes: Vec<Write<Action>>) -> Vec<Result<(), Failure>> {
        apply_in_order(writes, |action| self.execute(action)).await
    }
}
