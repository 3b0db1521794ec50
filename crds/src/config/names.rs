//! The names that Weir gives a Subscription on brokers.
//!
//! Brokers store these, so the rules here can never change. Parts are joined by `_`, which no
//! Kubernetes name contains, so one Subscription's prefix never covers another's.

use crate::Id;

/// Short enough for every broker, with space for what callers append.
const MAX_PREFIX: usize = 96;
const MAX_GROUP: usize = 160;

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
    let (max_length, punctuation) = if suffix.is_some() { (128, "-._") } else { (28, "-.") };
    let suffix = suffix.unwrap_or_default();
    if id.len() <= max_length
        && id.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
    {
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
    fn names_consist_of_the_namespace_and_the_name() {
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
}
