//! Users that cannot log in, and only keep a holding place readable.
//!
//! Mosquitto withholds a retained message once its writer may no longer publish it. So a user that is
//! deleted while a holding place has its copies is replaced by a placeholder of the same name. That
//! stays until a sidecar has written the copies again under its own user, or they are deleted.

use base64::{Engine, prelude::BASE64_STANDARD};
use rumqttc::v5::mqttbytes::v5::Publish;
use serde_json::{Value, json};
use weir_crds::config::sidecar::{Entrance, Login};
use weir_dataplane::{
    broker::mqtt::{Hello, Link, ROSTER_ROOT},
    runtime::net::NetError,
};

use super::{
    CLIENT_NAME, Survey,
    access::{self, SEND, Security},
    control,
};
use crate::provision::sequential::Setback;

/// The role of every placeholder. It is stored, so it never changes.
pub(super) const ROLE: &str = "weir:placeholder";

/// The placeholders that no holding place needs.
pub(super) fn unneeded<'a>(security: &'a Security, survey: &Survey) -> Vec<&'a str> {
    let indexes = survey.rosters.values().flat_map(|roster| roster.holdings.values());
    let writers: Vec<_> = indexes.filter_map(|index| index.user.as_deref()).collect();
    security.placeholders().filter(|name| !writers.contains(name)).collect()
}

pub(super) async fn remove_unneeded(admin: &Entrance) -> Result<(), Setback> {
    let (security, survey) = (access::read(admin).await?, Survey::take(admin, true).await?);
    let commands: Vec<_> = unneeded(&security, &survey).into_iter().map(deletion).collect();
    if !commands.is_empty() {
        control::run(admin, commands).await?;
    }
    Ok(())
}

/// Deletes a user. Only once it is disconnected can it be known whether it has left copies.
pub(super) async fn delete_user(admin: &Entrance, name: &str) -> Result<(), Setback> {
    let disable = json!({"command": "disableClient", "username": name});
    with_role(admin, [deletion(name), creation(name), disable]).await?;
    remove_unneeded(admin).await
}

/// Publishes `messages` to Weir's own topics. Mosquitto's admin may not, so a user is made for it.
pub(super) async fn publish<M: Iterator<Item = Publish>>(
    admin: &Entrance,
    messages: impl Fn() -> M,
) -> Result<(), Setback> {
    let publish_as = async |entrance: &Entrance| {
        let link = Link::open(entrance, Hello::passing(CLIENT_NAME), drop).await?;
        link.publish_all(messages()).await?;
        link.close().await;
        Ok(())
    };
    match publish_as(admin).await {
        Err(NetError::Refused(_)) => {}
        other => return Ok(other?),
    }
    let mut secret = [0; 24];
    getrandom::fill(&mut secret).map_err(|error| Setback::Refused(error.to_string()))?;
    let login = Login {
        username: format!("{CLIENT_NAME}:{:x}", fastrand::u64(..)),
        password: BASE64_STANDARD.encode(secret).into(),
    };
    let mut create = creation(&login.username);
    create["password"] = json!(login.password);
    with_role(admin, [create]).await?;
    let published = publish_as(&Entrance { login: Some(login), ..admin.clone() }).await;
    remove_unneeded(admin).await?;
    Ok(published?)
}

/// Runs `commands` once [`ROLE`] exists.
async fn with_role<const N: usize>(admin: &Entrance, commands: [Value; N]) -> Result<(), Setback> {
    if !access::read(admin).await?.has_role(ROLE) {
        let acl = json!({"acltype": SEND, "topic": format!("{ROSTER_ROOT}/#"), "allow": true});
        let create = json!({"command": "createRole", "rolename": ROLE, "acls": [acl]});
        control::run(admin, vec![create]).await?;
    }
    control::run(admin, commands.into()).await.map(drop)
}

fn creation(name: &str) -> Value {
    json!({"command": "createClient", "username": name, "roles": [{"rolename": ROLE}]})
}

pub(super) fn deletion(name: &str) -> Value {
    json!({"command": "deleteClient", "username": name})
}
