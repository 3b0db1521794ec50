//! The sidecar configuration for schemas, push delivery and named consumers.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Consumer, Destination, Login, TlsIdentity};
use crate::{
    HumanDuration, Id, Sensitive,
    config::names,
    expr::schema::{Definition, Schema},
    resources::{Clients, CloudEventsMode, LogicalTypes, PushDialect, StartFrom, is_default},
};

/// The schemas of one Topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Schemas {
    /// The Topic.
    pub of: Destination,
    /// The schema of keys.
    pub key: Option<Schema>,
    /// The schema of bodies.
    pub value: Option<Schema>,
    /// The registry that holds the ids of schemas. `None` means the embedded log.
    pub registry: Option<Registry>,
    /// Takes the place of `key`, which is then a schema that does not compile. So a sidecar that
    /// does not know this field refuses to produce.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub framed_key: Option<FramedSchema>,
    /// Takes the place of `value` in the same way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub framed_value: Option<FramedSchema>,
    /// The form in which Avro's logical types are delivered.
    #[serde(default, skip_serializing_if = "is_default")]
    pub logical_types: LogicalTypes,
}

/// The schema of keys or bodies that are in Confluent's framing on the broker.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FramedSchema {
    /// The schema to write with. `None` means that somebody else registers it.
    pub declared: Option<Definition>,
    /// The version to write with if none is declared. `None` means the latest.
    pub version: Option<i32>,
    /// One for each type of record that may be produced.
    pub subjects: Vec<Subject>,
    /// Whether a delivered message says which type of record it is.
    pub names_records: bool,
}

/// Where the schema of one type of record is registered.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Subject {
    /// The subject's name.
    pub name: String,
    /// The record's full name, if the spec gives it.
    pub record: Option<String>,
}

/// How to reach a schema registry.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Registry {
    /// The address.
    pub url: String,
    /// For Basic authentication.
    pub login: Option<Login>,
    /// The CA certificates to trust, in PEM. `None` means the system's.
    pub ca: Option<String>,
    /// For Bearer authentication.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<Sensitive>,
    /// The client certificate, for mutual TLS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<TlsIdentity>,
}

/// Where and how to post a consumer's messages.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Push {
    /// The URL to post to.
    pub url: String,
    /// How many requests are open at once.
    pub concurrency: usize,
    /// How long a request may take.
    pub timeout: HumanDuration,
    /// The wait after a first failure.
    pub backoff: HumanDuration,
    /// The longest wait.
    pub max_backoff: HumanDuration,
    /// Headers to add.
    pub headers: BTreeMap<String, Sensitive>,
    /// The mode to convert each message to, if any.
    pub cloud_events: Option<CloudEventsMode>,
    /// The product whose webhook format is used.
    #[serde(default)]
    pub dialect: PushDialect,
    /// Where bearer tokens come from, if any are sent.
    pub oauth2: Option<OAuth2>,
    /// The CA certificates to trust, in PEM. `None` means the system's.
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

/// How a Subscription's connections are named on brokers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ClientNaming {
    /// After the Subscription and the pod.
    #[default]
    Weir,
    /// As Gravitee names them.
    Gravitee,
}

/// The named consumers of one `consume` entry. Each of them receives every message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FanOut {
    /// The entry's Topic.
    pub topic: Id,
    /// The prefix of their group names.
    pub prefix: String,
    /// The suffix of their group names, if the suffix rather than the prefix identifies the
    /// Subscription.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suffix: Option<String>,
    /// The start positions that callers asked for, by client id.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub starts: BTreeMap<String, StartFrom>,
    /// How many there may be, and when they expire.
    pub limits: Clients,
    /// The client ids that the operator has accepted.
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
