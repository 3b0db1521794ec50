//! Checks that several brokers share.

use crate::{Fault, Reason, config::sidecar::Destination};

pub(super) fn unsupported<T>(
    field: impl Into<String>,
    message: impl Into<String>,
) -> Result<T, Fault> {
    Err(Fault::new(Reason::Unsupported, field, message))
}

/// Rejects a topic filter that would match topics outside the grant.
pub(super) fn check_reach(
    filters: &[String],
    source: &Destination,
    field: &str,
) -> Result<(), Fault> {
    let Destination { name, topic, .. } = source;
    let Some(index) = filters.iter().position(|filter| !is_within(filter, name)) else {
        return Ok(());
    };
    let message = format!("this reaches beyond Topic {topic}; start it with \"{name}/\"");
    Err(Fault::invalid(format!("{field}[{index}]"), message))
}

/// Whether `name` is `topic`, or lies beneath it.
pub(super) fn is_within(name: &str, topic: &str) -> bool {
    name.strip_prefix(topic).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
