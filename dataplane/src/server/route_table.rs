//! The route table: finds the target for a method and path.

use std::{borrow::Cow, cmp::Reverse, collections::BTreeMap, fmt::Write, sync::Arc};

use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use weir_crds::expr::template::RoutePath;

use super::{
    endpoint::EndpointState,
    target::{Placeholders, Target},
};

/// The characters that a route's path can contain only percent-encoded.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'!')
    .remove(b'$')
    .remove(b'&')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'+')
    .remove(b',')
    .remove(b';')
    .remove(b'=')
    .remove(b':')
    .remove(b'@');

/// Paths without a wildcard come first, and then those with the most segments before it. One router
/// cannot hold them all, since it refuses a wildcard beside a placeholder.
type Layers = BTreeMap<Reverse<usize>, matchit::Router<usize>>;

#[derive(Default)]
pub(super) struct RouteTable {
    /// The routes that the API documents describe.
    pub(super) listings: Vec<super::api_docs::Listing>,
    entries: Vec<Entry>,
    /// Indexes of entries, by method. `None` stands for any.
    methods: Vec<(Option<Method>, Layers)>,
}

struct Entry {
    shape: String,
    names: Vec<Arc<str>>,
    target: Target,
}

pub(super) enum Lookup<'a> {
    Found(&'a Target, Placeholders),
    /// The request almost matches this other path, and is redirected to it.
    Moved(&'a EndpointState, String),
    /// The path has routes for these methods only.
    OtherMethods(&'a EndpointState, String),
    Missing,
}

impl<'a> Lookup<'a> {
    pub(super) fn endpoint(&self) -> Option<&'a EndpointState> {
        match *self {
            Self::Found(target, _) => Some(&target.endpoint),
            Self::Moved(endpoint, _) | Self::OtherMethods(endpoint, _) => Some(endpoint),
            Self::Missing => None,
        }
    }
}

impl RouteTable {
    /// Fails if an earlier target has the method and path.
    pub(super) fn insert(
        &mut self,
        method: Option<Method>,
        path: &str,
        target: Target,
    ) -> Result<(), String> {
        let RoutePath { shape, placeholders, has_wildcard, .. } = RoutePath::parse(path)?;
        let mut pattern = String::new();
        for (index, text) in shape.trim_end_matches("{*}").split("{}").enumerate() {
            let _ = if index == 0 {
                write!(pattern, "{text}")
            } else {
                write!(pattern, "{{p{index}}}{text}")
            };
        }
        let known = self.methods.iter().position(|(known, _)| *known == method);
        let at = known.unwrap_or_else(|| {
            self.methods.push((method, Layers::new()));
            self.methods.len() - 1
        });
        let depth = if has_wildcard { shape.matches('/').count() } else { usize::MAX };
        let layer = self.methods[at].1.entry(Reverse(depth)).or_default();
        let whole = has_wildcard.then(|| format!("{pattern}{{*rest}}"));
        let index = self.entries.len();
        let names = placeholders.into_iter().map(Arc::from).collect();
        self.entries.push(Entry { shape, names, target });
        // A wildcard also matches an empty rest, which is the first of these patterns.
        let mut patterns = [pattern].into_iter().chain(whole);
        patterns.try_for_each(|one| layer.insert(one, index)).map_err(|error| error.to_string())
    }

    /// Whether the request matches a route whose own path starts with `start`.
    pub(super) fn has_under(&self, start: &str, method: &Method, path: &str) -> bool {
        self.at(method, path).is_some_and(|(entry, _)| entry.shape.starts_with(start))
    }

    pub(super) fn look_up(&self, method: &Method, path: &str) -> Lookup<'_> {
        if let Some((entry, placeholders)) = self.find(method, path) {
            return Lookup::Found(&entry.target, placeholders);
        }
        if let Some((entry, path)) = self.near(method, path) {
            return Lookup::Moved(&entry.target.endpoint, path);
        }
        let others = self.methods.iter().filter_map(|(method, _)| {
            let endpoint = &self.find(method.as_ref()?, path)?.0.target.endpoint;
            (!endpoint.routing.hides_methods).then_some((method.as_ref()?.as_str(), &**endpoint))
        });
        let others: BTreeMap<_, _> = others.collect();
        let allowed = others.keys().copied().collect::<Vec<_>>().join(", ");
        others
            .into_values()
            .next()
            .map_or(Lookup::Missing, |one| Lookup::OtherMethods(one, allowed))
    }

    fn at<'t, 'p>(
        &'t self,
        method: &Method,
        path: &'p str,
    ) -> Option<(&'t Entry, matchit::Params<'t, 'p>)> {
        let of = |wanted| self.methods.iter().filter(move |(known, _)| known.as_ref() == wanted);
        let mut layers = of(Some(method)).chain(of(None)).flat_map(|(_, layers)| layers.values());
        let matched = layers.find_map(|layer| layer.at(path).ok())?;
        Some((self.entries.get(*matched.value)?, matched.params))
    }

    /// Matches `path` as it is or decoded, whichever the target's dialect wants.
    fn find(&self, method: &Method, path: &str) -> Option<(&Entry, Placeholders)> {
        let matching = |path: &str| {
            let (entry, params) = self.at(method, path)?;
            let values = params.iter().map(|(_, value)| percent_decode_str(value).collect());
            let values = values.chain(std::iter::repeat(Vec::new()));
            Some((entry, entry.names.iter().cloned().zip(values).collect()))
        };
        if !path.contains('%') {
            return matching(path);
        }
        let decodes = |(entry, _): &(&Entry, _)| entry.target.endpoint.routing.decodes_path;
        let decoded = percent_encode(&Cow::from(percent_decode_str(path)), ESCAPED).to_string();
        matching(path)
            .filter(|found| !decodes(found))
            .or_else(|| matching(&decoded).filter(decodes))
    }

    /// An almost identical path that has a route, if its dialect redirects to it.
    fn near(&self, method: &Method, path: &str) -> Option<(&Entry, String)> {
        let toggle =
            |path: &str| path.strip_suffix('/').map_or_else(|| format!("{path}/"), Into::into);
        let redirects = |entry: &Entry| entry.target.endpoint.routing.redirects;
        let reach = |path: String| {
            // A browser would read a location that starts with `//` or `/\` as another host.
            let is_local = !path.starts_with("//") && !path.starts_with("/\\");
            Some((self.find(method, &path).filter(|_| is_local)?.0, path))
        };
        reach(toggle(path)).filter(|(entry, _)| redirects(entry).trailing_slash).or_else(|| {
            let clean = clean(path);
            let toggled = toggle(&clean);
            let entries = self.entries.iter().filter(|entry| redirects(entry).fixed_path);
            let respelt = entries.flat_map(|entry| {
                let toggled = redirects(entry).trailing_slash.then_some(&toggled);
                [&clean].into_iter().chain(toggled).filter_map(|path| respell(path, &entry.shape))
            });
            respelt.filter_map(reach).find(|(entry, _)| redirects(entry).fixed_path)
        })
    }
}

/// `path` without empty segments, `.` and `..`.
fn clean(path: &str) -> String {
    let mut segments = Vec::new();
    for segment in path.split('/') {
        match segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    segments.extend(path.ends_with('/').then_some(""));
    format!("/{}", segments.join("/"))
}

/// `path` in the case that `shape` has, if they differ in nothing else.
fn respell(path: &str, shape: &str) -> Option<String> {
    let mut given = path.splitn(shape.matches('/').count() + 1, '/');
    let segments = shape.split('/').map(|wanted| {
        let (text, is_open) =
            wanted.split_once('{').map_or((wanted, false), |(text, _)| (text, true));
        let (start, rest) = given.next()?.split_at_checked(text.len())?;
        (start.eq_ignore_ascii_case(text) && (is_open || rest.is_empty()))
            .then(|| format!("{text}{rest}"))
    });
    Some(segments.collect::<Option<Vec<_>>>()?.join("/"))
}
