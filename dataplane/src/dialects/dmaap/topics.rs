//! DMaaP's calls that manage topics and their ACLs.

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use weir_crds::{
    Id,
    config::sidecar::{CallerCredentials, Change, Denial, ListedTopic, NewTopic},
    resources::{Access, Properties},
};

use super::{
    Call, HandlerResult,
    failure::{Failure, Step},
    json, sentence,
};
use crate::{
    dialects::topic_directory::{TopicDirectory, listed_name},
    http::dialect::claim_text,
    runtime::error::{ErrorKind, Result},
};

/// The names of a topic's properties. Topics store them.
const DESCRIPTION: &str = "description";
const TRANSACTIONS: &str = "txenabled";

/// Numbers and the flag may be quoted or unquoted.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Asked {
    topic_name: String,
    topic_description: Option<String>,
    description: Option<String>,
    partition_count: Option<Value>,
    replication_count: Option<Value>,
    transaction_enabled: Option<Value>,
}

pub(super) fn check_name(name: &str) -> Result<()> {
    let is_fit = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if (1..=249).contains(&name.len()) && name.chars().all(is_fit) && !matches!(name, "." | "..") {
        return Ok(());
    }
    let cause = "a topic's name has up to 249 letters, digits, dots, hyphens and underscores";
    Err(ErrorKind::BadInput.because(cause))
}

pub(super) fn asks_for_transaction_ids(topic: &ListedTopic) -> bool {
    property(topic, TRANSACTIONS) == "true"
}

fn property<'a>(topic: &'a ListedTopic, name: &str) -> &'a str {
    topic.origin.as_ref().and_then(|origin| origin.properties.get(name)).map_or("", String::as_str)
}

/// A count that is absent or not above 0 asks for the default.
fn count(given: Option<&Value>) -> Result<Option<i32>, Failure> {
    let count = given.map(|count| claim_text(count).parse::<i32>()).transpose();
    let count = count.map_err(|_| Failure::bad_json("a count is not a whole number"))?;
    Ok(count.filter(|count| *count > 0))
}

