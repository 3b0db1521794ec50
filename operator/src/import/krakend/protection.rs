//! Converts KrakenD's settings for tokens, rate limits, circuit breakers and CORS.

use std::{collections::BTreeMap, fs, time::Duration};

use serde_json::Value;
use weir_crds::{
    HumanDuration,
    expr::template::RoutePath,
    resources::{
        Algorithm, CallerKey, CallerRateLimit, CircuitBreaker, Cors, Jwt, RateLimit, Route,
        ScopesMatch,
    },
};

use super::{
    Context,
    brokers::Needs,
    fields::{Converted, Fields},
};

/// How long to cache keys that KrakenD would fetch for each request.
const UNCACHED: HumanDuration = HumanDuration::seconds(5);
const SECOND: HumanDuration = HumanDuration::seconds(1);

pub(super) fn jwt(
    fields: &mut Fields<'_>,
    route: &Route,
    context: &Context<'_>,
    needs: &mut Needs,
) -> Converted<Jwt> {
    let header = fields.text("auth_header_name")?;
    let is_passed =
        |name: &str| route.input_headers.iter().any(|one| one.eq_ignore_ascii_case(name));
    let forwards = is_passed(header.as_deref().unwrap_or("authorization"));
    if !forwards && is_passed("*") {
        fields.note("", "* does not pass the token on; set jwt.forwardToken if a backend needs it");
    }
    let set = file(fields, "jwk_local_path", context)?;
    let is_cached = fields.or_default("cache")?;
    let kept_for =
        fields.take("cache_duration")?.filter(|seconds| *seconds > 0).map(HumanDuration::seconds);
    let url = fields.text("jwk_url")?.filter(|_| set.is_none());
    let scopes: Vec<String> = fields.or_default("scopes")?;
    let needs_all = fields.text("scopes_matcher")?.is_some_and(|matcher| matcher == "all");
    let propagated: Vec<(String, String)> = fields.or_default("propagate_claims")?;
    let jwt = Jwt {
        jwks_secret_name: set.map(|set| {
            needs.secret(&context.options.name, "keys", BTreeMap::from([("jwks.json", set)]))
        }),
        jwks_refresh: url.as_ref().and(if is_cached { kept_for } else { Some(UNCACHED) }),
        jwks_url: url,
        jwks_ca: file(fields, "jwk_local_ca", context)?,
        algorithms: vec![fields.take("alg")?.unwrap_or(Algorithm::RS256)],
        issuer: fields.text("issuer")?,
        audiences: fields.or_default("audience")?,
        leeway: fields.duration("leeway")?,
        roles: fields.or_default("roles")?,
        roles_claim: fields.text("roles_key")?,
        scopes_match: (!scopes.is_empty() && !needs_all).then_some(ScopesMatch::Any),
        scopes,
        scopes_claim: fields.text("scopes_key")?,
        header,
        cookie: fields.text("cookie_key")?.or_else(|| Some("access_token".to_owned())),
        claim_headers: propagated.into_iter().map(|(claim, header)| (header, claim)).collect(),
        forward_token: forwards.then_some(true),
        ..Jwt::default()
    };
    if fields.text("key_identify_strategy")?.is_some_and(|strategy| strategy != "kid") {
        fields.note(
            "key_identify_strategy",
            "Weir finds keys by kid, and tries all if there is none",
        );
    }
    fields.ignore(&[
        "disable_jwk_security",
        "roles_key_is_nested",
        "operation_debug",
        "failed_jwk_key_cooldown",
    ]);
    fields.refuse_the_rest().map(|()| jwt)
}

/// The text of the file that the field `name` names.
fn file(fields: &mut Fields<'_>, name: &str, context: &Context<'_>) -> Converted<Option<String>> {
    let Some(path) = fields.text(name)? else { return Ok(None) };
    let text =
        fs::read_to_string(context.folder.join(&path)).or_else(|_| fs::read_to_string(&path));
    text.map(Some).map_err(|error| fields.about(name, format!("{path} cannot be read: {error}")))
}

/// A rate that may have a fraction, and the time that it is for.
#[derive(Clone, Copy)]
struct Rate(f64, Duration);

impl Rate {
    fn per_second(self) -> f64 {
        self.0 / self.1.as_secs_f64()
    }

