//! Parses route paths, and the templates that a route fills in from a request.

use super::Expression;

/// What the expressions of a template may use.
const VARIABLES: &[&str] = &["request", "message", "subscription"];

/// A text with `{name}` placeholders and `{#…}` expressions. `{{` and `}}` stand for single braces.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template(Vec<Part>);

/// A piece of a [`Template`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// Literal text.
    Literal(String),
    /// The value of the path's placeholder of this name.
    Placeholder(String),
    /// The value of an expression.
    Expression(Expression),
}

impl Template {
    /// Reads a template, or says what is wrong with it.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut rest = text;
        while let Some(at) = rest.find(['{', '}']) {
            let (before, from_brace) = rest.split_at(at);
            push_literal(&mut parts, before);
            rest = if from_brace.starts_with("{{") || from_brace.starts_with("}}") {
                push_literal(&mut parts, &from_brace[..1]);
                &from_brace[2..]
            } else if let Some(inside) = from_brace.strip_prefix("{#") {
                let end = expression_end(inside).ok_or("an expression has no closing brace")?;
                parts.push(Part::Expression(Expression::compile(&inside[..end], VARIABLES)?));
                &inside[end + 1..]
            } else {
                let (name, after) = from_brace
                    .strip_prefix('{')
                    .and_then(|inside| inside.split_once('}'))
                    .ok_or("a brace is unmatched; write {name}, or double a brace that is text")?;
                parts.push(Part::Placeholder(placeholder_name(name)?));
                after
            };
        }
        push_literal(&mut parts, rest);
        Ok(Self(parts))
    }

    /// The parts, in order. Two literals are never adjacent.
    pub fn parts(&self) -> &[Part] {
        &self.0
    }

    /// Whether any of its expressions may read a field or variable called `name`.
    pub fn mentions(&self, name: &str) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Expression(one) if one.mentions(name)))
    }

    /// The names of the placeholders, in order.
    pub(crate) fn placeholders(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| match part {
            Part::Placeholder(name) => Some(name.as_str()),
            Part::Literal(_) | Part::Expression(_) => None,
        })
    }
}

/// The place of the first closing brace that is neither in a string nor the end of a map.
fn expression_end(text: &str) -> Option<usize> {
    let (mut depth, mut quote) = (0_usize, None);
    let mut characters = text.char_indices();
    while let Some((at, character)) = characters.next() {
        match (quote, character) {
            (Some(_), '\\') => drop(characters.next()),
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '\'') => quote = Some(character),
            (None, '{') => depth += 1,
            (None, '}') if depth == 0 => return Some(at),
            (None, '}') => depth -= 1,
            _ => {}
        }
    }
    None
}

fn push_literal(parts: &mut Vec<Part>, text: &str) {
    match parts.last_mut() {
        Some(Part::Literal(last)) => last.push_str(text),
        _ if text.is_empty() => {}
        _ => parts.push(Part::Literal(text.to_owned())),
    }
}

fn placeholder_name(name: &str) -> Result<String, String> {
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c)) {
        return Err(format!(
            "{{{name}}} is not a placeholder; name one with letters, digits, _, - and ."
        ));
    }
    Ok(name.to_owned())
}

/// Where a placeholder's value comes from, if the path has no placeholder of that name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source<'a> {
    /// Only the path could provide it.
    Path,
    /// `{JWT.tenant}`: this claim of the caller's token.
    Claim(&'a str),
    /// `{resp0_owner.id}`: the response of an earlier backend.
    Answer {
        /// The backend's index.
        backend: usize,
        /// The dotted path within its response.
        path: &'a str,
    },
}

impl<'a> Source<'a> {
    /// Reads the name of a placeholder.
    pub fn of(name: &'a str) -> Self {
        let answer = || {
            let (index, path) = name.strip_prefix("resp")?.split_once('_')?;
            Some(Self::Answer { backend: index.parse().ok()?, path })
        };
        name.strip_prefix("JWT.").map(Self::Claim).or_else(answer).unwrap_or(Self::Path)
    }
}

