//! Compares Subscriptions with client usernames and their ACL profiles.

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::{Value, json};
use weir_crds::{
    Id,
    config::{desired, sidecar::Destination},
    resources::Qos,
};

use super::{
    Draft, Solace,
    semp::{Semp, differences},
};
use crate::provision::{
    Owner, Verb,
    inventory::{PROFILE, USER},
    rest::{Call, escape},
    sequential::CallError,
};

/// At most 32 characters: the start of the Subscription's name, and a hash of the whole.
fn profile_name(subscription: &Id) -> String {
    let start: String = subscription.name.chars().take(10).collect();
    format!("weir_{start}_{}", &blake3::hash(subscription.to_string().as_bytes()).to_hex()[..16])
}

pub(super) async fn grant(
    solace: &Solace,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
) -> Result<(), CallError> {
    if client.logins.is_empty() {
        return Ok(());
    }
    let (semp, profile) = (&solace.semp, profile_name(&owner.id));
    check_client_profile(solace, client).await?;
    compare_profile(semp, draft, owner, client, &profile).await?;
    for login in &client.logins {
        let user = &login.username;
        let path = semp.path(&["clientUsernames", user]);
        let mut wanted = json!({
            "enabled": true, "aclProfileName": profile, "clientProfileName": solace.client_profile,
        });
        let Some(found) = semp.get(&["clientUsernames", user]).await? else {
            (wanted["clientUsername"], wanted["password"]) = (json!(user), json!(login.password));
            let call = Call::with(Method::POST, semp.path(&["clientUsernames"]), wanted);
            draft.put_user(owner, login, false, call);
            continue;
        };
        let call = Call::with(Method::PATCH, path.clone(), json!({"password": login.password}));
        draft.put_user(owner, login, true, call);
        if let Some((summary, body)) = differences(&wanted, &found) {
            let call = Call::with(Method::PATCH, path, body);
            draft.write(owner, Verb::Update, format!("change user {user}: {summary}"), call);
        }
    }
    Ok(())
}

/// Gives the ACL profile of `owner`, if it has one, the rights that `client` needs.
pub(super) async fn restrict(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
) -> Result<(), CallError> {
    match draft.recorded(owner, PROFILE).next() {
        Some(profile) => compare_profile(semp, draft, owner, client, &profile.name).await,
        None => Ok(()),
    }
}

/// Only a global administrator may change a client profile, so Weir merely says what is missing.
async fn check_client_profile(solace: &Solace, client: &desired::Client) -> Result<(), CallError> {
    let name = &solace.client_profile;
    let found = solace.semp.get(&["clientProfiles", name]).await?.unwrap_or_default();
    let needed = ["allowGuaranteedMsgSendEnabled", "allowGuaranteedMsgReceiveEnabled"].into_iter();
    let shares = client.consume.iter().any(|consumer| consumer.qos == Qos::None);
    let mut needed = needed.chain(shares.then_some("allowSharedSubscriptionsEnabled"));
    needed.find(|flag| found[flag] != true).map_or(Ok(()), |flag| {
        Err(CallError::Refused(format!(
            "the client profile {name:?} does not exist or lacks {flag}; turn that on, or name \
             another in the Broker's spec.solace.clientProfile"
        )))
    })
}