impl Call<'_> {
    pub(super) fn list_topics(&self) -> Response {
        let names = self.sorted_topics().into_iter().map(|(name, _)| name);
        json(&json!({"topics": names.collect::<Vec<_>>()}))
    }

    pub(super) fn list_topics_in_full(&self) -> Response {
        let topics = self.sorted_topics().into_iter().map(|(name, topic)| {
            json!({
                "topicName": name,
                "description": property(topic, DESCRIPTION),
                "owner": Users(self.directory()).owner(topic),
                "txenabled": self.gives_transaction_ids(topic),
            })
        });
        json(&json!({"topics": topics.collect::<Vec<_>>()}))
    }

    fn sorted_topics(&self) -> Vec<(String, &ListedTopic)> {
        let home = &self.directory().endpoint.id.namespace;
        let topics = self.directory().topics(&self.context.caller);
        let mut topics: Vec<_> = topics.map(|t| (listed_name(t, home).into_owned(), t)).collect();
        topics.sort_by(|(a, _), (b, _)| a.cmp(b));
        topics
    }

    pub(super) fn show_topic(&self, name: &str) -> HandlerResult {
        self.describe(self.directory(), name, Step::SHOW_TOPIC)
    }

    fn describe(&self, directory: &TopicDirectory, name: &str, step: Step) -> HandlerResult {
        let topic = directory.find(&self.context.caller, &self.topic_name(name));
        let (topic, users) =
            (topic.map_err(|error| step.not_found(error, name))?, Users(directory));
        Ok(json(&json!({
            "name": name,
            "description": property(topic, DESCRIPTION),
            "owner": users.owner(topic),
            "txenabled": self.gives_transaction_ids(topic),
            "readerAcl": users.acl(topic, Access::Consume),
            "writerAcl": users.acl(topic, Access::Produce),
        })))
    }

    pub(super) async fn create_topic(&self, body: Body) -> HandlerResult {
        let (directory, caller, step) =
            (self.directory(), &self.context.caller, Step::CREATE_TOPIC);
        let asked: Asked = self.json(body).await?;
        let (name, partitions) = (asked.topic_name, count(asked.partition_count.as_ref())?);
        // The broker's owner decides the replication factor, not the caller.
        count(asked.replication_count.as_ref())?;
        check_name(&name).map_err(|error| step.failed(error))?;
        directory.endpoint.provisioning().map_err(|denial| step.failed(denial))?;
        match directory.find(caller, &self.topic_name(&name)) {
            Ok(topic) if topic.origin.is_none() => {
                return Ok(StatusCode::NO_CONTENT.into_response());
            }
            Err(error) if error.kind != ErrorKind::NotFound => return Err(step.failed(error)),
            _ => {}
        }

        let has_ids = asked.transaction_enabled.is_some_and(|flag| claim_text(&flag) == "true");
        let properties = [
            (DESCRIPTION, asked.topic_description.or(asked.description)),
            (TRANSACTIONS, has_ids.then(|| "true".to_owned())),
        ];
        let properties: Properties = properties
            .into_iter()
            .filter_map(|(name, value)| Some((name.into(), value?)))
            .collect();
        let is_owned = self.is_authenticated();
        let new =
            NewTopic { name: name.clone(), is_owned, partitions, retention: None, properties };
        match directory.change(caller, Change::CreateTopic(new)).await {
            Ok(snapshot) => self.describe(&directory.renew(&snapshot)?, &name, step),
            Err(Denial::Exists(_)) => Ok(StatusCode::NO_CONTENT.into_response()),
            Err(denial) => Err(step.failed(denial)),
        }
    }

    /// Whether the caller is authenticated, and so can own a topic.
    fn is_authenticated(&self) -> bool {
        let endpoint = &self.directory().endpoint;
        let is_anonymous = |id: &Id| endpoint.settings.anonymous.as_ref() == Some(&id.name);
        endpoint.exposed.is_some() && !self.context.caller.clients().keys().any(is_anonymous)
    }

    pub(super) async fn delete_topic(&self, name: &str) -> HandlerResult {
        self.change_topic(name, Step::DELETE_TOPIC, |name| Ok(Change::DeleteTopic { name }))
            .await?;
        Ok(sentence(&format!("Topic [{name}] deleted successfully")))
    }

    pub(super) fn show_acl(&self, name: &str, access: Access) -> HandlerResult {
        let topic = self.directory().find(&self.context.caller, &self.topic_name(name));
        let topic = topic.map_err(|error| Step::show_acl(access).not_found(error, name))?;
        Ok(json(&Users(self.directory()).acl(topic, access)))
    }

    pub(super) async fn set_access(
        &self,
        name: &str,
        access: Access,
        user: &str,
        is_allowed: bool,
    ) -> HandlerResult {
        let change = |name| {
            // An unknown user has no access, so revoking it succeeds.
            let known = Users(self.directory()).subscription(user).or((!is_allowed).then_some(""));
            let subscription = known.map(str::to_owned).ok_or_else(|| {
                ErrorKind::NotFound.because(format!(
                    "{user:?} is not an API key or user of this endpoint; check it"
                ))
            })?;
            Ok(Change::SetAccess { name, subscription, access, is_allowed })
        };
        self.change_topic(name, Step::set_access(access, is_allowed), change).await?;
        let (right, role) =
            if access == Access::Produce { ("Write", "producer") } else { ("Read", "consumer") };
        let (verb, to) = if is_allowed { ("granted", "to") } else { ("revoked", "for") };
        Ok(sentence(&format!(
            "{right} access has been {verb} {to} {role} [{user}] for topic [{name}]"
        )))
    }

    async fn change_topic(
        &self,
        name: &str,
        step: Step,
        change: impl FnOnce(String) -> Result<Change>,
    ) -> Result<(), Failure> {
        let (directory, caller) = (self.directory(), &self.context.caller);
        let dynamic = directory.changeable(caller, &self.topic_name(name));
        let dynamic = dynamic.map_err(|error| step.not_found(error, name))?;
        let change = change(dynamic).map_err(|error| step.failed(error))?;
        directory.change(caller, change).await.map(drop).map_err(|denial| step.failed(denial))
    }
}

/// An endpoint's callers, by the names that this API has for them.
#[derive(Clone, Copy)]
struct Users<'a>(&'a TopicDirectory);

impl<'a> Users<'a> {
    fn all(self) -> impl Iterator<Item = &'a CallerCredentials> {
        self.0.endpoint.exposed.iter().flat_map(|exposed| &exposed.callers)
    }

    /// A caller's API key, user name and Subscription name, if it has them.
    fn names(credentials: &CallerCredentials) -> impl Iterator<Item = &str> {
        let logins = credentials.signature.iter().chain(&credentials.login);
        logins.map(|login| &*login.username).chain([&*credentials.subscription.name])
    }

    fn name(self, subscription: &str) -> Option<&'a str> {
        Self::names(self.all().find(|credentials| credentials.subscription.name == subscription)?)
            .next()
    }

    fn subscription(self, user: &str) -> Option<&'a str> {
        let found =
            self.all().find(|credentials| Self::names(credentials).any(|name| name == user));
        Some(&found?.subscription.name)
    }

    fn owner(self, topic: &'a ListedTopic) -> &'a str {
        let owner = topic.origin.as_ref().and_then(|origin| origin.owner.as_deref());
        owner.map_or("", |owner| self.name(owner).unwrap_or(owner))
    }

    /// Clients treat an ACL that is not `enabled` as open to all. Access to a declared Topic is
    /// defined by Subscriptions, and is not disclosed.
    fn acl(self, topic: &ListedTopic, access: Access) -> Value {
        let members = topic.origin.iter().flat_map(|origin| origin.members(access));
        json!({
            "enabled": topic.origin.as_ref().is_none_or(|origin| origin.owner.is_some()),
            "users": members.filter_map(|member| self.name(member)).collect::<Vec<_>>(),
        })
    }
}
