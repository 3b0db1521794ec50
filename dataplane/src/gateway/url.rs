//! Builds a backend's path and query. Values are escaped so that they cannot change the URL's
//! structure.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use weir_crds::{
    expr::template::{Part, RoutePath, Template},
    resources::Route,
};

use super::template::Scope;
use crate::runtime::{
    error::{ErrorKind, Result},
    message::Message,
};

/// Commas stay, since they join the items of a list.
const VALUE: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b',');
const SEGMENTS: &AsciiSet = &VALUE.remove(b'/');

pub(super) struct UrlPattern {
    pub(super) text: String,
    template: Template,
    /// The name of the route's wildcard.
    wildcard: Option<String>,
}

impl UrlPattern {
    pub(super) fn new(text: Option<&str>, route: &Route) -> Result<Self, String> {
        let (text, mut path) = (text.unwrap_or("/"), RoutePath::parse(&route.path)?);
        let wildcard = path.placeholders.pop().filter(|_| path.has_wildcard);
        Ok(Self { text: text.to_owned(), template: Template::parse(text)?, wildcard })
    }

    /// `passed` is a query to append to the pattern's own.
    pub(super) fn fill(&self, scope: &Scope<'_>, passed: &str) -> Result<String> {
        let (mut path, mut query) = (String::new(), None::<String>);
        for part in self.template.parts() {
            match (part, &mut query) {
                (Part::Literal(text), Some(query)) => query.push_str(text),
                (Part::Literal(text), None) => {
                    let (before, after) =
                        text.split_once('?').map_or((&**text, None), |(a, b)| (a, Some(b)));
                    path.push_str(before);
                    query = after.map(str::to_owned);
                }
                (_, Some(query)) => {
                    query.extend(percent_encode(&scope.value(part, &Message::default())?, VALUE));
                }
                (_, None) => {
                    let is_wildcard = matches!(part, Part::Placeholder(name) if Some(name) == self.wildcard.as_ref());
                    push(&mut path, &scope.value(part, &Message::default())?, is_wildcard)?;
                }
            }
        }
        if let Some(rest) =
            scope.context.placeholder(RoutePath::REST).filter(|rest| !rest.is_empty())
        {
            path.truncate(path.trim_end_matches('/').len());
            path.push('/');
            push(&mut path, rest, true)?;
        }
        let queries = query.as_deref().into_iter().chain([passed]).filter(|part| !part.is_empty());
        for (index, part) in queries.enumerate() {
            path.push(if index == 0 { '?' } else { '&' });
            path.push_str(part);
        }
        Ok(path)
    }
}

/// Escaping is not enough for dots, since many servers decode a path and then resolve it.
fn push(path: &mut String, value: &[u8], is_wildcard: bool) -> Result<()> {
    let segments = value.split(|byte| matches!(byte, b'/' | b'\\'));
    let mut names = segments.filter_map(|segment| segment.split(|byte| *byte == b';').next());
    if names.any(|name| matches!(name, b"." | b"..")) || (value.is_empty() && !is_wildcard) {
        let cause =
            "a value that is empty, or has . or .. as a segment, would change a backend's path";
        return Err(ErrorKind::BadInput.because(cause));
    }
    path.extend(percent_encode(value, if is_wildcard { SEGMENTS } else { VALUE }));
    Ok(())
}
