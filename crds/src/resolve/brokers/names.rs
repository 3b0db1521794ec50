//! Checks the names that a spec gives to topics and groups on each broker.
//!
//! Brokers read some characters as wildcards or as variables in an ACL, so only those that are known
//! to be literal everywhere are allowed.

use super::checks::unsupported;
use crate::{BrokerType, Capability, Fault};

const MAX_GROUP_BYTES: usize = 200;
/// The punctuation of a name on any broker.
const PLAIN: &str = "._-";
/// The punctuation of a name on all brokers but Kafka.
const WIDE: &str = "._-:@= ";

fn consists_of(name: &str, punctuation: &str) -> bool {
    let is_letter = |c: char| {
        if punctuation == PLAIN { c.is_ascii_alphanumeric() } else { c.is_alphanumeric() }
    };
    !name.is_empty() && name.chars().all(|c| is_letter(c) || punctuation.contains(c))
}

/// Whether `level` of a topic is free of wildcards.
pub(super) fn is_literal(level: &str) -> bool {
    consists_of(level, WIDE)
}

/// Checks the `name` of a Topic. Only the Broker's own namespace, `is_owner`, may use a wildcard.
pub(super) fn check_topic(broker: BrokerType, name: &str, is_owner: bool) -> Result<(), Fault> {
    const FIELD: &str = "spec.topicName";
    if !broker.can(Capability::TopicLevels) {
        if name.contains('/') {
            let message =
                format!("topic names have no levels on {broker}; write {name:?} without /");
            return unsupported(FIELD, message);
        }
        let punctuation = if broker == BrokerType::Kafka { PLAIN } else { WIDE };
        return check_characters(broker, name, punctuation, FIELD);
    }
    let levels: Vec<_> = name.strip_prefix('/').unwrap_or(name).split('/').collect();
    if levels.contains(&"") {
        let message = format!("{name:?} has an empty level; remove the extra /");
        return unsupported(FIELD, message);
    }
    for level in levels.iter().filter(|level| **level != "+") {
        check_characters(broker, level, WIDE, FIELD)?;
    }
    let cause = if name.starts_with('+') && levels.get(1).is_none_or(|second| may_be_own(second)) {
        "would match Weir's own topics; make its first level a name, or its second another name"
    } else if levels.contains(&"+") && !is_owner {
        "has a wildcard, which only a Topic in the Broker's namespace may have; declare it there, \
         and grant it to this namespace"
    } else {
        return Ok(());
    };
    Err(Fault::invalid(FIELD, format!("{name:?} {cause}")))
}

/// Whether `level` may be the second of a topic that holds Weir's state. That is a group with or
/// without a suffix, and the groups that Weir names have two `_`.
fn may_be_own(level: &str) -> bool {
    matches!(level, "+" | "queue-of") || level.contains(':') || level.matches('_').count() >= 2
}

/// Whether the Topic called `name` would match the topics that hold the state of `group`.
pub(in crate::resolve) fn matches_state_of(name: &str, group: &str) -> bool {
    name.strip_prefix("+/").is_some_and(|rest| rest.split('/').next() == Some(group))
}

/// Checks a `group` that a `consume` entry names.
pub(super) fn check_group(broker: BrokerType, group: &str, field: &str) -> Result<(), Fault> {
    let punctuation = match broker {
        // It is a level of a topic, and a part of client ids.
        BrokerType::Mqtt => PLAIN,
        BrokerType::Kafka => "._-:@=/",
        BrokerType::Embedded | BrokerType::RabbitMq | BrokerType::Solace => "._-:@=/ ",
    };
    check_characters(broker, group, punctuation, field)?;
    // The schema counts characters.
    if group.len() > MAX_GROUP_BYTES {
        return unsupported(
            field,
            format!("it is over {MAX_GROUP_BYTES} bytes; choose a shorter one"),
        );
    }
    check_suffix(group, field)
}

/// Rejects the endings of the names that Weir derives from a queue's.
pub(super) fn check_suffix(name: &str, field: &str) -> Result<(), Fault> {
    match [":waiting", ":transient"].into_iter().find(|suffix| name.ends_with(suffix)) {
        Some(suffix) => {
            let message = format!("names that end in {suffix} are Weir's own; choose another");
            Err(Fault::invalid(field, message))
        }
        None => Ok(()),
    }
}

fn check_characters(
    broker: BrokerType,
    name: &str,
    punctuation: &str,
    field: &str,
) -> Result<(), Fault> {
    if consists_of(name, punctuation) {
        return Ok(());
    }
    let message = format!(
        "{name:?} cannot be used on {broker}; write it with letters, digits and any of {punctuation:?}"
    );
    unsupported(field, message)
}
