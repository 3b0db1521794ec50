//! The identity of a resource: its kind, namespace and name.

use std::fmt;

use kube::{Resource, ResourceExt};
use serde::{Deserialize, Serialize};

/// The namespace and name of a resource. It prints as `namespace/name`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id {
    /// The namespace that holds the resource.
    pub namespace: String,
    /// The resource's `metadata.name`.
    pub name: String,
}

impl Id {
    /// The id of the resource `name` in `namespace`.
    pub fn new(namespace: impl Into<String>, name: impl Into<String>) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }

    /// The id of `resource`. One that names no namespace is in `default`.
    pub fn of(resource: &impl Resource) -> Self {
        Self::new(resource.meta().namespace.as_deref().unwrap_or("default"), resource.name_any())
    }

    /// Reads `name` or `namespace/name`, as written in the namespace `home`.
    pub fn parse(reference: &str, home: &str) -> Self {
        let (namespace, name) = reference.split_once('/').unwrap_or((home, reference));
        Self::new(namespace, name)
    }

    /// The shortest way to write this id in the namespace `home`.
    pub fn seen_from(&self, home: &str) -> String {
        if self.namespace == home { self.name.clone() } else { self.to_string() }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

/// One of Weir's resource kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant is the name of its kind")]
pub enum Kind {
    Broker,
    Topic,
    Subscription,
    ApiEndpoint,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
