//! YAML and JSON documents that remember the line of each field.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_json::Value;
use serde_saphyr::{Spanned, UserMessageFormatter};

/// A value, with the line number of it or of its key.
#[derive(Clone, Debug)]
pub(super) struct Node {
    pub(super) line: usize,
    pub(super) content: Content,
}

#[derive(Clone, Debug)]
pub(super) enum Content {
    Scalar(Value),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

pub(super) struct SyntaxError {
    pub(super) line: usize,
    pub(super) message: String,
}

/// The non-empty documents of `text`. A syntax error in one does not hide the others.
pub(super) fn documents(text: &str, max_alias_values: usize) -> Vec<Result<Node, SyntaxError>> {
    let mut documents = Vec::new();
    for (lines_before, part) in split(text) {
        // kubectl reads YAML 1.1. An excerpt in an error could show a Secret.
        let options = serde_saphyr::options! {
            legacy_octal_numbers: true,
            with_snippet: false,
            emit_comments: false,
            alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: max_alias_values },
            budget: serde_saphyr::budget! {
                max_nodes: 5_000_000,
                max_aliases: usize::MAX,
                max_events: 10_000_000,
                enforce_alias_anchor_ratio: false,
            },
        };
        match serde_saphyr::from_multiple_with_options::<Node>(part, options) {
            Ok(nodes) => {
                documents.extend(nodes.into_iter().map(|node| Ok(node.moved(lines_before))));
            }
            Err(error) => {
                let line = lines_before + error.location().map_or(1, |at| line_of(&at));
                let message = error.render_with_formatter(&UserMessageFormatter);
                // The parser's own line numbers count from the start of the part.
                let message = message.split(" at line ").next().unwrap_or_default().to_owned();
                let remedy = if has_too_many_aliases(&error) {
                    "; use fewer aliases, or raise --max-alias-values"
                } else if part.lines().any(|line| line.trim_start().starts_with("//")) {
                    "; // starts no comment here, so take it out or write #"
                } else {
                    ""
                };
                documents.push(Err(SyntaxError { line, message: message + remedy }));
            }
        }
    }
    documents
}

fn has_too_many_aliases(error: &serde_saphyr::Error) -> bool {
    match error {
        serde_saphyr::Error::AliasError { error, .. } => has_too_many_aliases(error),
        other => matches!(other, serde_saphyr::Error::AliasReplayLimitExceeded { .. }),
    }
}

/// Cuts `text` before each `---`, and gives each part with the number of lines before it.
fn split(text: &str) -> Vec<(usize, &str)> {
    let (mut parts, mut start, mut end, mut lines_before) = (Vec::new(), 0, 0, 0);
    let mut directive = false;
    for (number, line) in text.split_inclusive('\n').enumerate() {
        let is_marker = line
            .strip_prefix("---")
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(char::is_whitespace));
        // A directive such as `%YAML 1.2` belongs to the `---` after it.
        if (is_marker || line.starts_with('%')) && !directive {
            parts.push((lines_before, &text[start..end]));
            (start, lines_before) = (end, number);
        }
        directive = line.starts_with('%') || (directive && !is_marker);
        end += line.len();
    }
    parts.push((lines_before, &text[start..]));
    parts
}

impl Node {
    fn moved(mut self, lines: usize) -> Self {
        self.move_down(lines);
        self
    }

    fn move_down(&mut self, lines: usize) {
        self.line += lines;
        match &mut self.content {
            Content::Scalar(_) => {}
            Content::List(items) => items.iter_mut().for_each(|item| item.move_down(lines)),
            Content::Map(fields) => fields.iter_mut().for_each(|(_, field)| field.move_down(lines)),
        }
    }

    pub(super) fn get(&self, key: &str) -> Option<&Self> {
        let Content::Map(fields) = &self.content else { return None };
        fields.iter().find(|(name, _)| name == key).map(|(_, field)| field)
    }

    pub(super) fn text(&self, key: &str) -> Option<&str> {
        let Content::Scalar(value) = &self.get(key)?.content else { return None };
        value.as_str()
    }

    /// The line of a field such as `spec.consume[0].topic`, or of the nearest one above it.
    pub(super) fn line_of(&self, path: &str) -> usize {
        let below = match &self.content {
            Content::Scalar(_) => None,
            Content::List(items) => path
                .strip_prefix('[')
                .and_then(|rest| rest.split_once(']'))
                .and_then(|(index, rest)| Some((items.get(index.parse::<usize>().ok()?)?, rest))),
            // Keys may hold dots, so the longest that fits is meant.
            Content::Map(fields) => fields
                .iter()
                .filter_map(|(key, field)| Some((field, path.strip_prefix(key.as_str())?)))
                .filter(|(_, rest)| rest.is_empty() || rest.starts_with(['.', '[']))
                .min_by_key(|(_, rest)| rest.len()),
        };
        below.map_or(self.line, |(node, rest)| node.line_of(rest.strip_prefix('.').unwrap_or(rest)))
    }

    /// The value without its null fields, which the API server treats as absent.
    pub(super) fn to_json(&self) -> Value {
        match &self.content {
            Content::Scalar(value) => value.clone(),
            Content::List(items) => items.iter().map(Self::to_json).collect(),
            Content::Map(fields) => {
                let fields = fields.iter().map(|(key, field)| (key.clone(), field.to_json()));
                fields.filter(|(_, value)| !value.is_null()).collect()
            }
        }
    }
}

fn line_of(location: &serde_saphyr::Location) -> usize {
    usize::try_from(location.line()).unwrap_or_default().max(1)
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Spanned { value, referenced, .. } = Spanned::deserialize(deserializer)?;
        Ok(Self { line: line_of(&referenced), content: value })
    }
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ContentVisitor)
    }
}

struct ContentVisitor;

impl<'de> Visitor<'de> for ContentVisitor {
    type Value = Content;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    fn visit_unit<E>(self) -> Result<Content, E> {
        Ok(Content::Scalar(Value::Null))
    }

    fn visit_none<E>(self) -> Result<Content, E> {
        Ok(Content::Scalar(Value::Null))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Content, E> {
        Ok(Content::Scalar(value.into()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Content, E> {
        Ok(Content::Scalar(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Content, E> {
        Ok(Content::Scalar(value.into()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Content, E> {
        // kubectl sends `6.0` and Helm's `6.048e+08` as whole numbers.
        Ok(Content::Scalar(value.to_string().parse::<i64>().map_or(value.into(), Value::from)))
    }

    fn visit_str<E>(self, value: &str) -> Result<Content, E> {
        Ok(Content::Scalar(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Content, A::Error> {
        let items = std::iter::from_fn(|| access.next_element().transpose());
        items.collect::<Result<_, _>>().map(Content::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Content, A::Error> {
        let mut fields = Vec::new();
        while let Some((key, field)) = access.next_entry::<Spanned<String>, Node>()? {
            fields.push((key.value, Node { line: line_of(&key.referenced), ..field }));
        }
        Ok(Content::Map(fields))
    }
}
