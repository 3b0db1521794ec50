//! Compares Subscriptions with the clients and roles of Mosquitto's dynamic security plugin.
//!
//! Each user has a role of the same name. Mosquitto disconnects a user whenever its role changes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use weir_crds::{
    config::{desired, sidecar::Entrance},
    resources::Qos,
};
use weir_dataplane::broker::mqtt::{group_state_filter, holding_filter, share};

use super::{Action, Draft, Survey, control, placeholders};
use crate::provision::{Owner, Verb, inventory::USER, sequential::Setback};

pub(super) const SEND: &str = "publishClientSend";

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Acl {
    acltype: String,
    topic: String,
    allow: bool,
    #[serde(default)]
    priority: i32,
}

pub(super) struct Security {
    /// The roles of each user.
    users: BTreeMap<String, BTreeSet<String>>,
    roles: BTreeMap<String, BTreeSet<Acl>>,
    /// Of the users that have one.
    descriptions: BTreeMap<String, String>,
}

impl Security {
    pub(super) fn has_role(&self, name: &str) -> bool {
        self.roles.contains_key(name)
    }

    pub(super) fn is_placeholder(&self, user: &str) -> bool {
        self.users.get(user).is_some_and(|roles| roles.contains(placeholders::ROLE))
    }

    /// The roles of a user that exists, and is no placeholder.
    fn roles_of(&self, user: &str) -> Option<&BTreeSet<String>> {
        self.users.get(user).filter(|_| !self.is_placeholder(user))
    }
}

pub(super) async fn read(entrance: &Entrance) -> Result<Security, Setback> {
    let list = |command| json!({"command": command, "verbose": true});
    let answers = control::run(entrance, vec![list("listClients"), list("listRoles")]).await?;
    let items = |name| answers.iter().filter_map(move |data| data[name].as_array()).flatten();
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let users = items("clients").map(|user| {
        let roles = user["roles"].as_array().into_iter().flatten();
        (text(&user["username"]), roles.map(|role| text(&role["rolename"])).collect())
    });
    let roles = items("roles").map(|role| {
        (text(&role["rolename"]), BTreeSet::deserialize(&role["acls"]).unwrap_or_default())
    });
    let descriptions = items("clients")
        .filter_map(|user| Some((text(&user["username"]), text(user.get("textdescription")?))));
    Ok(Security {
        users: users.collect(),
        roles: roles.collect(),
        descriptions: descriptions.collect(),
    })
}

/// The least that the client's sidecars need, with all else denied whatever the broker's defaults.
fn wanted_acls(client: &desired::Client) -> BTreeSet<Acl> {
    const RECEIVE: &str = "publishClientReceive";
    const SUBSCRIBE: &str = "subscribeLiteral";
    let mut allowed: Vec<_> = client.produce.iter().map(|to| (SEND, to.name.clone())).collect();
    for consumer in &client.consume {
        let filters = consumer.settings.mqtt.filters(&consumer.source.name);
        allowed.extend(share(&consumer.group, &filters).into_iter().map(|f| (SUBSCRIBE, f)));
        // The whole Topic, so that what an earlier filter has brought can still be read.
        allowed.push((RECEIVE, format!("{}/#", consumer.source.name)));
        if consumer.qos != Qos::None {
            allowed.extend(
                [SEND, RECEIVE, SUBSCRIBE].map(|to| (to, group_state_filter(&consumer.group))),
            );
            let holding = holding_filter(&consumer.group);
            allowed.extend([SEND, RECEIVE, "subscribePattern"].map(|to| (to, holding.clone())));
        }
    }
    let acl = |acltype: &str, topic, allow: bool| Acl {
        acltype: acltype.to_owned(),
        topic,
        allow,
        priority: allow.into(),
    };
    let denied = [SEND, RECEIVE, "subscribePattern"].map(|to| acl(to, "#".to_owned(), false));
    allowed.into_iter().map(|(to, topic)| acl(to, topic, true)).chain(denied).collect()
}

/// Gives whether that disconnects a user.
pub(super) fn grant(
    draft: &mut Draft<'_>,
    security: &Security,
    owner: &Owner,
    client: &desired::Client,
) -> bool {
    let (wanted, mut disconnects) = (wanted_acls(client), false);
    for login in &client.logins {
        let user = &login.username;
        let roles = security.roles_of(user);
        let command = if roles.is_some() { "setClientPassword" } else { "createClient" };
        let command = json!({"command": command, "username": user, "password": login.password});
        let placeholder = security.is_placeholder(user).then(|| placeholders::deletion(user));
        let commands = placeholder.into_iter().chain([command]).collect();
        draft.put_user(owner, login, roles.is_some(), Action::Control(commands));

        let found = security.roles.get(user);
        if let (Some(_), Err(failure)) = (found, draft.check_adoption(owner, USER, user)) {
            draft.fail(owner, failure);
        }
        let mut commands = Vec::new();
        let verb = if let Some(found) = found {
            // In one message, which Mosquitto works through before it passes another on.
            let edit = |command, acl: &Acl| {
                let mut edit = json!(acl);
                (edit["command"], edit["rolename"]) = (json!(command), json!(user));
                edit
            };
            commands.extend(found.difference(&wanted).map(|acl| edit("removeRoleACL", acl)));
            commands.extend(wanted.difference(found).map(|acl| edit("addRoleACL", acl)));
            Verb::Update
        } else {
            commands.push(json!({"command": "createRole", "rolename": user, "acls": wanted}));
            Verb::Create
        };
        if !roles.is_some_and(|roles| roles.contains(user)) {
            commands.push(json!({"command": "addClientRole", "username": user, "rolename": user}));
        }
        if !commands.is_empty() {
            let summary = format!("let user {user} {}", describe(client));
            draft.write(owner, verb, summary, Action::Control(commands));
            disconnects |= roles.is_some();
        }
    }
    disconnects
}

fn describe(client: &desired::Client) -> String {
    let published: Vec<_> = client.produce.iter().map(|to| &to.name).collect();
    let received: BTreeSet<_> = client.consume.iter().map(|from| &from.source.name).collect();
    format!("publish to {published:?} and subscribe to {:?}", Vec::from_iter(received))
}

pub(super) fn revoke(
    draft: &mut Draft<'_>,
    security: &Security,
    owner: &Owner,
    client: &desired::Client,
) {
    draft.remove_users(owner, client, |name| {
        let (has_user, has_role) = (security.roles_of(name).is_some(), security.has_role(name));
        (has_user || has_role).then(|| Action::DeleteUser {
            name: name.to_owned(),
            has_user,
            has_role,
        })
    });
}

/// Removes the placeholders that the client's groups needed, once they no longer do.
pub(super) fn remove_placeholders(
    draft: &mut Draft<'_>,
    security: &Security,
    survey: &Survey,
    owner: &Owner,
    client: &desired::Client,
) {
    for (name, groups) in &security.descriptions {
        let is_own = |group| client.queues().any(|consumer| consumer.group == group);
        if security.is_placeholder(name)
            && groups.split(' ').any(is_own)
            && placeholders::groups_needing(survey, name).is_empty()
        {
            let summary = format!("delete the placeholder of the former user {name}");
            draft.write(owner, Verb::Delete, summary, Action::ReviewPlaceholder(name.clone()));
        }
    }
}
