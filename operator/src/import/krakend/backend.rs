//! Converts an entry of KrakenD's `backend` list into a backend.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use weir_crds::resources::{Backend, BackendEncoding, FlatmapOp, FlatmapStep, Route};

use super::{
    Context,
    brokers::{self, Needs},
    fields::{Converted, Fields},
    protection,
};

const NOT_IN_A_URL: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'\\').add(b'`');

pub(super) fn escape(text: &str) -> String {
    utf8_percent_encode(text, NOT_IN_A_URL).to_string()
}

pub(super) fn read(
    fields: &mut Fields<'_>,
    route: &Route,
    context: &Context<'_>,
    needs: &mut Needs,
) -> Converted<Backend> {
    let own = fields.take("host")?.filter(|hosts: &Vec<String>| !hosts.is_empty());
    let hosts = own.unwrap_or_else(|| context.service.hosts.clone());
    let first =
        hosts.first().ok_or_else(|| fields.about("host", "it has no host, nor has the root"))?;
    if fields.text("sd")?.is_some_and(|discovery| discovery != "static") {
        return Err(fields.about("sd", "Weir has no service discovery; name a Service as the host"));
    }
    fields.section("extra_config")?.read(|extra| {
        let mut backend = Backend {
            input_headers: fields.or_default("input_headers")?,
            input_query_strings: fields.or_default("input_query_strings")?,
            rate_limit: extra.section("qos/ratelimit/proxy")?.read(protection::shared_limit)?,
            circuit_breaker: extra
                .object("qos/circuit-breaker")?
                .map(|one| one.read(protection::breaker))
                .transpose()?,
            ..Backend::default()
        };
        brokers::read(extra, first, &mut backend, context.options, needs)?;
        if backend.produce.is_none() && backend.consume.is_none() {
            address(fields, &hosts, &mut backend)?;
            let mut http = extra.section("backend/http")?;
            backend.error_details =
                http.text("return_error_details")?.filter(|_| !route.is_no_op());
            backend.pass_error_status = http.or_default("return_error_code")?
                && backend.error_details.is_none()
                && !route.is_no_op();
        }
        fields.ignore(&["url_pattern", "method", "disable_host_sanitize", "sd_scheme"]);
        if route.is_no_op() || backend.produce.is_some() {
            fields.ignore(&["encoding"]);
        } else {
            shaping(fields, &mut extra.section("proxy")?, &mut backend)?;
        }
        extra.refuse_the_rest().map(|()| backend)
    })
}

/// A path in the hosts becomes the start of the pattern.
fn address(fields: &mut Fields<'_>, hosts: &[String], backend: &mut Backend) -> Converted<()> {
    let mut base = None;
    for host in hosts {
        let (scheme, rest) = host.trim().split_once("://").unwrap_or(("http", host.trim()));
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let path = path.trim_end_matches('/');
        if !matches!(scheme, "http" | "https")
            || authority.contains('@')
            || *base.get_or_insert(path) != path
        {
            let message =
                "Weir takes http and https hosts with no login, and with one path for all";
            return Err(fields.about("host", message));
        }
        backend.hosts.push(format!("{scheme}://{authority}"));
    }
    let pattern = fields.text("url_pattern")?.unwrap_or_default();
    let pattern =
        format!("{}/{}", base.unwrap_or_default(), pattern.strip_prefix('/').unwrap_or(&pattern));
    backend.url_pattern = Some(escape(&pattern));
    backend.method = fields.method()?;
    Ok(())
}

/// Leaves out what KrakenD reads and then does not use.
fn shaping(
    fields: &mut Fields<'_>,
    proxy: &mut Fields<'_>,
    backend: &mut Backend,
) -> Converted<()> {
    backend.encoding = match fields.text("encoding")?.as_deref() {
        Some("safejson") => Some(BackendEncoding::Safejson),
        Some("string") => Some(BackendEncoding::String),
        Some("xml") => Some(BackendEncoding::Xml),
        Some("no-op") => Some(BackendEncoding::NoOp),
        Some("rss") => return Err(fields.about("encoding", "Weir does not read feeds; use xml")),
        _ => None,
    };
    if proxy.or_default("shadow")? {
        return Err(
            proxy.about("shadow", "Weir has no shadow backends, and would show this one's answer")
        );
    }
    backend.is_collection = fields.or_default("is_collection")?;
    backend.target = fields.text("target")?;
    backend.group = fields.text("group")?;
    backend.flatmap = flatmap(proxy)?;
    if backend.flatmap.is_empty() {
        backend.allow = fields.or_default("allow")?;
        if backend.allow.is_empty() {
            backend.deny = fields.or_default("deny")?;
        }
        backend.mapping = fields.or_default::<BTreeMap<String, String>>("mapping")?;
        for new in backend.mapping.values_mut() {
            new.truncate(new.find('.').unwrap_or(new.len()));
        }
    }
    Ok(())
}

pub(super) fn flatmap(proxy: &mut Fields<'_>) -> Converted<Vec<FlatmapStep>> {
    let steps = proxy.objects("flatmap_filter")?.into_iter().map(|mut step| {
        let paths = step.or_default("args")?;
        let op = match step.text("type")?.as_deref() {
            Some("move") => FlatmapOp::Move,
            Some("del") => FlatmapOp::Delete,
            Some("append") => FlatmapOp::Append,
            _ => return Err(step.about("type", "this is none of move, del and append")),
        };
        Ok(FlatmapStep { op, paths })
    });
    steps.collect()
}
