//! Compares the values of topic settings.

use std::collections::BTreeMap;

use super::admin::Settings;

/// Such as `retention.ms from 5 to the default`, for each of `edits`.
pub(super) fn describe(edits: &BTreeMap<String, Option<String>>, current: &Settings) -> String {
    let details = edits.iter().map(|(key, to)| {
        let from = current.get(key).and_then(|setting| setting.value.as_deref());
        format!(
            "{key} from {} to {}",
            from.unwrap_or("unset"),
            to.as_deref().unwrap_or("the default")
        )
    });
    details.collect::<Vec<_>>().join(", ")
}

/// Whether a value that Kafka returns, in its normalised form, equals `written`.
pub(super) fn is_equivalent(reported: &str, written: &str) -> bool {
    let same = |(a, b): (&str, &str)| {
        let (a, b) = (a.trim(), b.trim());
        match (a.parse::<i64>(), b.parse::<i64>(), a.parse::<f64>(), b.parse::<f64>()) {
            (Ok(a), Ok(b), ..) => a == b,
            (.., Ok(a), Ok(b)) => a.total_cmp(&b).is_eq(),
            _ => a.eq_ignore_ascii_case(b),
        }
    };
    reported.split(',').count() == written.split(',').count()
        && reported.split(',').zip(written.split(',')).all(same)
}

/// Whether Kafka may discard messages that it has kept so far. `to` is absent for the broker's
/// default, which is not known here and may be anything.
pub(super) fn may_drop_messages(key: &str, from: Option<&str>, to: Option<&str>) -> bool {
    // A negative limit is no limit.
    let limit = |value: &str| value.trim().parse::<u64>().unwrap_or(u64::MAX);
    match (key, from, to) {
        ("retention.ms" | "retention.bytes", Some(from), Some(to)) => limit(to) < limit(from),
        ("cleanup.policy", Some(from), Some(to)) => to.split(',').any(|p| !from.contains(p.trim())),
        ("retention.ms" | "retention.bytes" | "cleanup.policy", ..) => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_that_kafka_normalizes_are_equal() {
        assert!(
            is_equivalent("0.5", "0.50")
                && is_equivalent("1.0", "1")
                && is_equivalent("true", "TRUE")
        );
        assert!(is_equivalent("compact,delete", "compact, delete"));
        assert!(!is_equivalent("compact", "compact,delete"));
        assert!(!is_equivalent("9223372036854775807", "9223372036854775806"));
    }

    #[test]
    fn only_tighter_limits_drop_messages() {
        assert!(may_drop_messages("retention.ms", Some("-1"), Some("1000")));
        assert!(may_drop_messages("retention.ms", Some("1000"), None));
        assert!(may_drop_messages("cleanup.policy", Some("compact"), Some("compact,delete")));
        assert!(!may_drop_messages("retention.ms", Some("1000"), Some("-1")));
        assert!(!may_drop_messages("cleanup.policy", Some("compact,delete"), Some("compact")));
        assert!(!may_drop_messages("segment.ms", Some("1000"), Some("1")));
    }
}
