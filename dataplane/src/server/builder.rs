//! Builds the route table of one configuration.

use std::sync::Arc;

use tokio::sync::watch;
use weir_crds::{
    config::sidecar::Endpoint,
    expr::schema::compile_json,
    resources::{Route, parse_network},
};

use super::{
    api_docs::Listing,
    auth::{Door, Gate, Gates, Roster},
    cors::Cors,
    endpoint::Served,
    rate_limit::Rates,
    route_table::Table,
    target::Target,
};
use crate::{
    delivery::{Grants, Provisioning},
    dialects,
    http::dialect::{Mount, Protection, Setup},
    runtime::{reload_cache::Kept, telemetry::metrics::sidecar::RouteMeter},
};

/// Makes the targets of one configuration.
pub(super) struct Builder<'a> {
    grants: &'a Grants,
    provisioning: &'a Provisioning,
    kept: &'a mut Kept,
    gates: Gates,
    later_gates: watch::Receiver<Gates>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        grants: &'a Grants,
        provisioning: &'a Provisioning,
        kept: &'a mut Kept,
        later_gates: watch::Receiver<Gates>,
    ) -> Self {
        Self { grants, provisioning, kept, gates: Gates::new(), later_gates }
    }

    pub(super) fn into_gates(self) -> Gates {
        self.gates
    }

    /// Adds the targets of `endpoint` to `table`.
    pub(super) fn endpoint(&mut self, endpoint: &Endpoint, table: &mut Table) -> Arc<Served> {
        let Endpoint { id, settings, .. } = endpoint;
        let dialect = dialects::of(endpoint);
        let (all, each) = (settings.rate_limit.as_ref(), settings.caller_rate_limit.as_ref());
        let served = Arc::new(Served {
            routing: dialect.routing(),
            dialect,
            cors: settings.cors.as_ref().map(Cors::new),
            limits: Rates::new(&id.to_string(), all, each, self.kept),
            proxies: settings.trusted_proxies.iter().filter_map(|net| parse_network(net)).collect(),
        });
        let roster =
            endpoint.exposed.as_ref().map(|to| Arc::new(Roster::new(endpoint, to, self.grants)));
        let own = Arc::new(
            self.grants.caller(|one| roster.is_none() && endpoint.subscriptions.contains(one)),
        );

        for route in [None].into_iter().chain(endpoint.routes.iter().map(Some)) {
            let name = match route {
                Some(route) => format!("{id} {} {}", route.method().as_str(), route.path),
                None => id.to_string(),
            };
            let door = roster.as_ref().map_or_else(
                || Door::Open(Arc::clone(&own)),
                |roster| {
                    let later = self.later_gates.clone();
                    let gate = Arc::new(Gate::new(
                        &name,
                        endpoint,
                        &*served.dialect,
                        route,
                        roster,
                        self.kept,
                        later,
                    ));
                    self.gates.insert(name.clone(), Arc::clone(&gate));
                    Door::Guarded(gate)
                },
            );
            table.listings.extend(Listing::new(endpoint, route, &door, &served));
            if let Err(cause) = self.mount(&name, endpoint, &served, route, &door, table) {
                // Several endpoints of one dialect each mount the same health check.
                if route.is_some() {
                    tracing::warn!("ApiEndpoint {name} is not served: {cause}");
                }
            }
        }
        served
    }

    fn mount(
        &mut self,
        name: &str,
        endpoint: &Endpoint,
        served: &Arc<Served>,
        route: Option<&Route>,
        door: &Door,
        table: &mut Table,
    ) -> Result<(), String> {
        let mut setup = Setup { endpoint, kept: self.kept, provisioning: self.provisioning };
        let mounts = match route {
            Some(route) => served.dialect.route(route, &mut setup)?,
            None => served.dialect.mounts(&mut setup),
        };
        let schema = route.and_then(|route| route.request_schema.as_ref());
        let schema =
            schema.map(|json| compile_json(&json.to_string()).map(Arc::new)).transpose()?;
        let all = route.and_then(|route| route.rate_limit.as_ref());
        let limits =
            Rates::new(name, all, route.and_then(|r| r.caller_rate_limit.as_ref()), self.kept);
        let inserted = mounts.into_iter().map(|Mount { method, path, protection, handler }| {
            let is_full = protection == Protection::Full;
            let target = Target {
                endpoint: Arc::clone(served),
                is_whole_api: route.is_none(),
                meter: self
                    .kept
                    .get((&endpoint.id, &path), || RouteMeter::new(Some(&endpoint.id), &path)),
                door: if protection == Protection::None {
                    Door::Open(Arc::default())
                } else {
                    door.clone()
                },
                limits: is_full.then(|| limits.clone()),
                schema: schema.clone().filter(|_| is_full),
                handler,
            };
            table.insert(method, &path, target)
        });
        inserted.collect::<Vec<_>>().into_iter().collect()
    }
}