    #[expect(clippy::cast_possible_truncation, reason = "the numbers are clamped first")]
    fn limit(self, capacity: Option<f64>) -> Option<RateLimit> {
        let whole = |number: f64| number.clamp(1.0, 1e9) as i32;
        let scale = if self.0.fract() == 0.0 { 1 } else { 1000 };
        (self.0 > 0.0).then(|| RateLimit {
            rate: whole((self.0 * f64::from(scale)).round()),
            every: Some(self.1.saturating_mul(scale).into()).filter(|every| *every != SECOND),
            burst: Some(whole(capacity.filter(|given| *given > 0.0).unwrap_or(self.per_second()))),
        })
    }
}

fn rate(fields: &mut Fields<'_>) -> Converted<Rate> {
    Ok(Rate(
        fields.or_default("max_rate")?,
        fields.duration("every")?.unwrap_or(SECOND).max(SECOND).get(),
    ))
}

pub(super) fn shared_limit(fields: &mut Fields<'_>) -> Converted<Option<RateLimit>> {
    Ok(rate(fields)?.limit(fields.take("capacity")?))
}

pub(super) fn router_limits(
    fields: &mut Fields<'_>,
    route: &Route,
) -> Converted<(Option<RateLimit>, Option<CallerRateLimit>)> {
    let all = rate(fields)?;
    let capacity = fields.take("client_capacity")?.or((all.per_second() < 1.0).then_some(1.0));
    let each = Rate(fields.or_default("client_max_rate")?, all.1).limit(capacity);
    let key = fields.text("key")?;
    let by = match fields.text("strategy")?.map(|strategy| strategy.to_lowercase()).as_deref() {
        Some("header") => Some((CallerKey::Header, key)),
        Some("param") => {
            let mut names =
                RoutePath::parse(&route.path).unwrap_or_default().placeholders.into_iter();
            Some((
                CallerKey::Placeholder,
                key.and_then(|key| names.find(|name| name.eq_ignore_ascii_case(&key))),
            ))
        }
        Some("ip") | None => {
            if key.is_some_and(|header| !header.eq_ignore_ascii_case("x-forwarded-for")) {
                fields.note("key", "Weir reads addresses only from X-Forwarded-For and X-Real-IP");
            }
            Some((CallerKey::Address, None))
        }
        Some(_) => {
            fields
                .note("strategy", "this is none of ip, header and param, so clients have no limit");
            None
        }
    };
    fields.ignore(&["num_shards", "cleanup_period", "cleanup_threads"]);
    let each = each.zip(by).map(|(limit, (by, name))| CallerRateLimit { limit, by, name });
    Ok((all.limit(fields.take("capacity")?), each))
}

pub(super) fn breaker(fields: &mut Fields<'_>) -> Converted<CircuitBreaker> {
    fields.ignore(&["name", "log_status_change"]);
    let mut seconds =
        |name| Ok(fields.take(name)?.filter(|seconds| *seconds > 0).map(HumanDuration::seconds));
    Ok(CircuitBreaker {
        interval: seconds("interval")?,
        open_for: seconds("timeout")?,
        max_errors: fields.or_default("max_errors")?,
    })
}

pub(super) fn cors(fields: &mut Fields<'_>) -> Converted<Cors> {
    let mut list = |name, default: &[&str]| {
        let given = fields.take(name)?.filter(|list: &Vec<String>| !list.is_empty());
        Ok(given.unwrap_or_else(|| default.iter().map(|one| (*one).to_owned()).collect()))
    };
    let mut cors = Cors {
        allow_origins: list("allow_origins", &["*"])?,
        allow_methods: list("allow_methods", &["GET", "POST", "HEAD"])?
            .iter()
            .map(|one| one.to_uppercase())
            .collect(),
        allow_headers: list("allow_headers", &[])?,
        expose_headers: list("expose_headers", &[])?,
        allow_credentials: fields.or_default("allow_credentials")?,
        allow_private_network: fields.or_default("allow_private_network")?,
        max_age: fields.duration("max_age")?,
        preflight_status: fields.take("options_success_status")?,
    };
    if cors.allow_credentials && cors.allow_origins.iter().any(|origin| origin == "*") {
        fields.note(
            "allow_credentials",
            "browsers send no credentials to the origin *; list the origins",
        );
        cors.allow_credentials = false;
    }
    if fields.take::<Value>("options_passthrough")?.is_some_and(|passes| passes == true) {
        fields.note("options_passthrough", "Weir answers preflights itself");
    }
    fields.ignore(&["debug"]);
    Ok(cors)
}
