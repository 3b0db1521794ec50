//! The names and passwords that Weir gives a Subscription on brokers.
//!
//! Brokers store these, so the rules here can never change. Parts are joined by `_`, which no
//! Kubernetes name holds, so one Subscription's prefix never covers another's.

use std::fmt;

use super::sidecar::Login;
use crate::{Id, Sensitive};

/// Short enough for every broker, with room for what callers append.
const MAX_PREFIX: usize = 96;
const MAX_GROUP: usize = 160;

/// The secret from which every generated password and key is derived.
///
/// Because they are derived, nothing is stored per Subscription, and every replica of the operator
/// computes the same values.
#[derive(Clone)]
pub struct RootKey([u8; 32]);

impl RootKey {
    /// A key made from `secret`, which should be at least 32 random bytes.
    pub fn new(secret: &[u8]) -> Self {
        Self(blake3::derive_key("weir.dev root key 1", secret))
    }

    /// The `number`th user of a Subscription. Its password differs on each broker, so that the
    /// owner of one learns nothing about the others.
    pub(crate) fn login(&self, subscription: &Id, uid: &str, broker: &Id, number: i32) -> Login {
        Login {
            username: format!("{}{number}", prefix(subscription)),
            password: self.derive(format_args!("password {subscription} {uid} {broker} {number}")),
        }
    }

    pub(crate) fn receipt_key(&self, subscription: &Id, uid: &str) -> Sensitive {
        self.derive(format_args!("receipts {subscription} {uid}"))
    }

    /// The id and secret of an API key that was created over REST. The secret has the same length
    /// as the Message Router's.
    pub(crate) fn signing_key(&self, subscription: &Id, key_id: &str) -> Login {
        let secret = self.derive(format_args!("signatures {subscription} {key_id}"));
        Login { username: key_id.to_owned(), password: secret.expose()[..24].to_owned().into() }
    }

    fn derive(&self, purpose: fmt::Arguments<'_>) -> Sensitive {
        blake3::keyed_hash(&self.0, purpose.to_string().as_bytes()).to_hex().to_string().into()
    }
}

impl fmt::Debug for RootKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RootKey(<hidden>)")
    }
}

/// The prefix of a Subscription's user and group names.
pub(crate) fn prefix(subscription: &Id) -> String {
    let name = format!("{}_{}", subscription.namespace, subscription.name);
    format!("{}_", fit(name, MAX_PREFIX - 1))
}

/// The group in which a Subscription reads `topic`.
pub(crate) fn group(subscription: &Id, topic: &Id) -> String {
    let topic = topic.seen_from(&subscription.namespace).replace('/', "_");
    fit(format!("{}{topic}", prefix(subscription)), MAX_GROUP)
}

/// The prefix of the groups of named consumers. No other name contains `__`.
pub(crate) fn client_prefix(subscription: &Id, topic: &Id) -> String {
    format!("{}__", group(subscription, topic))
}

/// The group of the named consumer `id`, which may be any text. A short id of safe characters is
/// used unchanged, and any other is replaced by `_` and its hash. With a `suffix`, ids may be
/// longer and may contain `_`.
pub(crate) fn client_group(prefix: &str, id: &str, suffix: Option<&str>) -> String {
    let (room, marks) = if suffix.is_some() { (128, "-._") } else { (28, "-.") };
    let suffix = suffix.unwrap_or_default();
    if id.len() <= room && id.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c)) {
        return format!("{prefix}{id}{suffix}");
    }
    format!("{prefix}_{}{suffix}", &blake3::hash(id.as_bytes()).to_hex()[..24])
}

/// Returns `name` if it fits `limit`, or else its start and a hash of the whole name. The hash is
/// upper case and follows an `X`, so the result cannot equal a name that was not shortened.
fn fit(name: String, limit: usize) -> String {
    if name.len() <= limit {
        return name;
    }
    let hash = blake3::hash(name.as_bytes()).to_hex()[..24].to_uppercase();
    let start: String = name.chars().take(limit - hash.len() - 1).collect();
    format!("{start}X{hash}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_made_of_the_namespace_and_the_name() {
        let billing = Id::new("shop", "billing");
        assert_eq!(group(&billing, &Id::new("shop", "orders")), "shop_billing_orders");
        assert_eq!(group(&billing, &Id::new("hr", "staff")), "shop_billing_hr_staff");
    }

    #[test]
    fn long_names_fit_and_stay_apart() {
        let long = |end: &str| Id::new("n".repeat(63), format!("{}{end}", "s".repeat(250)));
        let (a, b) = (prefix(&long("a")), prefix(&long("b")));
        assert_eq!((a.len(), b.len()), (MAX_PREFIX, MAX_PREFIX));
        assert_ne!(a, b);
        let group = group(&long("a"), &long("t"));
        assert!(group.len() == MAX_GROUP && group.starts_with(&a));
    }

    #[test]
    fn a_password_is_of_no_use_elsewhere() {
        let (key, id) = (RootKey::new(b"one"), Id::new("shop", "billing"));
        let (main, other) = (Id::new("shop", "main"), Id::new("shop", "other"));
        let login = key.login(&id, "uid", &main, 1);
        assert_eq!(login, key.login(&id, "uid", &main, 1));
        assert_eq!(login.username, "shop_billing_1");
        for different in [
            key.login(&id, "uid", &other, 1),
            key.login(&id, "uid", &main, 2),
            key.login(&id, "recreated", &main, 1),
            RootKey::new(b"two").login(&id, "uid", &main, 1),
        ] {
            assert_ne!(login.password, different.password);
        }
    }
}
