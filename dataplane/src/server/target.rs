//! A mount with all that protects it: identity, then rate limits, then the request's schema.

use std::{net::IpAddr, sync::Arc};

use axum::{body::Body, extract::Request, response::Response};
use http::{HeaderValue, Method, header, request::Parts};
use ipnet::IpNet;
use tokio::{sync::watch, time::Instant};
use weir_crds::{
    config::sidecar::Endpoint,
    expr::schema::{Validator, compile_json},
    resources::{Route, parse_network},
};

use super::{
    Peer,
    auth::{self, Admission, Door, Gate, Gates, Roster},
    cors::Cors,
    rate_limit::Rates,
    route_table::{Placeholders, Table},
};
use crate::{
    delivery::{Caller, Grants, Provisioning},
    dialects,
    http::{
        body,
        dialect::{AnyHandler, Dialect, Mount, Protection, Routing, Setup, Visit},
    },
    runtime::{
        error::{ErrorKind, Result},
        reload_cache::Kept,
        telemetry::metrics::sidecar::RouteMeter,
    },
};

/// What the targets of one ApiEndpoint share.
pub(super) struct Served {
    pub(super) dialect: Arc<dyn Dialect>,
    pub(super) routing: Routing,
    pub(super) cors: Option<Cors>,
    limits: Rates,
    proxies: Vec<IpNet>,
}

pub(super) struct Target {
    pub(super) endpoint: Arc<Served>,
    pub(super) is_whole_api: bool,
    pub(super) meter: Arc<RouteMeter>,
    door: Door,
    /// Absent where no rate limit applies, not even the endpoint's.
    limits: Option<Rates>,
    schema: Option<Arc<Validator>>,
    handler: Arc<dyn AnyHandler>,
}

impl Target {
    /// `instead` takes the place of the caller whom the endpoint admits.
    pub(super) async fn serve(
        &self,
        mut head: Parts,
        mut body: Body,
        peer: &Peer,
        placeholders: Placeholders,
        instead: Option<&Arc<Caller>>,
    ) -> Response {
        let Served { dialect, routing, limits, .. } = &*self.endpoint;
        let began = Instant::now();
        let mut values = placeholders.iter().flat_map(|(_, value)| value);
        if routing.decodes_path && values.any(|byte| b"%?#".contains(byte)) {
            let cause = "a placeholder's value holds %, ? or #; leave those out";
            return dialect.refuse(ErrorKind::BadInput.because(cause), &head);
        }
        let Admission { caller, claims, standing } =
            match self.door.admit(&mut head, peer, &**dialect).await {
                Ok(admission) => admission,
                Err(error) => return self.door.challenge(dialect.refuse(error, &head)),
            };
        let (caller, address) =
            (instead.cloned().unwrap_or(caller), self.endpoint.address(&head, peer));
        let visit = Visit { caller, placeholders, claims, address, began, standing };

        if let Some(Err((error, wait))) =
            self.limits.as_ref().map(|own| Rates::check([own, limits], &visit, &head))
        {
            let mut response = dialect.refuse(error, &head);
            let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from(seconds.max(1)));
            return response;
        }
        let mut _held = None;
        if let Some(schema) = &self.schema {
            match validate(schema, &mut head, body).await {
                Ok(whole) => (body, _held) = (Body::from(whole.bytes.clone()), Some(whole)),
                Err(error) => return dialect.refuse(error, &head),
            }
        }

        let Some(standing) = visit.standing.clone() else {
            return self.handler.call(visit, Request::from_parts(head, body)).await;
        };
        // What changes something is left to finish, so that its caller learns the outcome.
        let is_poll = head.method == Method::GET;
        let handling = self.handler.call(visit, Request::from_parts(head, body));
        let response = tokio::select! {
            biased;
            response = handling => response,
            error = async { Arc::clone(&standing).lost().await }, if is_poll => {
                return self.door.challenge(dialect.refuse(error, &Request::new(()).into_parts().0));
            }
        };
        response.map(|body| auth::until_lost(body, standing))
    }
}

async fn validate(schema: &Validator, head: &mut Parts, body: Body) -> Result<body::Whole> {
    let whole = body::read(&head.headers, body).await?;
    body::forget_coding(&mut head.headers);
    let json = crate::runtime::json::parse(&whole.bytes).map_err(|error| {
        ErrorKind::BadInput
            .because(format!("the body is not JSON that this route can check: {error}"))
    })?;
    schema.validate(&json).map_err(|error| {
        let (place, cause) = (error.instance_path(), error.masked());
        ErrorKind::BadInput
            .because(format!("the body does not fit the route's schema at \"{place}\": {cause}"))
    })?;
    Ok(whole)
}

impl Served {
    /// The nearest address on the request's way that is no trusted proxy's.
    fn address(&self, head: &Parts, peer: &Peer) -> IpAddr {
        let is_trusted = |address: &IpAddr| self.proxies.iter().any(|net| net.contains(address));
        let mut nearest = peer.address.ip().to_canonical();
        if !is_trusted(&nearest) {
            return nearest;
        }
        let name = if head.headers.contains_key("x-forwarded-for") {
            "x-forwarded-for"
        } else {
            "x-real-ip"
        };
        let lines = head.headers.get_all(name).iter().rev();
        let hops = lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(','));
        for hop in hops.map_while(|hop| hop.trim().parse().ok()) {
            nearest = hop;
            if !is_trusted(&nearest) {
                break;
            }
        }
        nearest
    }
}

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
                    let gate =
                        Arc::new(Gate::new(&name, endpoint, route, roster, self.kept, later));
                    self.gates.insert(name.clone(), Arc::clone(&gate));
                    Door::Guarded(gate)
                },
            );
            table.listings.extend(super::api_docs::Listing::new(endpoint, route, &door, &served));
            if let Err(cause) = self.mount(&name, endpoint, &served, route, &door, table) {
                // Each of several endpoints of one dialect brings the same health check.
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
