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
    auth::{AuthPolicy, Authenticator, Authenticators, CredentialIndex},
    cors::Cors,
    endpoint::EndpointState,
    rate_limit::RateLimits,
    route_table::RouteTable,
    target::Target,
};
use crate::{
    delivery::{Grants, Provisioning},
    dialects,
    http::dialect::{Mount, Protection, Setup},
    runtime::{reload_cache::ReloadCache, telemetry::metrics::sidecar::RouteMeter},
};

/// Makes the targets of one configuration.
pub(super) struct Builder<'a> {
    grants: &'a Grants,
    provisioning: &'a Provisioning,
    cache: &'a mut ReloadCache,
    authenticators: Authenticators,
    later_authenticators: watch::Receiver<Authenticators>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(
        grants: &'a Grants,
        provisioning: &'a Provisioning,
        cache: &'a mut ReloadCache,
        later_authenticators: watch::Receiver<Authenticators>,
    ) -> Self {
        Self {
            grants,
            provisioning,
            cache,
            authenticators: Authenticators::new(),
            later_authenticators,
        }
    }

    pub(super) fn into_authenticators(self) -> Authenticators {
        self.authenticators
    }

    /// Adds the targets of `endpoint` to `table`.
    pub(super) fn endpoint(
        &mut self,
        endpoint: &Endpoint,
        table: &mut RouteTable,
    ) -> Arc<EndpointState> {
        let Endpoint { id, settings, .. } = endpoint;
        let dialect = dialects::of(endpoint);
        let (all, each) = (settings.rate_limit.as_ref(), settings.caller_rate_limit.as_ref());
        let served = Arc::new(EndpointState {
            routing: dialect.routing(),
            dialect,
            cors: settings.cors.as_ref().map(Cors::new),
            limits: RateLimits::new(&id.to_string(), all, each, self.cache),
            proxies: settings.trusted_proxies.iter().filter_map(|net| parse_network(net)).collect(),
        });
        let credentials = endpoint
            .exposed
            .as_ref()
            .map(|to| Arc::new(CredentialIndex::new(endpoint, to, self.grants)));
        let own = Arc::new(
            self.grants.caller(|one| credentials.is_none() && endpoint.subscriptions.contains(one)),
        );

        for route in [None].into_iter().chain(endpoint.routes.iter().map(Some)) {
            let name = match route {
                Some(route) => format!("{id} {} {}", route.method().as_str(), route.path),
                None => id.to_string(),
            };
            let auth_policy = credentials.as_ref().map_or_else(
                || AuthPolicy::Open(Arc::clone(&own)),
                |credentials| {
                    let later = self.later_authenticators.clone();
                    let authenticator = Arc::new(Authenticator::new(
                        &name,
                        endpoint,
                        &*served.dialect,
                        route,
                        credentials,
                        self.cache,
                        later,
                    ));
                    self.authenticators.insert(name.clone(), Arc::clone(&authenticator));
                    AuthPolicy::Guarded(authenticator)
                },
            );
            table.listings.extend(Listing::new(endpoint, route, &auth_policy, &served));
            if let Err(cause) = self.mount(&name, endpoint, &served, route, &auth_policy, table) {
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
        served: &Arc<EndpointState>,
        route: Option<&Route>,
        auth_policy: &AuthPolicy,
        table: &mut RouteTable,
    ) -> Result<(), String> {
        let mut setup = Setup { endpoint, cache: self.cache, provisioning: self.provisioning };
        let mounts = match route {
            Some(route) => served.dialect.route(route, &mut setup)?,
            None => served.dialect.mounts(&mut setup),
        };
        let schema = route.and_then(|route| route.request_schema.as_ref());
        let schema =
            schema.map(|json| compile_json(&json.to_string()).map(Arc::new)).transpose()?;
        let all = route.and_then(|route| route.rate_limit.as_ref());
        let limits = RateLimits::new(
            name,
            all,
            route.and_then(|r| r.caller_rate_limit.as_ref()),
            self.cache,
        );
        let inserted = mounts.into_iter().map(|Mount { method, path, protection, handler }| {
            let is_full = protection == Protection::Full;
            let target = Target {
                endpoint: Arc::clone(served),
                is_whole_api: route.is_none(),
                meter: self
                    .cache
                    .get((&endpoint.id, &path), || RouteMeter::new(Some(&endpoint.id), &path)),
                auth_policy: if protection == Protection::None {
                    AuthPolicy::Open(Arc::default())
                } else {
                    auth_policy.clone()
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
