//! Reads a request's query parameters.

use http::{Uri, request::Parts};

fn pairs(uri: &Uri) -> form_urlencoded::Parse<'_> {
    form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
}

/// The first value of `name`, decoded.
pub(super) fn get(uri: &Uri, name: &str) -> Option<String> {
    pairs(uri).find(|(own, _)| own == name).map(|(_, value)| value.into_owned())
}

/// Like [`get`], and removes the parameter so that it is not forwarded.
pub(super) fn take(head: &mut Parts, name: &str) -> Option<String> {
    let value = get(&head.uri, name)?;
    let mut rest = form_urlencoded::Serializer::new(String::new());
    rest.extend_pairs(pairs(&head.uri).filter(|(own, _)| own != name));
    let mut parts = head.uri.clone().into_parts();
    parts.path_and_query = format!("{}?{}", head.uri.path(), rest.finish()).parse().ok();
    head.uri = Uri::from_parts(parts).unwrap_or_default();
    Some(value)
}
