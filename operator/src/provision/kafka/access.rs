//! Compares Subscriptions with Kafka's SCRAM users and ACLs.

use std::collections::{BTreeMap, BTreeSet};

use weir_crds::{config::desired, resources::Owned};

use super::{
    Action, Kafka, READ_TIMEOUT,
    admin::{Acl, Layout, Mechanism, Right},
    open_access::refuse_lockouts,
};
use crate::provision::{
    Draft, Owner, Verb,
    inventory::{ACL, USER, fingerprint},
};

pub(super) async fn compare(
    kafka: &Kafka,
    draft: &mut Draft<'_, Action>,
    layouts: &BTreeMap<String, Layout>,
) {
    let mut clients = draft.clients();
    // Where access is unmanaged, Weir may lack the right to list users and ACLs.
    clients.retain(|(owner, client)| {
        !client.logins.is_empty()
            || draft.recorded(owner, USER).chain(draft.recorded(owner, ACL)).next().is_some()
    });
    if clients.is_empty() {
        return;
    }
    // Both need the same right, and a refusal to list users leaks memory. So ACLs come first.
    let read = kafka.session(READ_TIMEOUT, |session| Ok((session.acls()?, session.users()?))).await;
    if let Ok((acls, _)) = &read {
        refuse_lockouts(kafka, draft, &clients, (acls, layouts)).await;
    }
    for (owner, client) in clients {
        match &read {
            Ok((listing, users)) => {
                let acls = &listing.grants;
                refuse_takeover(draft, &owner, client, users, acls);
                compare_users(draft, &owner, client, users, kafka.mechanism);
                compare_acls(draft, &owner, client, acls);
            }
            Err(rejection) => draft.fail(&owner, rejection.retry("read Kafka's users and ACLs")),
        }
    }
}

/// Setting a password would grant all existing ACLs of that name, so a user that has only ACLs
/// counts as existing.
fn refuse_takeover(
    draft: &mut Draft<'_, Action>,
    owner: &Owner,
    client: &desired::Client,
    users: &BTreeMap<String, BTreeSet<Mechanism>>,
    acls: &BTreeSet<Acl>,
) {
    for login in &client.logins {
        let user = &login.username;
        if let Err(failure) = draft.check_adoption(owner, USER, user)
            && (users.contains_key(user) || acls.iter().any(|acl| acl.user == *user))
        {
            draft.fail(owner, failure);
        }
    }
}

fn compare_users(
    draft: &mut Draft<'_, Action>,
    owner: &Owner,
    client: &desired::Client,
    users: &BTreeMap<String, BTreeSet<Mechanism>>,
    mechanism: Mechanism,
) {
    for login in &client.logins {
        let user = &login.username;
        let exists = users.get(user).is_some_and(|mechanisms| mechanisms.contains(&mechanism));
        let recorded = draft.recorded(owner, USER).find(|entry| entry.name == *user);
        let known = recorded.map_or("", |entry| entry.detail.as_str());
        draft.own(owner, USER, user, known);
        let wanted = format!("{} {}", name_of(mechanism), fingerprint(login));
        if exists && known == wanted {
            continue;
        }
        let (verb, summary) = if exists {
            (Verb::Update, format!("set the password of user {user}"))
        } else {
            (Verb::Create, format!("create user {user}"))
        };
        let password = Some(login.password.clone());
        let action = Action::SetPassword { user: user.clone(), mechanism, password };
        let receipt = draft.entry(USER, user, &wanted);
        draft.step(owner, verb, summary, action).receipt = Some(receipt);
    }

    for Owned { name: user, detail, .. } in draft.recorded(owner, USER) {
        if client.logins.iter().any(|login| login.username == *user) {
            continue;
        }
        for &mechanism in users.get(user).into_iter().flatten() {
            draft.own(owner, USER, user, detail);
            let summary = format!("delete user {user} ({})", name_of(mechanism));
            let action = Action::SetPassword { user: user.clone(), mechanism, password: None };
            draft.step(owner, Verb::Delete, summary, action);
        }
    }
}

fn compare_acls(
    draft: &mut Draft<'_, Action>,
    owner: &Owner,
    client: &desired::Client,
    acls: &BTreeSet<Acl>,
) {
    let wanted = wanted_acls(client);
    let recorded = draft.recorded(owner, ACL).filter_map(recorded_acl);
    let stale: Vec<_> =
        recorded.filter(|acl| !wanted.contains(acl) && acls.contains(acl)).collect();
    for acl in stale {
        let detail = detail(&acl);
        draft.own(owner, ACL, &acl.user, &detail);
        let summary = format!("revoke {detail} from user {}", acl.user);
        draft.step(owner, Verb::Delete, summary, Action::Revoke(acl));
    }
    for acl in wanted {
        let detail = detail(&acl);
        draft.own(owner, ACL, &acl.user, &detail);
        if !acls.contains(&acl) {
            let summary = format!("grant {detail} to user {}", acl.user);
            draft.step(owner, Verb::Create, summary, Action::Allow(acl));
        }
    }
}

