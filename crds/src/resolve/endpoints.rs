//! Resolves each ApiEndpoint's callers, port and routes. If two routes conflict, the older one
//! wins.

use std::collections::BTreeMap;

use super::{
    Faults, Host, Resources, Workload, auth, compat,
    input::{is_deleting, not_found, oldest_first},
    subscriptions,
};
use crate::{
    Fault, Id, Kind, Reason,
    config::sidecar,
    expr::template::RoutePath,
    resources::{
        ApiEndpoint, ApiEndpointSpec, Dialect, Exposure, Route, SubscriptionSpec, exposed_name,
    },
};

const MAX_SERVICE_NAME: usize = 63;

/// The endpoint as the sidecar of `workload` serves it, if it does. `is_own` selects the
/// Subscriptions that the workload itself acts as.
pub(super) fn served_by(
    endpoint: &sidecar::Endpoint,
    workload: &Workload,
    is_own: impl Fn(&Id) -> bool,
) -> Option<sidecar::Endpoint> {
    if let Workload::Pod { service_account, labels } = workload {
        let is_chosen = match &endpoint.settings.pod_selector {
            Some(selector) => selector.matches(labels),
            None => service_account.name == exposed_name(&endpoint.id.name),
        };
        if !is_chosen || service_account.namespace != endpoint.id.namespace {
            return None;
        }
    }
    let mut served = endpoint.clone();
    if served.exposed.is_none() {
        served.subscriptions.retain(is_own);
    }
    (served.exposed.is_some() || !served.subscriptions.is_empty()).then_some(served)
}

pub(super) fn resolve(
    resources: &Resources,
    host: Host,
    subscriptions: &BTreeMap<Id, subscriptions::Resolved>,
    faults: &mut Faults,
) -> Vec<sidecar::Endpoint> {
    let mut claims = Claims { host, holders: BTreeMap::new() };
    let mut resolved = Vec::new();
    for (id, endpoint) in oldest_first(&resources.endpoints) {
        if is_deleting(endpoint) || !faults.admit(Kind::ApiEndpoint, id, endpoint) {
            continue;
        }
        let spec = &endpoint.spec;
        if faults.keep(Kind::ApiEndpoint, id, check_place(id, spec, host)).is_none() {
            continue;
        }
        let mut callers = BTreeMap::new();
        for (index, name) in spec.subscriptions.iter().enumerate() {
            let caller = Id::new(&id.namespace, name);
            if let Some(subscription) = resources.subscriptions.get(&caller) {
                callers.insert(caller, &subscription.spec);
            } else {
                let field = format!("spec.subscriptions[{index}]");
                let fault = not_found(&caller, &resources.subscriptions, &field);
                faults.add(Kind::ApiEndpoint, id, fault);
            }
        }

        let keys = super::dynamic::grants::keys(resources, id, spec)
            .filter(|_| spec.dialect.manages_topics());
        callers.extend(
            keys.filter_map(|(key, _)| {
                Some((key.clone(), &resources.subscriptions.get(key)?.spec))
            }),
        );

        let mut routes = Vec::new();
        for (index, route) in spec.routes.iter().enumerate() {
            let field = format!("spec.routes[{index}]");
            faults.keep(
                Kind::ApiEndpoint,
                id,
                check_grants(route, (&id.namespace, spec.dialect), &callers, &field),
            );
            let claimed = claims.claim(endpoint, &paths_of(route, spec), &format!("{field}.path"));
            routes.extend(faults.keep(Kind::ApiEndpoint, id, claimed).map(|()| route.clone()));
        }
        let exposure = exposure_of(spec, host);
        let mut base_paths = spec.base_paths(exposure);
        base_paths.retain(|base| {
            let claimed =
                claims.claim(endpoint, &[("The API under", base.clone())], "spec.dialect");
            faults.keep(Kind::ApiEndpoint, id, claimed).is_some()
        });

        let mut exposed = None;
        if exposure == Exposure::Cluster {
            let credentials =
                callers.keys().filter_map(|id| Some(subscriptions.get(id)?.credentials.clone()));
            exposed = auth::resolve(resources, id, spec, credentials.collect(), faults);
            if exposed.is_none() {
                continue;
            }
        }
        let former_ids = callers.iter().filter_map(|(id, caller)| {
            Some((id.name.clone(), compat::former_id(caller)?.to_owned()))
        });
        resolved.push(sidecar::Endpoint {
            gravitee_ids: former_ids.collect(),
            id: id.clone(),
            subscriptions: callers.into_keys().collect(),
            routes,
            base_paths,
            settings: ApiEndpointSpec { routes: Vec::new(), ..spec.clone() },
            exposed,
            catalog: None,
        });
    }
    resolved
}

/// The exposure, with its default filled in. Outside a cluster there are no pods to select, so the
/// lack of a selector alone does not make a gateway there.
pub fn exposure_of(spec: &ApiEndpointSpec, host: Host) -> Exposure {
    let is_gateway = spec.pod_selector.is_none()
        && (host == Host::Cluster || spec.field_for_exposure().is_some());
    spec.exposure.unwrap_or(if is_gateway { Exposure::Cluster } else { Exposure::Pod })
}

