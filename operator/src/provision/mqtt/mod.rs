//! Provisions an MQTT 5 broker: the sessions of `consume` entries and, on Mosquitto's dynamic
//! security plugin, users and roles. A topic needs nothing made.

mod access;
mod control;
mod placeholders;
mod sessions;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use parking_lot::Mutex;
use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use serde_json::{Value, json};
use weir_crds::config::sidecar::{Consumer, Entrance, Login, MqttConnection};
use weir_dataplane::{
    broker::mqtt::{ConnectOptions, GroupState, HoldingIndex, MqttClient, STATE_ROOT, prepare},
    runtime::net::NetError,
};

use self::sessions::Fate;
use super::{
    BrokerError, Driver, Failure,
    inventory::TOPIC,
    sequential::{Setback, Write, in_turn},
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
    /// Opens a consumer's sessions as the user that its sidecars are.
    Open(Box<Consumer>, Option<Login>),
    /// Takes over a group's sessions, each with its filters.
    Retire {
        group: String,
        sessions: Vec<(u8, Vec<String>)>,
        fate: Fate,
        /// The holding places to delete.
        holdings: BTreeMap<u8, HoldingIndex>,
    },
    /// Deletes a user and the role of the same name, as far as they exist.
    DeleteUser { name: String, has_user: bool, has_role: bool },
    /// Deletes a placeholder, unless it is still needed.
    ReviewPlaceholder(String),
    /// Stands for a write that must not be made.
    Refuse(NetError),
}

/// What the broker's retained messages say.
#[derive(Default)]
struct Survey {
    rosters: BTreeMap<String, GroupState>,
    /// When it started, in seconds since 1970, if it says. It is late by up to one `sys_interval`.
    started: Option<u64>,
}

impl Survey {
    /// Unless it `is_needed`, this only logs in.
    async fn take(entrance: &Entrance, is_needed: bool) -> Result<Self, BrokerError> {
        let survey = Arc::<Mutex<Self>>::default();
        let heard = Arc::clone(&survey);
        let receive = move |message| heard.lock().hear(&message);
        let link =
            MqttClient::open(entrance, ConnectOptions::clean_session(CLIENT_NAME), receive).await?;
        if is_needed {
            // The copies in holding places are a level deeper.
            link.subscribe(&[format!("{STATE_ROOT}/+/+/+")], QoS::AtMostOnce).await?;
            // Other brokers have no such topic, and may refuse it.
            let _ = link.subscribe(&[UPTIME.to_owned()], QoS::AtMostOnce).await;
            link.round_trip().await?;
        }
        link.close().await;
        Ok(std::mem::take(&mut survey.lock()))
    }

    fn hear(&mut self, message: &Publish) {
        if let Some(group) = GroupState::group_of(message) {
            self.rosters.entry(group.to_owned()).or_default().apply(message, None);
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

    async fn carry_out(&self, action: Action) -> Result<(), Setback> {
        match action {
            Action::Control(commands) => control::run(&self.0.entrance, commands).await.map(drop),
            Action::Open(consumer, login) => {
                let mut settings = self.0.clone();
                settings.entrance.login = login;
                Ok(prepare(&settings, &consumer, CLIENT_NAME).await?)
            }
            Action::Retire { group, sessions, fate, holdings } => {
                for (number, filters) in sessions {
                    sessions::take_over(&self.0, &group, number, &filters, fate).await?;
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
        let (clients, doomed) = (draft.clients(), draft.doomed_topics());
        let survey =
            Survey::take(&self.0.entrance, !clients.is_empty() || !doomed.is_empty()).await?;
        for (owner, topic) in draft.topics() {
            draft.own(&owner, TOPIC, &topic.name, "");
        }
        for (owner, topic) in doomed {
            sessions::delete_topic(draft, &survey, &owner, topic);
        }
        let has_users = clients.iter().any(|(owner, client)| draft.has_users(owner, client));
        let security = if has_users { Some(access::read(&self.0.entrance).await) } else { None };
        for (owner, client) in clients {
            let security = security.as_ref().filter(|_| draft.has_users(&owner, client));
            let security = match security.map(Result::as_ref).transpose() {
                Ok(security) => security,
                Err(setback) => {
                    draft.fail(&owner, setback.clone().into());
                    continue;
                }
            };
            // A session gets messages only while its user may, so it changes hands before that ends.
            sessions::park(draft, &survey, &owner);
            let disconnects = security.is_some_and(|it| access::grant(draft, it, &owner, client));
            sessions::open(draft, &survey, &owner, client, disconnects);
            if let Some(security) = security {
                access::revoke(draft, security, &owner, client);
                access::remove_placeholders(draft, security, &survey, &owner, client);
            }
            sessions::close(draft, &survey, &owner, client);
        }
        Ok(())
    }

    async fn apply(&self, writes: Vec<Write<Action>>) -> Vec<Result<(), Failure>> {
        in_turn(writes, |action| self.carry_out(action)).await
    }
}
