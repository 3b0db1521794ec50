//! Reads the users and roles of Mosquitto's dynamic security plugin.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use weir_crds::config::sidecar::ConnectOptions;

use super::control;
use crate::provision::sequential::CallError;

pub(super) const SEND: &str = "publishClientSend";

/// The role of every placeholder. It is stored, so it never changes.
pub(super) const PLACEHOLDER_ROLE: &str = "weir:placeholder";

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Acl {
    pub(super) acltype: String,
    pub(super) topic: String,
    pub(super) allow: bool,
    #[serde(default)]
    pub(super) priority: i32,
}

pub(super) struct Security {
    /// The roles of each user.
    pub(super) users: BTreeMap<String, BTreeSet<String>>,
    pub(super) roles: BTreeMap<String, BTreeSet<Acl>>,
    /// The description of each user that has one.
    pub(super) descriptions: BTreeMap<String, String>,
}

impl Security {
    pub(super) fn has_role(&self, name: &str) -> bool {
        self.roles.contains_key(name)
    }

    pub(super) fn is_placeholder(&self, user: &str) -> bool {
        self.users.get(user).is_some_and(|roles| roles.contains(PLACEHOLDER_ROLE))
    }

    /// The roles of a user that exists and is not a placeholder.
    pub(super) fn roles_of(&self, user: &str) -> Option<&BTreeSet<String>> {
        self.users.get(user).filter(|_| !self.is_placeholder(user))
    }
}

pub(super) async fn read(options: &ConnectOptions) -> Result<Security, CallError> {
    let list = |command| json!({"command": command, "verbose": true});
    let answers = control::run(options, vec![list("listClients"), list("listRoles")]).await?;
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
