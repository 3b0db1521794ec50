//! ApiEndpoints: each route gets its callers, and a path that no older route has.

use std::collections::BTreeMap;

use super::{
    Faults, Host, Resources, Workload,
    input::{is_deleting, not_found, oldest_first},
};
use crate::{
    Fault, Id, Kind, Reason,
    resources::{ApiEndpoint, Method, Route, Selector, SubscriptionSpec},
    sidecar,
    template::RoutePath,
};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Resolved {
    selector: Option<Selector>,
    config: sidecar::Endpoint,
}

impl Resolved {
    /// The endpoint as the sidecar of `workload`, which acts for `subscriptions`, serves it.
    pub(super) fn served_by(
        &self,
        workload: &Workload,
        subscriptions: &[sidecar::Subscription],
    ) -> Option<sidecar::Endpoint> {
        if let Workload::Pod { labels, .. } = workload
            && !self.selector.as_ref()?.matches(labels)
        {
            return None;
        }
        let acts_for = |id: &Id| subscriptions.iter().any(|subscription| subscription.id == *id);
        self.config.subscriptions.iter().any(acts_for).then(|| {
            let mut config = self.config.clone();
            config.subscriptions.retain(acts_for);
            config
        })
    }
}

pub(super) fn resolve(resources: &Resources, host: Host, faults: &mut Faults) -> Vec<Resolved> {
    let mut claims = Claims { host, holders: BTreeMap::new() };
    let mut resolved = Vec::new();
    for (id, endpoint) in oldest_first(&resources.endpoints) {
        if is_deleting(endpoint) || !faults.admit(Kind::ApiEndpoint, id, endpoint) {
            continue;
        }
        let mut report = |fault| faults.add(Kind::ApiEndpoint, id, fault);
        if host == Host::Cluster && endpoint.spec.pod_selector.is_none() {
            report(Fault::invalid("spec.podSelector", "select the pods that serve these routes"));
            continue;
        }

        let mut callers = BTreeMap::new();
        for (index, name) in endpoint.spec.subscriptions.iter().enumerate() {
            let caller = Id::new(&id.namespace, name);
            if let Some(subscription) = resources.subscriptions.get(&caller) {
                callers.insert(caller, &subscription.spec);
            } else {
                let field = format!("spec.subscriptions[{index}]");
                report(not_found(&caller, &resources.subscriptions, &field));
            }
        }

        let mut routes = Vec::new();
        for (index, route) in endpoint.spec.routes.iter().enumerate() {
            let field = format!("spec.routes[{index}]");
            if !callers.is_empty()
                && let Err(fault) = check_grant(route, &id.namespace, &callers, &field)
            {
                report(fault);
            }
            match claims.claim(endpoint, route, &field) {
                Ok(()) => routes.push(route.clone()),
                Err(fault) => report(fault),
            }
        }
        let subscriptions = callers.into_keys().collect();
        resolved.push(Resolved {
            selector: endpoint.spec.pod_selector.clone(),
            config: sidecar::Endpoint { id: id.clone(), subscriptions, routes },
        });
    }
    resolved
}

/// A route that none of its callers has a grant for could only ever answer 403.
fn check_grant(
    route: &Route,
    home: &str,
    callers: &BTreeMap<Id, &SubscriptionSpec>,
    field: &str,
) -> Result<(), Fault> {
    let specs = callers.values();
    let (verb, topic, granted): (_, _, Vec<&String>) = match (&route.produce, &route.consume) {
        (Some(produce), _) => {
            ("produce", &produce.topic, specs.flat_map(|s| &s.produce).map(|e| &e.topic).collect())
        }
        (_, Some(consume)) => {
            ("consume", &consume.topic, specs.flat_map(|s| &s.consume).map(|e| &e.topic).collect())
        }
        (None, None) => return Ok(()),
    };
    if granted.iter().any(|other| Id::parse(other, home) == Id::parse(topic, home)) {
        return Ok(());
    }
    let message = format!(
        "none of spec.subscriptions may {verb} {topic:?}; add it to spec.{verb} of one of them"
    );
    Err(Fault::new(Reason::NotFound, format!("{field}.{verb}.topic"), message))
}

/// Which endpoints serve each method and shape of path.
struct Claims<'a> {
    host: Host,
    holders: BTreeMap<(Method, String), Vec<&'a ApiEndpoint>>,
}

impl<'a> Claims<'a> {
    fn claim(
        &mut self,
        endpoint: &'a ApiEndpoint,
        route: &Route,
        field: &str,
    ) -> Result<(), Fault> {
        let field = format!("{field}.path");
        let shape =
            RoutePath::parse(&route.path).map_err(|cause| Fault::invalid(&field, cause))?.shape;
        let mut wanted = vec![(route.method(), shape.clone())];
        if route.consume.is_some() {
            let base = shape.trim_end_matches('/');
            wanted.extend(
                ["ack", "nack", "extend"].map(|verb| (Method::Post, format!("{base}/{verb}"))),
            );
        }
        for claim in &wanted {
            let mut holders = self.holders.get(claim).into_iter().flatten();
            if let Some(holder) = holders.find(|holder| self.may_share_a_port(holder, endpoint)) {
                let message = format!(
                    "{} {} is served already by ApiEndpoint {}; change the path or the method",
                    claim.0.as_str(),
                    claim.1,
                    Id::of(*holder)
                );
                return Err(Fault::new(Reason::Conflict, field, message));
            }
        }
        for claim in wanted {
            self.holders.entry(claim).or_default().push(endpoint);
        }
        Ok(())
    }

    fn may_share_a_port(&self, a: &ApiEndpoint, b: &ApiEndpoint) -> bool {
        match (self.host, &a.spec.pod_selector, &b.spec.pod_selector) {
            (Host::Cluster, Some(ours), Some(theirs)) => {
                Id::of(a).namespace == Id::of(b).namespace && !ours.excludes(theirs)
            }
            _ => true,
        }
    }
}
