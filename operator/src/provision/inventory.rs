//! The record of what Weir has put on brokers.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::{Deserialize, Serialize};
use weir_crds::{Id, Kind, resources::Owned, sidecar::Login};

/// A resource that causes things to exist on a broker. It prints as `Topic shop/orders`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) kind: Kind,
    #[serde(flatten)]
    pub(crate) id: Id,
}

impl Owner {
    pub(crate) fn topic(id: &Id) -> Self {
        Self { kind: Kind::Topic, id: id.clone() }
    }

    pub(crate) fn subscription(id: &Id) -> Self {
        Self { kind: Kind::Subscription, id: id.clone() }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.id)
    }
}

/// What Weir made or set for each resource. One that is not listed owns nothing.
///
/// A Subscription may use several brokers, while a plan returns the entries of one. To record a
/// plan, replace only the entries whose `broker` is that one.
pub(crate) type Inventory = BTreeMap<Owner, BTreeSet<Owned>>;

// The values of `Owned::kind` that all brokers share. They are stored, so they never change.
pub(super) const TOPIC: &str = "Topic";
pub(super) const USER: &str = "User";

/// Tells that a password has changed, since brokers do not give it back. It reveals nothing: the
/// passwords are 256 random bits.
pub(super) fn fingerprint(login: &Login) -> String {
    blake3::hash(login.password.expose().as_bytes()).to_hex()[..12].to_owned()
}
