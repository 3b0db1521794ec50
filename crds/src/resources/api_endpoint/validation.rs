//! The checks of an ApiEndpoint that its schema cannot express.

use http::{HeaderName, Uri};

use crate::{
    Fault, HumanDuration, did_you_mean,
    expr::{
        schema::Schema,
        template::{Part, RoutePath, Source, Template},
    },
    resources::{
        ApiEndpoint, ApiEndpointSpec, Backend, BackendEncoding, CallerKey, CallerRateLimit,
        Dialect, Exposure, FlatmapOp, FlatmapStep, Jwt, ProduceRoute, RateLimit, Route, Validate,
        api_endpoint::dialects, ensure, parse_network, url_fault,
    },
};

/// The longest timeout, and the longest period of a rate limit.
const LONGEST: HumanDuration = HumanDuration::seconds(366 * 86_400);

type Checked = Result<(), Fault>;

/// Prefixes the field of a fault with `parent`.
fn within(parent: &str, checked: Checked) -> Checked {
    checked.map_err(|fault| Fault { field: format!("{parent}.{}", fault.field), ..fault })
}

/// Refuses the first of `fields` that is set.
fn refuse_set(fields: &[(&str, bool)], message: &str) -> Checked {
    fields.iter().try_for_each(|(field, is_set)| ensure(!is_set, field, message))
}

impl Validate for ApiEndpoint {
    fn validate(&self) -> Vec<Fault> {
        let routes = self.spec.routes.iter().enumerate();
        let routes =
            routes.map(|(at, one)| within(&format!("routes[{at}]"), route(one, &self.spec)));
        let all = [endpoint(&self.spec)].into_iter().chain(routes);
        let provisioning = self.spec.provisioning.iter().map(|limits| limits.check(self));
        let all = all.map(|checked| within("spec", checked)).chain(provisioning);
        all.filter_map(Result::err).collect()
    }
}

fn endpoint(spec: &ApiEndpointSpec) -> Checked {
    let has_pods = spec.pod_selector.is_some();
    let message = "only a gateway has replicas; remove this or podSelector";
    ensure(!has_pods || spec.replicas.is_none(), "replicas", message)?;
    if spec.exposure.or(has_pods.then_some(Exposure::Pod)) == Some(Exposure::Pod)
        && let Some(field) = spec.field_for_exposure()
    {
        return Err(Fault::invalid(field, "this is for exposed endpoints; set exposure: Cluster"));
    }
    let is_listed = spec.anonymous.as_ref().is_none_or(|name| spec.subscriptions.contains(name));
    ensure(is_listed, "anonymous", "name one of spec.subscriptions")?;
    dialects::check_settings(spec)?;
    for (at, network) in spec.trusted_proxies.iter().enumerate() {
        let message = "write an address, or a network such as 10.0.0.0/8";
        ensure(parse_network(network).is_some(), &format!("trustedProxies[{at}]"), message)?;
    }
    if let Some(cors) = &spec.cors {
        for (at, origin) in cors.allow_origins.iter().enumerate() {
            let field = format!("cors.allowOrigins[{at}]");
            let host = origin.split_once("://").map(|(_, host)| host);
            let is_origin = host.is_some_and(|h| !h.contains('/') && h.matches('*').count() <= 1);
            let message = "write an origin as https://shop.example, with no path and one * at most";
            ensure(is_origin || origin == "*", &field, message)?;
            let message =
                "browsers send no credentials to *; list origins, or drop allowCredentials";
            ensure(origin != "*" || !cors.allow_credentials, &field, message)?;
        }
    }
    spec.jwt.iter().try_for_each(|settings| within("jwt", jwt(settings)))?;
    limits(spec.rate_limit.as_ref(), spec.caller_rate_limit.as_ref(), &[])
}

fn jwt(jwt: &Jwt) -> Checked {
    ensure(
        jwt.key_sources() == 1,
        "jwksUrl",
        "set exactly one of jwks, jwksSecretName and jwksUrl",
    )?;
    let has_keys =
        |set: &serde_json::Value| set["keys"].get(0).is_some_and(|k| k["kty"].is_string());
    ensure(jwt.jwks.as_ref().is_none_or(has_keys), "jwks", "write a set as {keys: [{kty: …}]}")?;
    if let Some(cause) = jwt.jwks_url.as_deref().and_then(url_fault) {
        return Err(Fault::invalid("jwksUrl", cause));
    }
    let are_names = jwt.claim_headers.keys().all(|name| HeaderName::try_from(name).is_ok());
    ensure(are_names, "claimHeaders", "each key is a header's name, and its value a claim's")
}

fn duration(duration: Option<HumanDuration>, field: &str) -> Checked {
    let fits = duration.is_none_or(|duration| !duration.get().is_zero() && duration <= LONGEST);
    ensure(fits, field, &format!("give 1ms to {LONGEST}"))
}

