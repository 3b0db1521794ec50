//! Matches topics that have levels against filters with wildcards.

/// Whether an MQTT filter or a Solace subscription matches `topic`. A spec cannot mix their
/// wildcards.
pub(super) fn topic_matches(filter: &str, topic: &str) -> bool {
    let mut levels = topic.split('/');
    for part in filter.split('/') {
        let is_match = match (part, levels.next()) {
            ("#", _) | (">", Some(_)) => return true,
            (_, None) => false,
            ("+", _) => true,
            (_, Some(level)) => {
                part.strip_suffix('*').map_or(part == level, |p| level.starts_with(p))
            }
        };
        if !is_match {
            return false;
        }
    }
    levels.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_topic_matches_as_on_mqtt_and_solace() {
        for filter in ["a/eu/c", "a/+/c", "a/#", "a/eu/c/#", "a/>", "a/*/c", "a/e*/c"] {
            assert!(topic_matches(filter, "a/eu/c"), "{filter}");
        }
        for filter in ["a", "a/+", "a/eu/c/>", "a/us*/c", "a/eu/c/+"] {
            assert!(!topic_matches(filter, "a/eu/c"), "{filter}");
        }
    }
}
