//! The rule for a queue that Weir did not create: it gets only what the spec asks for.

/// The bindings or subscriptions of an adopted queue that lead from the entry's topic.
pub(super) struct Routes<T> {
    /// What the entry would have on a queue of Weir's own.
    pub(super) specified: Vec<T>,
    /// Whether the spec lists them. Otherwise they are a default.
    pub(super) is_explicit: bool,
    /// What the queue has now.
    pub(super) found: Vec<T>,
    /// What Weir has recorded as its own additions.
    pub(super) added: Vec<T>,
}

impl<T: PartialEq> Routes<T> {
    /// The routes that Weir should have added. A default is added only if the queue's owner has no
    /// route from the topic, so that the entry would get nothing.
    pub(super) fn additions(self) -> Vec<T> {
        let Self { mut specified, is_explicit, found, added } = self;
        let is_owners = |route: &T| found.contains(route) && !added.contains(route);
        let takes_default = !found.iter().any(is_owners);
        specified.retain(|route| {
            !is_owners(route) && (is_explicit || takes_default || added.contains(route))
        });
        specified
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn additions(is_explicit: bool, found: &[char], added: &[char]) -> Vec<char> {
        let (found, added) = (found.to_vec(), added.to_vec());
        Routes { specified: vec!['s'], is_explicit, found, added }.additions()
    }

    #[test]
    fn a_default_is_added_only_where_nothing_would_come() {
        assert_eq!(additions(false, &[], &[]), ['s']);
        assert!(additions(false, &['o'], &[]).is_empty());
        assert_eq!(additions(true, &['o'], &[]), ['s']);
    }

    #[test]
    fn a_route_stays_with_whoever_made_it() {
        assert!(additions(true, &['s'], &[]).is_empty());
        assert_eq!(additions(false, &['s', 'o'], &['s']), ['s']);
    }
}