fn limits(all: Option<&RateLimit>, each: Option<&CallerRateLimit>, names: &[String]) -> Checked {
    duration(all.and_then(|limit| limit.every), "rateLimit.every")?;
    let Some(CallerRateLimit { limit, by, name }) = each else { return Ok(()) };
    duration(limit.every, "callerRateLimit.every")?;
    let field = "callerRateLimit.name";
    let is_named = matches!(by, CallerKey::Header | CallerKey::Placeholder);
    ensure(
        is_named == name.is_some(),
        field,
        "set name for Header and Placeholder, and only for those",
    )?;
    let is_known =
        *by != CallerKey::Placeholder || name.as_ref().is_some_and(|n| names.contains(n));
    ensure(is_known, field, "name a placeholder of the route's path")
}

fn route(route: &Route, spec: &ApiEndpointSpec) -> Checked {
    let path = RoutePath::parse(&route.path).map_err(|cause| Fault::invalid("path", cause))?;
    let message = "a placeholder must be a whole segment, unless midSegmentPlaceholders is true";
    ensure(!path.is_mid_segment || spec.mid_segment_placeholders, "path", message)?;
    spec.dialect.check_path(&route.path)?;
    if let Some(own) = &route.jwt {
        within("jwt", jwt(&own.over(spec.jwt.as_ref())))?;
    }
    limits(route.rate_limit.as_ref(), route.caller_rate_limit.as_ref(), &path.placeholders)?;
    let schema = route.request_schema.as_ref().map(|json| Schema::Json(json.to_string()));
    if let Some(cause) = schema.and_then(|schema| schema.fault()) {
        return Err(Fault::invalid("requestSchema", cause));
    }
    duration(route.timeout, "timeout")?;
    flatmap(&route.flatmap)?;

    let has_token = route.jwt.is_some() || spec.jwt.is_some();
    let scope = Scope { placeholders: &path.placeholders, has_token, earlier: 0 };
    scope.topics(route.produce.as_ref(), route.consume.as_ref().map(|of| &*of.topic))?;
    if let Some(key) = route.consume.as_ref().and_then(|of| of.routing_key.as_ref()) {
        spec.dialect.check_routing_key_support()?;
        scope.routing_key(key, "consume.routingKey")?;
    }
    let shaping = [
        ("cacheTtl", route.cache_ttl.is_some()),
        ("concurrentCalls", route.concurrent_calls.is_some()),
        ("flatmap", !route.flatmap.is_empty()),
        ("staticData", route.static_data.is_some()),
        ("sequential", route.sequential),
    ];
    if route.backends.is_empty() {
        refuse_set(&shaping, "this needs backends")?;
        refuse_set(
            &[("inputQueryStrings", !route.input_query_strings.is_empty())],
            "this needs backends",
        )?;
        if spec.dialect.treats_topics_as_backends() {
            return ensure(!route.is_no_op(), "outputEncoding", "no-op needs a backend with hosts");
        }
        let passing = [
            ("inputHeaders", !route.input_headers.is_empty()),
            ("outputEncoding", route.output_encoding.is_some()),
            ("timeout", route.timeout.is_some() && route.consume.is_some()),
        ];
        refuse_set(&passing, "this needs backends")?;
        let message = "ack and nack go below the path, so it cannot end in a wildcard";
        return ensure(
            route.consume.is_none() || !path.has_wildcard || spec.dialect != Dialect::Weir,
            "path",
            message,
        );
    }
    if route.is_no_op() {
        let is_sole = matches!(&*route.backends, [only] if !only.hosts.is_empty());
        ensure(is_sole, "backends", "no-op takes exactly one backend, with hosts")?;
        refuse_set(&shaping, "no-op returns one response unchanged; remove this")?;
    }
    route.backends.iter().enumerate().try_for_each(|(at, one)| {
        let scope = Scope { earlier: if route.sequential { at } else { 0 }, ..scope };
        within(&format!("backends[{at}]"), backend(one, route, scope))
    })
}

