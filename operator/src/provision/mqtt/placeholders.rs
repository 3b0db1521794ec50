//! Placeholder users, which cannot log in and exist only to keep a holding place readable.
//!
//! Mosquitto withholds a retained message once its writer may no longer publish it. So a user that is
//! deleted while a holding place has its copies is replaced by a placeholder of the same name. That
//! stays until a sidecar has written the copies again under its own user, or they are deleted.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use weir_crds::config::sidecar::{ConnectOptions, Login, MqttConnection};
use weir_dataplane::{
    broker::mqtt::{
        GroupState, HoldingIndex, MqttClient, STATE_ROOT, SessionOptions, holding_deletion,
    },
    runtime::net::NetError,
};

use super::{
    CLIENT_NAME, KnownGroups, RetainedState, StateReader, control,
    security::{self, PLACEHOLDER_ROLE, SEND},
};
use crate::provision::sequential::CallError;

/// The groups whose holding places have copies that the user `name` wrote.
pub(super) fn groups_needing<'a>(retained: &'a RetainedState, name: &str) -> Vec<&'a str> {
    let is_needed = |membership: &GroupState| {
        membership.holdings.values().any(|index| index.user.as_deref() == Some(name))
    };
    retained
        .memberships
        .iter()
        .filter(|(_, membership)| is_needed(membership))
        .map(|(group, _)| &**group)
        .collect()
}

/// Deletes a user. Whether it has left copies is known only after it is disconnected.
pub(super) async fn delete_user(settings: &MqttConnection, name: &str) -> Result<(), CallError> {
    let disable = json!({"command": "disableClient", "username": name});
    with_role(&settings.entrance, [deletion(name), creation(name), disable]).await?;
    review(settings, name).await
}

/// If `name` is a placeholder, deletes it or else lists in its description the groups that need it.
pub(super) async fn review(settings: &MqttConnection, name: &str) -> Result<(), CallError> {
    let admin = &settings.entrance;
    if !security::read(admin).await?.is_placeholder(name) {
        return Ok(());
    }
    let retained = StateReader::open(settings).await?.read(&KnownGroups::default()).await?;
    let groups = groups_needing(&retained, name).join(" ");
    let describe = json!({"command": "modifyClient", "username": name, "textdescription": groups});
    let command = if groups.is_empty() { deletion(name) } else { describe };
    control::run(admin, vec![command]).await.map(drop)
}

/// Deletes a session's holding place, and its writer if that is a placeholder. Mosquitto's admin
/// may not publish, so a temporary user is created there.
pub(super) async fn delete_holding(
    settings: &MqttConnection,
    group: &str,
    session: u8,
    index: &HoldingIndex,
) -> Result<(), CallError> {
    let admin = &settings.entrance;
    let publish_as = async |options: &ConnectOptions| {
        let link =
            MqttClient::open(options, SessionOptions::clean_session(CLIENT_NAME), drop).await?;
        link.publish_all(holding_deletion(group, session, index)).await?;
        link.close().await;
        Ok(())
    };
    match publish_as(admin).await {
        Err(NetError::Refused(_)) => {}
        other => return Ok(other?),
    }
    let mut secret = [0; 24];
    getrandom::fill(&mut secret).map_err(|error| CallError::Refused(error.to_string()))?;
    let login = Login {
        username: format!("{CLIENT_NAME}:{group}"),
        password: BASE64_STANDARD.encode(secret).into(),
    };
    let mut create = creation(&login.username);
    create["password"] = json!(login.password);
    // An earlier attempt may have left it.
    review(settings, &login.username).await?;
    with_role(admin, [create]).await?;
    let removal = deletion(&login.username);
    let published = publish_as(&ConnectOptions { login: Some(login), ..admin.clone() }).await;
    control::run(admin, vec![removal]).await?;
    published?;
    match &index.user {
        Some(writer) => review(settings, writer).await,
        None => Ok(()),
    }
}

/// Runs `commands` once [`PLACEHOLDER_ROLE`] exists.
async fn with_role<const N: usize>(
    admin: &ConnectOptions,
    commands: [Value; N],
) -> Result<(), CallError> {
    let acl = json!({"acltype": SEND, "topic": format!("{STATE_ROOT}/#"), "allow": true});
    let create = json!({"command": "createRole", "rolename": PLACEHOLDER_ROLE, "acls": [acl]});
    if let Err(refusal) = control::run(admin, vec![create]).await
        && !security::read(admin).await?.has_role(PLACEHOLDER_ROLE)
    {
        return Err(refusal);
    }
    control::run(admin, commands.into()).await.map(drop)
}

fn creation(name: &str) -> Value {
    json!({"command": "createClient", "username": name, "roles": [{"rolename": PLACEHOLDER_ROLE}]})
}

pub(super) fn deletion(name: &str) -> Value {
    json!({"command": "deleteClient", "username": name})
}