/// Checks that a cluster has pods to serve the endpoint, and can give it a Service.
fn check_place(id: &Id, spec: &ApiEndpointSpec, host: Host) -> Result<(), Fault> {
    let name = exposed_name(&id.name);
    match (host, exposure_of(spec, host), &spec.pod_selector) {
        (Host::Cluster, Exposure::Pod, None) => Err(Fault::invalid(
            "spec.podSelector",
            "select the pods that serve these routes, or set exposure: Cluster for a gateway",
        )),
        (Host::Cluster, Exposure::Cluster, Some(pods)) if !pods.match_expressions.is_empty() => {
            let message = "a Service selects pods only by equal labels; use matchLabels";
            Err(Fault::new(Reason::Unsupported, "spec.podSelector.matchExpressions", message))
        }
        (Host::Cluster, Exposure::Cluster, _)
            if name.len() > MAX_SERVICE_NAME || name.contains('.') =>
        {
            let message = format!(
                "its Service cannot be called {name}; use no dots, and {MAX_SERVICE_NAME} \
                 characters at most in all"
            );
            Err(Fault::invalid("metadata.name", message))
        }
        _ => Ok(()),
    }
}

/// A route that none of its callers has a grant for could only ever answer 403.
fn check_grants(
    route: &Route,
    (home, dialect): (&str, Dialect),
    callers: &BTreeMap<Id, &SubscriptionSpec>,
    field: &str,
) -> Result<(), Fault> {
    let grants = |spec: &SubscriptionSpec, verb, topic| {
        let is_it = |other: &String| Id::parse(other, home) == Id::parse(topic, home);
        match verb {
            "produce" => spec.produce.iter().any(|entry| is_it(&entry.topic)),
            _ => spec.consume.iter().any(|entry| is_it(&entry.topic)),
        }
    };
    // A computed topic is checked on each call.
    let fixed = route.topics().filter(|(.., topic)| !topic.contains('{') && !callers.is_empty());
    let mut fixed = fixed.flat_map(|(inner, verb, list)| {
        let takes_list = compat::takes_topic_list(dialect, route);
        let topics = list.split(move |c| c == ',' && takes_list);
        topics.map(move |topic| (inner.clone(), verb, topic.trim()))
    });
    match fixed.find(|(_, verb, topic)| !callers.values().any(|spec| grants(spec, *verb, *topic))) {
        Some((inner, verb, topic)) => {
            let message = format!(
                "none of spec.subscriptions may {verb} {topic:?}; add it to spec.{verb} of one of them"
            );
            Err(Fault::new(Reason::NotFound, format!("{field}.{inner}"), message))
        }
        None => Ok(()),
    }
}

/// A method, and the shape of a path.
type Claim = (&'static str, String);

fn paths_of(route: &Route, spec: &ApiEndpointSpec) -> Vec<Claim> {
    let shape = RoutePath::parse(&route.path).map(|path| path.shape).unwrap_or_default();
    let settles = route.consume.is_some() && spec.dialect == Dialect::Weir;
    let verbs = ["ack", "nack", "extend"].into_iter().filter(|_| settles);
    let below = verbs.map(|verb| ("POST", format!("{}/{verb}", shape.trim_end_matches('/'))));
    [(route.method().as_str(), shape.clone())].into_iter().chain(below).collect()
}

/// Which endpoints serve each method and shape of path.
struct Claims<'a> {
    host: Host,
    holders: BTreeMap<Claim, Vec<&'a ApiEndpoint>>,
}

impl<'a> Claims<'a> {
    fn claim(&mut self, by: &'a ApiEndpoint, wanted: &[Claim], field: &str) -> Result<(), Fault> {
        for claim in wanted {
            let mut holders = self.holders.get(claim).into_iter().flatten();
            if let Some(holder) = holders.find(|holder| self.may_share_a_port(holder, by)) {
                let message = format!(
                    "{} {} is already served by ApiEndpoint {}; change the path or the method",
                    claim.0,
                    claim.1,
                    Id::of(*holder)
                );
                return Err(Fault::new(Reason::Conflict, field, message));
            }
        }
        for claim in wanted {
            self.holders.entry(claim.clone()).or_default().push(by);
        }
        Ok(())
    }

    fn may_share_a_port(&self, a: &ApiEndpoint, b: &ApiEndpoint) -> bool {
        let may_share_a_pod = match (self.host, &a.spec.pod_selector, &b.spec.pod_selector) {
            (Host::Local, ..) => true,
            (Host::Cluster, Some(ours), Some(theirs)) => {
                Id::of(a).namespace == Id::of(b).namespace && !ours.excludes(theirs)
            }
            (Host::Cluster, ..) => Id::of(a) == Id::of(b),
        };
        may_share_a_pod && exposure_of(&a.spec, self.host) == exposure_of(&b.spec, self.host)
    }
}