fn backend(backend: &Backend, route: &Route, scope: Scope<'_>) -> Checked {
    let is_http = !backend.hosts.is_empty();
    let kinds = [is_http, backend.produce.is_some(), backend.consume.is_some()];
    let count = kinds.into_iter().filter(|is_set| *is_set).count();
    ensure(count == 1, "hosts", "set exactly one of hosts, produce and consume")?;
    for (at, host) in backend.hosts.iter().enumerate() {
        let is_url = url_fault(host).is_none() && host.parse::<Uri>().is_ok();
        ensure(is_url, &format!("hosts[{at}]"), "write a host as http://crm:8080")?;
    }
    scope.topics(backend.produce.as_ref(), backend.consume.as_ref().map(|of| &*of.topic))?;
    let is_keyed = backend.consume.as_ref().is_some_and(|of| of.routing_key.is_some());
    ensure(!is_keyed, "consume.routingKey", "only a route's own consume has this; remove it")?;
    if let Some(pattern) = &backend.url_pattern {
        let is_plain = |c: char| c.is_ascii_graphic() && !"#\"<>\\`".contains(c);
        let fits =
            |part: &Part| !matches!(part, Part::Literal(text) if !text.chars().all(is_plain));
        let fits = scope.template(pattern, "urlPattern")?.parts().iter().all(fits);
        ensure(
            fits,
            "urlPattern",
            "it has a character that is not allowed in a URL; percent-encode that",
        )?;
    }
    if !is_http {
        let for_http = [
            ("urlPattern", backend.url_pattern.is_some()),
            ("method", backend.method.is_some()),
            ("ca", backend.ca.is_some()),
            ("errorDetails", backend.error_details.is_some()),
            ("passErrorStatus", backend.pass_error_status),
        ];
        refuse_set(&for_http, "this needs hosts")?;
        let message = "copies of a call would repeat or lose messages; remove concurrentCalls";
        ensure(route.concurrent_calls.is_none_or(|calls| calls == 1), "hosts", message)?;
    }
    let is_no_op = backend.encoding.map(|encoding| encoding == BackendEncoding::NoOp);
    let message = "no-op must be both the route's outputEncoding and its backend's encoding";
    ensure(is_no_op.is_none_or(|is| is == route.is_no_op()), "encoding", message)?;
    if route.is_no_op() || backend.produce.is_some() {
        let shaping = [
            ("isCollection", backend.is_collection),
            ("target", backend.target.is_some()),
            ("allow", !backend.allow.is_empty()),
            ("deny", !backend.deny.is_empty()),
            ("mapping", !backend.mapping.is_empty()),
            ("flatmap", !backend.flatmap.is_empty()),
            ("group", backend.group.is_some()),
            ("errorDetails", backend.error_details.is_some()),
            ("passErrorStatus", backend.pass_error_status),
        ];
        refuse_set(&shaping, "this backend returns no data to reshape; remove this")?;
    }
    flatmap(&backend.flatmap)?;
    limits(backend.rate_limit.as_ref(), None, &[])?;
    backend.circuit_breaker.iter().try_for_each(|breaker| {
        duration(breaker.interval, "circuitBreaker.interval")?;
        duration(breaker.open_for, "circuitBreaker.openFor")
    })
}

fn flatmap(steps: &[FlatmapStep]) -> Checked {
    steps.iter().enumerate().try_for_each(|(at, step)| {
        let fits = step.op == FlatmapOp::Delete || step.paths.len() == 2;
        ensure(fits, &format!("flatmap[{at}].paths"), "Move and Append take two paths: from, to")
    })
}

/// What a template may use.
#[derive(Clone, Copy)]
struct Scope<'a> {
    placeholders: &'a [String],
    has_token: bool,
    /// How many backends have answered before.
    earlier: usize,
}

impl Scope<'_> {
    fn template(self, text: &str, field: &str) -> Result<Template, Fault> {
        let template = Template::parse(text).map_err(|cause| Fault::invalid(field, cause))?;
        for name in template.placeholders() {
            let message = match Source::of(name) {
                _ if self.placeholders.iter().any(|known| known == name) => continue,
                Source::Claim(_) if self.has_token => continue,
                Source::Answer { backend, .. } if backend < self.earlier => continue,
                Source::Claim(_) => format!("{{{name}}} needs a token; set jwt"),
                Source::Answer { .. } => {
                    format!("{{{name}}} needs sequential: true, and a backend before this one")
                }
                Source::Path => {
                    let hint = did_you_mean(name, self.placeholders.iter().map(String::as_str));
                    format!("the path has no placeholder {{{name}}}.{hint}")
                }
            };
            return Err(Fault::invalid(field, message));
        }
        Ok(template)
    }

    fn routing_key(self, text: &str, field: &str) -> Checked {
        let is_of_request = !self.template(text, field)?.mentions("message");
        ensure(is_of_request, field, "a routing key comes from the request, not from the message")
    }

    fn topics(self, produce: Option<&ProduceRoute>, consumed: Option<&str>) -> Checked {
        if let Some(topic) = consumed {
            self.template(topic, "consume.topic")?;
        }
        let Some(ProduceRoute { topic, key, routing_key, headers }) = produce else {
            return Ok(());
        };
        self.template(topic, "produce.topic")?;
        if let Some(key) = key {
            self.template(key, "produce.key")?;
        }
        if let Some(key) = routing_key {
            self.routing_key(key, "produce.routingKey")?;
        }
        for (name, value) in headers {
            ensure(
                !name.is_empty() && !name.contains('\0'),
                "produce.headers",
                "name each header",
            )?;
            self.template(value, &format!("produce.headers.{name}"))?;
        }
        Ok(())
    }
}
