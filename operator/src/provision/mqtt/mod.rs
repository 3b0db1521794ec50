//! Provisions an MQTT 5 broker: the sessions of `consume` entries and, on Mosquitto's dynamic
//! security plugin, users and roles. Nothing has to be created for a topic.

mod access;
mod control;
mod features;
mod placeholders;
mod retained;
mod security;
mod sessions;

use std::collections::BTreeMap;

use serde_json::{Value, json};
use weir_crds::config::sidecar::{Consumer, Login, MqttConnection};
use weir_dataplane::{
    broker::mqtt::{HoldingIndex, prepare},
    runtime::net::NetError,
};

use self::{
    retained::{KnownGroups, RetainedState, StateReader},
    sessions::SessionAction,
};
use super::{
    BrokerError, Driver, Failure,
    inventory::{QUEUE, TOPIC},
    sequential::{CallError, Write, apply_in_order},
};

const CLIENT_NAME: &str = "weir-provisioner";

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
                    placeholders::delete_holding(&self.0, &group, number, &index).await?;
                }
                Ok(())
            }
            Action::DeleteUser { name, has_user, has_role } => {
                if has_user {
                    placeholders::delete_user(&self.0, &name).await?;
                }
                if has_role {
                    let command = json!({"command": "deleteRole", "rolename": name});
                    control::run(&self.0.entrance, vec![command]).await?;
                }
                Ok(())
            }
            Action::ReviewPlaceholder(name) => placeholders::review(&self.0, &name).await,
            Action::Refuse(cause) => Err(cause.into()),
        }
    }
}

fn known_groups<'a>(draft: &Draft<'a>) -> KnownGroups<'a> {
    let (mut groups, deletes) = (KnownGroups::default(), !draft.topics_to_delete().is_empty());
    for (owner, client) in draft.clients() {
        groups.wanted.extend(client.queues().map(|consumer| consumer.group.as_str()));
        groups.retiring.extend(draft.abandoned_queues(&owner));
        groups
            .retiring
            .extend(draft.recorded(&owner, QUEUE).filter(|_| deletes).map(|it| it.name.as_str()));
    }
    groups
}

impl Driver for Mqtt {
    type Action = Write<Action>;

    async fn compare(&self, draft: &mut Draft<'_>) -> Result<(), BrokerError> {
        let (clients, to_delete) = (draft.clients(), draft.topics_to_delete());
        let reader = StateReader::open(&self.0).await?;
        let declared = reader.features();
        let is_needed = !clients.is_empty() || !to_delete.is_empty();
        let retained = if is_needed && features::keeps_state(&declared) {
            reader.read(&known_groups(draft)).await?
        } else {
            reader.close().await
        };
        let has_sessions = clients.iter().any(|(_, client)| client.queues().next().is_some());
        let is_checked = has_sessions && !self.0.is_mosquitto;
        let short_expiry = if is_checked { features::check_expiry(&self.0).await? } else { None };
        for (owner, topic) in draft.topics() {
            draft.own(&owner, TOPIC, &topic.name, "");
        }
        for (owner, topic) in to_delete {
            sessions::delete_topic(draft, &retained, &owner, topic);
        }
        let has_users = clients.iter().any(|(owner, client)| draft.has_users(owner, client));
        let security = if has_users { Some(security::read(&self.0.entrance).await) } else { None };
        for (owner, client) in clients {
            if let Err(stall) = features::check(&declared, client) {
                draft.fail(&owner, stall);
                continue;
            }
            if let Some(warning) =
                short_expiry.as_ref().filter(|_| client.queues().next().is_some())
            {
                draft.warn(&owner, warning.clone());
            }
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
