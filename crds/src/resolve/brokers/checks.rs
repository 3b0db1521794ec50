//! Checks that several brokers share.

use super::names::is_literal;
use crate::{Fault, Reason, config::sidecar::Destination};

pub(super) fn unsupported<T>(
    field: impl Into<String>,
    message: impl Into<String>,
) -> Result<T, Fault> {
    Err(Fault::new(Reason::Unsupported, field, message))
}

/// Rejects a topic filter that is malformed, or would match topics outside the grant.
pub(super) fn check_reach(
    filters: &[String],
    source: &Destination,
    field: &str,
) -> Result<(), Fault> {
    let Destination { name, topic, .. } = source;
    check_filters(filters, field)?;
    let Some(index) = filters.iter().position(|filter| !is_within(filter, name)) else {
        return Ok(());
    };
    let message = format!("this reaches beyond Topic {topic}; start it with \"{name}/\"");
    Err(Fault::invalid(format!("{field}[{index}]"), message))
}

/// Rejects a filter with a level that is neither a name nor a wildcard.
pub(super) fn check_filters(filters: &[String], field: &str) -> Result<(), Fault> {
    let is_valid = |level: &str| {
        matches!(level, "+" | "#" | "*" | ">")
            || is_literal(level.strip_suffix('*').unwrap_or(level))
    };
    for (index, filter) in filters.iter().enumerate() {
        let mut levels = filter.strip_prefix('/').unwrap_or(filter).split('/');
        if let Some(level) = levels.find(|level| !is_valid(level)) {
            let message = format!(
                "the level {level:?} is neither a name nor a wildcard; write it with letters, \
                 digits, spaces and ._-:@="
            );
            return Err(Fault::invalid(format!("{field}[{index}]"), message));
        }
    }
    Ok(())
}

/// Whether all that `filter` matches is `topic`, or lies beneath it. In `topic`, `+` is any level.
pub(super) fn is_within(filter: &str, topic: &str) -> bool {
    let mut levels = filter.split('/');
    topic.split('/').all(|part| {
        levels
            .next()
            .is_some_and(|level| level == part || (part == "+" && !matches!(level, "#" | ">")))
    })
}
