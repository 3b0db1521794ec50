//! A page as JSON, XML or text.

use std::fmt::Write;

use http::HeaderMap;
use serde::Serialize;

use crate::{
    dialects::gravitee::item::Shown,
    http::{accept, xml},
    runtime::error::{ErrorKind, Result},
};

#[derive(Clone, Copy)]
pub(super) enum Format {
    Json,
    Xml,
    Text,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Pagination {
    pub(super) next_cursor: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) limit: Option<String>,
}

impl Pagination {
    fn fields(&self) -> impl Iterator<Item = (&'static str, &String)> {
        [("nextCursor", &self.next_cursor)]
            .into_iter()
            .chain(self.limit.iter().map(|n| ("limit", n)))
    }
}

impl Format {
    /// An explicit format takes precedence over `*/*`, ignoring weights.
    pub(super) fn wanted_by(headers: &HeaderMap) -> Result<Self> {
        let ranges = accept::ranges(headers);
        let named = ranges.iter().find_map(|range| {
            [Self::Json, Self::Xml, Self::Text].into_iter().find(|one| one.media_type() == range)
        });
        match named {
            Some(format) => Ok(format),
            None if ranges.is_empty() => Ok(Self::Text),
            None if accept::json(headers) => Ok(Self::Json),
            None => Err(ErrorKind::BadInput
                .because(format!("Unsupported accept header: [{}]", ranges.join(", ")))),
        }
    }

    pub(super) fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Xml => "application/xml",
            Self::Text => "text/plain",
        }
    }

    pub(super) fn opening(self) -> &'static str {
        match self {
            Self::Json => r#"{"items":["#,
            Self::Xml => "<response><items>",
            Self::Text => "items\n",
        }
    }

    pub(super) fn item(self, page: &mut String, item: &Shown<'_>, is_first: bool) {
        let separator = |text| if is_first { "" } else { text };
        match self {
            Self::Json => page.extend([separator(","), &json(item)]),
            Self::Xml => element(page, "item", |page| xml(page, item)),
            Self::Text => page.extend([separator("\n"), "item\n", &text(item)]),
        }
    }

    pub(super) fn close(
        self,
        page: &mut String,
        error: Option<&Shown<'_>>,
        more: Option<&Pagination>,
    ) {
        match self {
            Self::Json => {
                page.push(']');
                page.extend(error.map(|error| format!(r#","error":{}"#, json(error))));
                page.extend(more.map(|more| format!(r#","pagination":{}"#, json(more))));
                page.push('}');
            }
            Self::Xml => {
                page.push_str("</items>");
                if let Some(error) = error {
                    element(page, "error", |page| xml(page, error));
                }
                if let Some(more) = more {
                    element(page, "pagination", |page| leaves(page, more.fields()));
                }
                page.push_str("</response>");
            }
            Self::Text => {
                page.extend(error.map(|error| format!("\nerror\n{}", text(error))));
                page.extend(more.map(|_| "\npagination"));
                let fields = more.into_iter().flat_map(Pagination::fields);
                page.extend(fields.map(|(name, value)| format!("\n{name}: {value}")));
            }
        }
    }
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

/// Headers and metadata are written as Java prints a map.
fn text(item: &Shown<'_>) -> String {
    let mut lines = item.id.map(|id| format!("id: {id}\n")).unwrap_or_default();
    let _ = writeln!(lines, "content: {}", item.content);
    for (title, fields, [open, close]) in [
        ("headers", item.header_texts(", "), ["[", "]"]),
        ("metadata", item.metadata_texts(), ["", ""]),
    ] {
        let Some(fields) = fields else { continue };
        let fields = fields.iter().map(|(name, value)| format!("{name}={open}{value}{close}"));
        let _ = writeln!(lines, "{title}: {{{}}}", fields.collect::<Vec<_>>().join(", "));
    }
    lines
}

fn xml(page: &mut String, item: &Shown<'_>) {
    leaves(page, item.id.map(|id| ("id", id)));
    element(page, "content", |page| page.push_str(&xml::cdata(&item.content)));
    for (title, fields) in
        [("headers", item.header_texts(",")), ("metadata", item.metadata_texts())]
    {
        if let Some(fields) = fields {
            element(page, title, |page| leaves(page, fields));
        }
    }
}

fn element(page: &mut String, name: &str, content: impl FnOnce(&mut String)) {
    page.extend(["<", name, ">"]);
    content(page);
    page.extend(["</", name, ">"]);
}

/// An element for each field.
fn leaves<'a>(page: &mut String, fields: impl IntoIterator<Item = (&'a str, impl AsRef<str>)>) {
    for (name, value) in fields {
        element(page, &xml::name(name), |page| page.push_str(&xml::content(value.as_ref())));
    }
}