/// The minimum ACLs that the client's sidecars need. An idempotent producer needs none on the
/// cluster.
fn wanted_acls(client: &desired::Client) -> BTreeSet<Acl> {
    let produce = client.produce.iter().flat_map(|destination| {
        [(Right::WriteTopic, &destination.name), (Right::DescribeTopic, &destination.name)]
    });
    let consume = client.consume.iter().flat_map(|consumer| {
        let topic = &consumer.source.name;
        [
            (Right::ReadTopic, topic),
            (Right::DescribeTopic, topic),
            (Right::ReadGroup, &consumer.group),
        ]
    });
    let for_each_user = |(right, name): (Right, &String)| {
        let name = name.clone();
        client.logins.iter().map(move |l| Acl {
            user: l.username.clone(),
            right,
            name: name.clone(),
        })
    };
    let is_named =
        |name: &String| client.group_prefixes.iter().any(|start| name.starts_with(start));
    let consume = consume.filter(|(right, name)| *right != Right::ReadGroup || !is_named(name));
    let named = client.group_prefixes.iter().map(|prefix| (Right::ReadGroups, prefix));
    produce.chain(consume).chain(named).flat_map(for_each_user).collect()
}

fn detail(acl: &Acl) -> String {
    format!("{} {}", phrase(acl.right), acl.name)
}

fn recorded_acl(entry: &Owned) -> Option<Acl> {
    let (start, name) = entry.detail.rsplit_once(' ')?;
    let right = Right::ALL.into_iter().find(|right| phrase(*right) == start)?;
    Some(Acl { user: entry.name.clone(), right, name: name.to_owned() })
}

// The output of these two functions is stored in inventories, so it can never change.

fn phrase(right: Right) -> &'static str {
    match right {
        Right::WriteTopic => "Write on topic",
        Right::ReadTopic => "Read on topic",
        Right::DescribeTopic => "Describe on topic",
        Right::ReadGroup => "Read on group",
        Right::ReadGroups => "Read on groups starting with",
    }
}

fn name_of(mechanism: Mechanism) -> &'static str {
    match mechanism {
        Mechanism::Sha256 => "SCRAM-SHA-256",
        Mechanism::Sha512 => "SCRAM-SHA-512",
    }
}

#[cfg(test)]
mod tests {
    use weir_crds::{
        Id,
        config::sidecar::{Connection, Login},
    };

    use super::*;
    use crate::provision::{Goal, Inventory};

    const NAME: &str = "guest_app_1";

    fn is_refused(
        recorded: &Inventory,
        users: &BTreeMap<String, BTreeSet<Mechanism>>,
        acls: &BTreeSet<Acl>,
    ) -> bool {
        let id = Id::new("guest", "app");
        let client = desired::Client {
            logins: vec![Login { username: NAME.into(), password: String::from("new").into() }],
            guarded_prefix: Some("guest_app_".into()),
            ..desired::Client::default()
        };
        let broker = desired::Broker {
            id: Id::new("infra", "main"),
            admin: Connection::Embedded,
            topics: BTreeMap::new(),
            clients: BTreeMap::from([(id.clone(), client.clone())]),
            faulty: BTreeSet::new(),
        };
        let paused = BTreeSet::new();
        let mut draft = Draft::new(Goal { desired: &broker, recorded, paused: &paused });
        refuse_takeover(&mut draft, &Owner::subscription(&id), &client, users, acls);
        !draft.failures.is_empty()
    }

    #[test]
    fn a_guest_gets_no_user_that_weir_did_not_make() {
        let users = BTreeMap::from([(NAME.to_owned(), BTreeSet::from([Mechanism::Sha256]))]);
        let acls = BTreeSet::from([Acl {
            user: NAME.into(),
            right: Right::ReadTopic,
            name: "pay".into(),
        }]);
        assert!(!is_refused(&Inventory::new(), &BTreeMap::new(), &BTreeSet::new()));
        assert!(is_refused(&Inventory::new(), &users, &BTreeSet::new()));
        assert!(is_refused(&Inventory::new(), &BTreeMap::new(), &acls));

        let made = Owned {
            broker: "infra/main".into(),
            kind: USER.into(),
            name: NAME.into(),
            detail: String::new(),
        };
        let owner = Owner::subscription(&Id::new("guest", "app"));
        assert!(!is_refused(&Inventory::from([(owner, BTreeSet::from([made]))]), &users, &acls));
    }
}