async fn compare_profile(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
    profile: &str,
) -> Result<(), CallError> {
    draft.own(owner, PROFILE, profile, "");
    let mut wanted = json!({
        "clientConnectDefaultAction": "allow",
        "publishTopicDefaultAction": "disallow",
        "subscribeTopicDefaultAction": "disallow",
        "subscribeShareNameDefaultAction": "disallow",
    });
    let found = semp.get(&["aclProfiles", profile]).await?;
    if let Some(found) = &found {
        if let Some((summary, body)) = differences(&wanted, found) {
            let call = Call::with(Method::PATCH, semp.path(&["aclProfiles", profile]), body);
            draft.write(
                owner,
                Verb::Update,
                format!("change ACL profile {profile}: {summary}"),
                call,
            );
        }
    } else {
        wanted["aclProfileName"] = json!(profile);
        let call = Call::with(Method::POST, semp.path(&["aclProfiles"]), wanted);
        draft.write(owner, Verb::Create, format!("create ACL profile {profile}"), call);
    }

    // Access to a queue depends on its owner, so only a direct subscriber needs the right to
    // subscribe.
    let direct = || client.consume.iter().filter(|consumer| consumer.qos == Qos::None);
    let published = client.produce.iter().flat_map(Destination::publish_filters);
    let published = published.map(|filter| ("smf", filter.replace('+', "*").replace('#', ">")));
    // Solace checks a message that is sent to a queue against this topic.
    let held = client.queues().map(|from| ("smf", format!("#P2P/QUE/{}", from.holding_queue())));
    let subscribed = direct().flat_map(|from| from.settings.solace.mqtt_filters(&from.source.name));
    let lists: [(_, BTreeSet<_>); 3] = [
        ("publishTopicException", published.chain(held).collect()),
        ("subscribeTopicException", subscribed.map(|filter| ("mqtt", filter)).collect()),
        (
            "subscribeShareNameException",
            direct().map(|from| ("mqtt", from.group.clone())).collect(),
        ),
    ];
    for (field, wanted) in lists {
        let collection = format!("{field}s");
        let names = ["aclProfiles", profile, &collection];
        let listed = if found.is_some() { semp.list(&names).await? } else { Vec::new() };
        compare_exceptions(draft, owner, (profile, &semp.path(&names)), field, &wanted, &listed);
    }
    Ok(())
}

/// Only Weir uses the profile, so any unwanted exception is removed.
fn compare_exceptions(
    draft: &mut Draft<'_>,
    owner: &Owner,
    (profile, path): (&str, &str),
    field: &str,
    wanted: &BTreeSet<(&str, String)>,
    listed: &[Value],
) {
    let syntax_field = format!("{field}Syntax");
    let found: BTreeSet<_> = (listed.iter())
        .filter_map(|one| Some((one[&syntax_field].as_str()?, one[field].as_str()?.to_owned())))
        .collect();
    for (syntax, name) in wanted.difference(&found) {
        let call =
            Call::with(Method::POST, path.to_owned(), json!({&syntax_field: syntax, field: name}));
        draft.write(
            owner,
            Verb::Create,
            format!("add {field} {name} to ACL profile {profile}"),
            call,
        );
    }
    for (syntax, name) in found.difference(wanted) {
        let call = Call::delete(format!("{path}/{},{}", escape(syntax), escape(name)));
        let summary = format!("remove {field} {name} from ACL profile {profile}");
        draft.write(owner, Verb::Delete, summary, call);
    }
}

pub(super) async fn revoke(
    semp: &Semp,
    draft: &mut Draft<'_>,
    owner: &Owner,
    client: &desired::Client,
) -> Result<(), CallError> {
    let mut existing = BTreeSet::new();
    for entry in draft.recorded(owner, USER) {
        let is_wanted = client.logins.iter().any(|login| login.username == entry.name);
        if !is_wanted && semp.get(&["clientUsernames", &entry.name]).await?.is_some() {
            existing.insert(entry.name.as_str());
        }
    }
    draft.remove_users(owner, client, |user| {
        existing.contains(user).then(|| Call::delete(semp.path(&["clientUsernames", user])))
    });
    for entry in draft.recorded(owner, PROFILE).filter(|_| client.logins.is_empty()) {
        let (profile, names) = (&entry.name, ["aclProfiles", &entry.name]);
        if semp.get(&names).await?.is_some() {
            draft.own(owner, PROFILE, profile, "");
            let summary = format!("delete ACL profile {profile}");
            draft.write(owner, Verb::Delete, summary, Call::delete(semp.path(&names)));
        }
    }
    Ok(())
}
