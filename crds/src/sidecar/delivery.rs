//! The settings of schemas, pushing and fan-out.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Consumer, Destination, Login};
use crate::{
    Id, Sensitive, Span,
    resolve::names,
    resources::{Clients, CloudEventsMode},
    schema::Schema,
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
}

/// The consumers that callers may name beside one `consume` entry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FanOut {
    /// The entry's Topic.
    pub topic: Id,
    /// What the names of their groups start with.
    pub prefix: String,
    /// How many there may be, and how long they last.
    pub limits: Clients,
    /// Those that the operator has admitted.
    pub named: BTreeSet<String>,
}

impl FanOut {
    /// The consumer `id`. It is like `entry`, but has a position of its own and is never pushed.
    pub fn consumer(&self, entry: &Consumer, id: &str) -> Consumer {
        Consumer { group: names::client_group(&self.prefix, id), push: None, ..entry.clone() }
    }
}
