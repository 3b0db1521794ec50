//! Converts an entry of KrakenD's `endpoints` list into a route.

use serde_json::{Value, json};
use weir_crds::resources::{
    BackendEncoding, Method, OutputEncoding, Route, StaticData, StaticWhen,
};

use super::{
    Context, backend,
    brokers::Needs,
    fields::{Converted, Fields},
    protection,
};

pub(super) fn route(
    fields: Fields<'_>,
    context: &Context<'_>,
    needs: &mut Needs,
) -> Converted<Route> {
    fields.read(|fields| {
        let service = context.service;
        let path = fields
            .text("endpoint")?
            .ok_or_else(|| fields.about("endpoint", "this field is required"))?;
        let output = fields.text("output_encoding")?.or_else(|| service.output_encoding.clone());
        let mut route = Route {
            path: path_of(&path),
            method: Some(fields.method()?.unwrap_or(Method::Get)),
            timeout: fields.duration("timeout")?.or(service.timeout),
            cache_ttl: fields.duration("cache_ttl")?.or(service.cache_ttl),
            concurrent_calls: fields.take("concurrent_calls")?.filter(|calls| *calls > 1),
            input_headers: fields.or_default("input_headers")?,
            input_query_strings: fields.or_default("input_query_strings")?,
            output_encoding: output
                .as_ref()
                .and_then(|name| serde_json::from_value(json!(name)).ok()),
            ..Route::default()
        };
        for one in fields.objects("backend")? {
            let backend = one.read(|one| backend::read(one, &route, context, needs))?;
            route.backends.push(backend);
        }
        match &*route.backends {
            [] => return Err(fields.about("backend", "an endpoint needs a backend")),
            // With an unknown output encoding, KrakenD uses the encoding of a sole backend.
            [only] if output.is_some() && route.output_encoding.is_none() => {
                route.output_encoding = match only.encoding {
                    Some(BackendEncoding::String) => Some(OutputEncoding::String),
                    Some(BackendEncoding::Xml) => Some(OutputEncoding::Xml),
                    Some(BackendEncoding::NoOp) => Some(OutputEncoding::NoOp),
                    _ => None,
                };
            }
            _ => {}
        }
        fields
            .section("extra_config")?
            .read(|extra| namespaces(extra, &mut route, context, needs))?;

        if route.is_no_op() {
            (route.cache_ttl, route.static_data, route.sequential) = (None, None, false);
        }
        let is_once = route.is_no_op() || route.backends.iter().any(|one| one.hosts.is_empty());
        if route.concurrent_calls.take_if(|_| is_once).is_some() {
            fields.note("concurrent_calls", "a stream or a message is sent only once");
        }
        Ok(route)
    })
}

/// KrakenD's router takes `:name` for a placeholder too.
fn path_of(written: &str) -> String {
    let segments = written.strip_prefix('/').unwrap_or(written).split('/').map(|segment| {
        segment
            .strip_prefix(':')
            .map_or_else(|| backend::escape(segment), |name| format!("{{{name}}}"))
    });
    format!("/{}", segments.collect::<Vec<_>>().join("/"))
}

fn namespaces(
    extra: &mut Fields<'_>,
    route: &mut Route,
    context: &Context<'_>,
    needs: &mut Needs,
) -> Converted<()> {
    if let Some(validator) = extra.object("auth/validator")? {
        route.jwt = Some(validator.read(|fields| protection::jwt(fields, route, context, needs))?);
    }
    if let Some(limits) = extra.object("qos/ratelimit/router")? {
        (route.rate_limit, route.caller_rate_limit) =
            limits.read(|fields| protection::router_limits(fields, route))?;
    }
    route.request_schema = extra.take("validation/json-schema")?.map(schema);

    let mut proxy = extra.section("proxy")?;
    route.sequential = proxy.or_default("sequential")?;
    let steps = backend::flatmap(&mut proxy)?;
    if route.backends.len() > 1 {
        route.flatmap = steps;
    }
    if let Some(mut fixed) = proxy.object("static")? {
        let when = match fixed.text("strategy")?.as_deref() {
            Some("success") => StaticWhen::Success,
            Some("errored") => StaticWhen::Errored,
            Some("complete") => StaticWhen::Complete,
            Some("incomplete") => StaticWhen::Incomplete,
            _ => StaticWhen::Always,
        };
        route.static_data = fixed.take("data")?.map(|data| StaticData { data, when });
    }
    extra.refuse_the_rest()
}

/// KrakenD knows no draft after 7, under which `format` is checked too.
fn schema(mut schema: Value) -> Value {
    if let Value::Object(fields) = &mut schema {
        fields.entry("$schema").or_insert(json!("http://json-schema.org/draft-07/schema#"));
    }
    keep_null_constants(&mut schema);
    schema
}

/// Null fields in a manifest count as absent, which would make the schema more permissive.
fn keep_null_constants(schema: &mut Value) {
    match schema {
        Value::Object(fields) => {
            if fields.get("const").is_some_and(Value::is_null) {
                fields.remove("const");
                fields.insert("enum".to_owned(), json!([null]));
            }
            fields.values_mut().for_each(keep_null_constants);
        }
        Value::Array(items) => items.iter_mut().for_each(keep_null_constants),
        _ => {}
    }
}
