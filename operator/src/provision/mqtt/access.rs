//! Compares Subscriptions with the clients and roles of Mosquitto's dynamic security plugin.
//!
//! Each user has a role of the same name. Mosquitto disconnects a user whenever its role changes.

use std::collections::BTreeSet;

use serde_json::json;
use weir_crds::{
    config::{desired, sidecar::Destination},
    resources::Qos,
};
use weir_dataplane::broker::mqtt::{group_state_filter, holding_filter, share};

use super::{
    Action, Draft, RetainedState, placeholders,
    security::{Acl, SEND, Security},
};
use crate::provision::{Owner, Verb, inventory::USER};

/// The minimum ACLs that the client's sidecars need. Everything else is denied, whatever the
/// broker's defaults.
fn wanted_acls(client: &desired::Client) -> BTreeSet<Acl> {
    const RECEIVE: &str = "publishClientReceive";
    const SUBSCRIBE: &str = "subscribeLiteral";
    let mut allowed: Vec<_> =
        client.produce.iter().flat_map(Destination::publish_filters).map(|to| (SEND, to)).collect();
    for consumer in &client.consume {
        let filters = consumer.settings.mqtt.filters(&consumer.source.name);
        allowed.extend(share(&consumer.group, &filters).into_iter().map(|f| (SUBSCRIBE, f)));
        // The whole Topic, so that messages queued under an earlier filter can still be read.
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

/// Grants the client's ACLs, and returns whether that disconnects a user.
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
            // Sent as one message, which Mosquitto processes completely before it delivers another.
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
    retained: &RetainedState,
    owner: &Owner,
    client: &desired::Client,
) {
    for (name, groups) in &security.descriptions {
        let is_own = |group| client.queues().any(|consumer| consumer.group == group);
        if security.is_placeholder(name)
            && groups.split(' ').any(is_own)
            && placeholders::groups_needing(retained, name).is_empty()
        {
            let summary = format!("delete the placeholder of the former user {name}");
            draft.write(owner, Verb::Delete, summary, Action::ReviewPlaceholder(name.clone()));
        }
    }
}
