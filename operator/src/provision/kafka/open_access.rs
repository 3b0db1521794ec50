//! Keeps Weir's ACLs from locking out other clients.
//!
//! With `allow.everyone.if.no.acl.found=true`, a topic or a group that no ACL names is open to
//! everybody. The first ACL that names it, whoever it is for, closes it to all others. So Weir puts
//! that ACL on what others may be using only where the spec consents.

use std::collections::BTreeMap;

use rdkafka::error::RDKafkaErrorCode as Code;
use weir_crds::{Fault, Id, Reason, config::desired};

use super::{
    Action, Kafka, READ_TIMEOUT,
    admin::{AclListing, Layout, Reply, Resource, Session},
    topics::is_created,
};
use crate::provision::{Draft, Failure, Owner};

const SETTING: &str = "allow.everyone.if.no.acl.found";

/// Why the cluster counts as open to clients without ACLs.
#[derive(Clone, Copy)]
enum Evidence {
    True,
    /// Kafka shows that an authorizer's setting is there, but not its value.
    Hidden,
    Unreadable,
}

/// Stalls each of `clients` whose ACLs could lock out others without consent.
pub(super) async fn refuse_lockouts(
    kafka: &Kafka,
    draft: &mut Draft<'_, Action>,
    clients: &[(Owner, &desired::Client)],
    (acls, layouts): (&AclListing, &BTreeMap<String, Layout>),
) {
    let first_acls = clients
        .iter()
        .filter(|(_, client)| !client.logins.is_empty())
        .map(|(owner, client)| (owner, FirstAcls::of(draft, client, acls, layouts)));
    let first_acls: Vec<_> = first_acls.filter(|(_, first)| !first.is_empty()).collect();
    let declared = kafka.allow_everyone;
    if first_acls.is_empty() || declared == Some(false) {
        return;
    }
    let read = kafka.session(READ_TIMEOUT, move |session| {
        let evidence = if declared.is_some() { Some(Evidence::True) } else { evidence(session)? };
        evidence.map(|evidence| Ok((evidence, session.groups()?))).transpose()
    });
    let read = read.await;
    for (owner, first) in first_acls {
        match &read {
            Ok(None) => {}
            Ok(Some((evidence, groups))) => {
                if let Some(fault) = first.fault(*evidence, groups, acls) {
                    draft.fail(owner, Failure::Stalled(fault));
                }
            }
            Err(rejection) => {
                draft.fail(owner, rejection.retry("find out whether an ACL would lock out others"));
            }
        }
    }
}

/// `None` if the cluster is closed.
fn evidence(session: &Session<'_>) -> Reply<Option<Evidence>> {
    match session.node_setting(SETTING) {
        Ok(None) => Ok(None),
        Ok(Some(setting)) => Ok(match setting.value {
            Some(value) => value.trim().eq_ignore_ascii_case("true").then_some(Evidence::True),
            None => Some(Evidence::Hidden),
        }),
        Err(rejection)
            if matches!(rejection.code, Code::OperationTimedOut | Code::BrokerTransportFailure) =>
        {
            Err(rejection)
        }
        Err(_) => Ok(Some(Evidence::Unreadable)),
    }
}

/// What a client would put the first ACL on, without consent.
struct FirstAcls<'a> {
    /// An adopted topic, with its resource.
    topic: Option<(&'a str, &'a Id)>,
    /// Each with whether the spec names it.
    groups: Vec<(&'a str, bool)>,
    group_prefixes: Vec<&'a str>,
}

impl<'a> FirstAcls<'a> {
    fn of(
        draft: &Draft<'_, Action>,
        client: &'a desired::Client,
        acls: &AclListing,
        layouts: &BTreeMap<String, Layout>,
    ) -> Self {
        let mut topics = client.produce.iter().chain(client.consume.iter().map(|it| &it.source));
        let topic = topics.find(|topic| {
            !topic.settings.restrict_access
                && layouts.contains_key(&topic.name)
                && !acls.covers(Resource::Topic, &topic.name)
                && !is_created(draft, &Owner::topic(&topic.topic), &topic.name)
        });
        let unconsented = client.consume.iter().filter(|it| !it.settings.kafka.restrict_access);
        let groups = unconsented.clone().filter(|it| !acls.covers(Resource::Group, &it.group));
        // A prefix does not say which entry it is for, so every entry must consent.
        let prefixes = client.group_prefixes.iter().filter(|prefix| {
            unconsented.clone().next().is_some() && !acls.covers_prefix(Resource::Group, prefix)
        });
        Self {
            topic: topic.map(|topic| (topic.name.as_str(), &topic.topic)),
            groups: groups.map(|it| (it.group.as_str(), it.settings.kafka.is_shared)).collect(),
            group_prefixes: prefixes.map(String::as_str).collect(),
        }
    }

    fn is_empty(&self) -> bool {
        self.topic.is_none() && self.groups.is_empty() && self.group_prefixes.is_empty()
    }

    /// `groups` are those that exist, with whether each has members. An empty one with a generated
    /// name is what an earlier Subscription of the same name left behind.
    fn fault(
        &self,
        evidence: Evidence,
        groups: &BTreeMap<String, bool>,
        acls: &AclListing,
    ) -> Option<Fault> {
        let literal = self.groups.iter().find(|(name, is_shared)| {
            groups.get(*name).is_some_and(|has_members| *is_shared || *has_members)
        });
        let under_prefix = groups.iter().find(|(name, has_members)| {
            **has_members
                && self.group_prefixes.iter().any(|prefix| name.starts_with(prefix))
                && !acls.covers(Resource::Group, name)
        });
        let (what, consent) = if let Some((name, topic)) = self.topic {
            (
                format!("the adopted topic {name}"),
                format!("spec.kafka.restrictAccess: true on Topic {topic}"),
            )
        } else {
            let name =
                literal.map(|(name, _)| *name).or(under_prefix.map(|(name, _)| name.as_str()))?;
            (
                format!("the existing group {name}"),
                "kafka.restrictAccess: true in spec.consume".to_owned(),
            )
        };
        let (cause, otherwise) = match evidence {
            Evidence::True => (format!("since the cluster has {SETTING}=true"), ""),
            Evidence::Hidden => (
                format!("if the cluster's {SETTING} is true; it is set, and Kafka hides its value"),
                IF_FALSE,
            ),
            Evidence::Unreadable => (
                format!("if the cluster's {SETTING} is true, which the admin user cannot read"),
                IF_FALSE,
            ),
        };
        let message = format!(
            "{what} has no ACL, and the first would lock out its other clients {cause}. Give them \
             ACLs first, or consent with {consent}{otherwise}"
        );
        Some(Fault::new(Reason::Conflict, "spec", message))
    }
}

const IF_FALSE: &str =
    ". If it is false, set spec.kafka.allowEveryoneIfNoAclFound: false on the Broker";