/// The path of a route.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RoutePath {
    /// The path with `{}` for each placeholder and `{*}` for a wildcard. Paths of one shape match
    /// the same requests.
    pub shape: String,
    /// The placeholders' names, in order. An unnamed wildcard is called [`RoutePath::REST`].
    pub placeholders: Vec<String>,
    /// Whether the last of them matches the rest of the path.
    pub has_wildcard: bool,
    pub(crate) is_mid_segment: bool,
}

impl RoutePath {
    /// The name of an unnamed wildcard.
    pub const REST: &str = "*";
    const MAX_PLACEHOLDERS: usize = 16;

    /// Reads a path, or says what is wrong with it.
    pub fn parse(path: &str) -> Result<Self, String> {
        let mut parsed = Self::default();
        for segment in path.strip_prefix('/').ok_or("a path starts with /")?.split('/') {
            if parsed.has_wildcard {
                return Err("a wildcard matches the rest of the path; put it last".to_owned());
            }
            parsed.shape.push('/');
            parsed.add(segment)?;
        }
        if parsed.placeholders.len() > Self::MAX_PLACEHOLDERS {
            return Err(format!("a path has at most {} placeholders", Self::MAX_PLACEHOLDERS));
        }
        Ok(parsed)
    }

    fn add(&mut self, segment: &str) -> Result<(), String> {
        let named = segment.strip_prefix("{*").and_then(|rest| rest.strip_suffix('}'));
        if named.is_some() || segment == Self::REST {
            self.has_wildcard = true;
            return self.name(named.map_or(Ok(segment.to_owned()), placeholder_name)?, "{*}");
        }
        let (text, name) = match Template::parse(segment)?.parts() {
            [] => return Ok(()),
            [Part::Literal(text)] => (text.clone(), None),
            [Part::Placeholder(name)] => (String::new(), Some(name.clone())),
            [Part::Literal(text), Part::Placeholder(name)] => (text.clone(), Some(name.clone())),
            _ => {
                return Err(format!(
                    "in {segment:?}, one placeholder must run to the segment's end"
                ));
            }
        };
        if !text.chars().all(is_path_character) {
            return Err(format!("{text:?} is not allowed in a URL's path; percent-encode it"));
        }
        self.shape.push_str(&text);
        self.is_mid_segment |= !text.is_empty() && name.is_some();
        name.map_or(Ok(()), |name| self.name(name, "{}"))
    }

    fn name(&mut self, name: String, mark: &str) -> Result<(), String> {
        if self.placeholders.contains(&name) {
            return Err(format!("{{{name}}} appears twice; rename one"));
        }
        self.shape.push_str(mark);
        self.placeholders.push(name);
        Ok(())
    }
}

fn is_path_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-._~!$&'()+,;=:@%".contains(c)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_text_from_placeholders_and_undoubles_braces() {
        let template = Template::parse("{{a}}-{region}!").unwrap();
        let expected = [
            Part::Literal("{a}-".into()),
            Part::Placeholder("region".into()),
            Part::Literal("!".into()),
        ];
        assert_eq!(template.parts(), expected);
    }

    #[test]
    fn an_expression_may_hold_braces() {
        let template = Template::parse(r"{#{'}': 'it\'s'}['}']}!").unwrap();
        assert!(
            matches!(template.parts(), [Part::Expression(_), Part::Literal(end)] if end == "!")
        );
    }

    #[test]
    fn refuses_broken_placeholders() {
        for text in ["{#1", "{#nobody}", "{", "a}", "{}", "{a b}", "{a{b}"] {
            assert!(Template::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn paths_that_differ_only_in_names_have_one_shape() {
        let shape = |path| RoutePath::parse(path).unwrap().shape;
        assert_eq!(shape("/a/{x}/b"), shape("/a/{y}/b"));
        assert_ne!(shape("/a/{x}"), shape("/a/x"));
    }

    #[test]
    fn refuses_paths_that_no_request_could_match() {
        for path in ["orders", "/a b", "/a?b", "/{x}/{x}", "/{x}a", "/*/a", "/{x}{y}", "/é"] {
            assert!(RoutePath::parse(path).is_err(), "{path}");
        }
    }
}
