//! The settings of schemas, pushing and fan-out.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Consumer, Destination, Login};
use crate::{
    Id, Sensitive, Span,
    config::names,
    expr::schema::Schema,
    resources::{Clients, CloudEventsMode, PushDialect, StartFrom},
};

/// The schemas of one Topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Schemas {
    /// The Topic.
    pub of: Destination,
    /// The schema of keys.
    pub key: Option<Schema>,
    /// The schema of bodies.
    pub value: Option<Schema>,
    /// Where Avro schemas have their ids; in the embedded log if absent.
    pub registry: Option<Registry>,
}

/// How to reach a schema registry.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Registry {
    /// Where it is.
    pub url: String,
    /// For Basic authentication.
    pub login: Option<Login>,
    /// The authorities to trust, in PEM; the system's if absent.
    pub ca: Option<String>,
}

/// Where and how to post a consumer's messages.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Push {
    /// Where.
    pub url: String,
    /// How many requests are open at once.
    pub concurrency: usize,
    /// How long a request may take.
    pub timeout: Span,
    /// The wait after a first failure.
    pub backoff: Span,
    /// The longest wait.
    pub max_backoff: Span,
    /// Headers to add.
    pub headers: BTreeMap<String, Sensitive>,
    /// The mode to convert each message to, if any.
    pub cloud_events: Option<CloudEventsMode>,
    /// In whose manners.
    #[serde(default)]
    pub dialect: PushDialect,
    /// Where bearer tokens come from, if any are sent.
    pub oauth2: Option<OAuth2>,
    /// The authorities to trust, in PEM; the system's if absent.
    pub ca: Option<String>,
}

/// A client of OAuth 2's client credentials grant.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OAuth2 {
    /// The token endpoint.
    pub token_url: String,
    /// The client's id and secret.
    pub client: Login,
    /// The scopes to ask for.
    pub scopes: Vec<String>,
}

/// Whose names a Subscription's connections have on brokers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ClientNaming {
    /// Weir's, which tell the Subscription and the pod.
    #[default]
    Weir,
    /// Gravitee's.
    Gravitee,
}

/// The consumers that callers may name beside one `consume` entry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FanOut {
    /// The entry's Topic.
    pub topic: Id,
    /// What the names of their groups start with.
    pub prefix: String,
    /// What they end with, where that and not their start makes them the Subscription's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suffix: Option<String>,
    /// Where those begin whose callers have said so.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub starts: BTreeMap<String, StartFrom>,
    /// How many there may be, and how long they last.
    pub limits: Clients,
    /// Those that the operator has admitted.
    pub named: BTreeSet<String>,
}

impl FanOut {
    /// The consumer `id`. It is like `entry`, but has a position of its own and is never pushed.
    pub fn consumer(&self, entry: &Consumer, id: &str) -> Consumer {
        let group = names::client_group(&self.prefix, id, self.suffix.as_deref());
        let start_from = self.starts.get(id).copied().unwrap_or(entry.start_from);
        Consumer { group, start_from, push: None, ..entry.clone() }
    }
}
