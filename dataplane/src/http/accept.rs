//! Parses the `Accept` and `Accept-Encoding` headers.

use http::{
    HeaderMap, HeaderName,
    header::{ACCEPT, ACCEPT_ENCODING},
};

/// The accepted media ranges in lower case, most preferred first.
pub(crate) fn ranges(headers: &HeaderMap) -> Vec<String> {
    wanted_in(headers, &ACCEPT)
}

/// Whether `Accept-Encoding` allows gzip.
pub(crate) fn gzip(headers: &HeaderMap) -> bool {
    wanted_in(headers, &ACCEPT_ENCODING).iter().any(|coding| coding == "gzip")
}

fn wanted_in(headers: &HeaderMap, name: &HeaderName) -> Vec<String> {
    let lines = headers.get_all(name).iter().filter_map(|line| line.to_str().ok());
    let ranges = lines.flat_map(|line| line.split(',')).filter_map(|range| {
        let mut parts = range.split(';').map(str::trim);
        let name = parts.next().filter(|name| !name.is_empty())?.to_ascii_lowercase();
        let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1_f32);
        (weight > 0.0).then_some((weight, name))
    });
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_by(|(a, _), (b, _)| b.total_cmp(a));
    ranges.into_iter().map(|(_, name)| name).collect()
}

/// Whether `Accept` lists `media_type` explicitly.
pub(crate) fn names(headers: &HeaderMap, media_type: &str) -> bool {
    ranges(headers).iter().any(|range| range == media_type)
}

/// Whether `Accept` allows JSON, explicitly or through `*/*`.
pub(crate) fn json(headers: &HeaderMap) -> bool {
    ranges(headers).iter().any(|range| range == "application/json" || range == "*/*")
}
