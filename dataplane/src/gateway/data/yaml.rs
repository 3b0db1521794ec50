//! Writes data as YAML. A serializer would convert numbers to floats, and so change their digits.

use std::fmt::Write;

use super::{Node, Object};

/// Words that some parsers read as a boolean or null.
const KEYWORDS: [&str; 9] = ["true", "false", "yes", "no", "on", "off", "y", "n", "null"];
/// Parsers limit the length of a key that has no `?` before it.
const MAX_PLAIN_KEY: usize = 1000;

pub(super) fn write(data: Object) -> String {
    let mut out = String::new();
    block(Node::Object(data), 0, &mut out);
    out
}

/// Writes an opened node at the end of `out`, indenting further lines by `indent`.
fn block(node: Node, indent: usize, out: &mut String) {
    let start_line = |index, out: &mut String| {
        out.extend(std::iter::repeat_n(' ', if index > 0 { indent } else { 0 }));
    };
    match node {
        Node::List(items) if !items.is_empty() => {
            for (index, item) in items.into_iter().enumerate() {
                start_line(index, out);
                out.push_str("- ");
                block(item.opened(), indent + 2, out);
            }
        }
        Node::Object(fields) if !fields.is_empty() => {
            for (index, (name, value)) in fields.into_iter().enumerate() {
                start_line(index, out);
                let (mut name, value) = (scalar(&name), value.opened());
                if name.len() > MAX_PLAIN_KEY {
                    name = format!("? {name}\n{:indent$}", "");
                }
                let _ = match &value {
                    Node::List(items) if !items.is_empty() => {
                        write!(out, "{name}:\n{:indent$}  ", "")
                    }
                    Node::Object(inner) if !inner.is_empty() => {
                        write!(out, "{name}:\n{:indent$}  ", "")
                    }
                    _ => write!(out, "{name}: "),
                };
                block(value, indent + 2, out);
            }
        }
        Node::List(_) => out.push_str("[]\n"),
        Node::Object(_) => out.push_str("{}\n"),
        Node::Raw(json) => out.extend([&String::from_utf8_lossy(&json), "\n"]),
        Node::Text(text) => out.extend([&scalar(&text), "\n"]),
    }
}

fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && !text.ends_with(' ')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || " _-./".contains(c))
        && !KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(text));
    if is_plain {
        return text.to_owned();
    }
    let quoted = serde_json::to_string(text).unwrap_or_default();
    // JSON leaves some characters unescaped that YAML forbids or treats as line breaks.
    let is_unsafe =
        |c: char| c.is_control() || "\u{2028}\u{2029}\u{feff}\u{fffe}\u{ffff}".contains(c);
    quoted.chars().fold(String::new(), |mut out, c| {
        let _ =
            if is_unsafe(c) { write!(out, "\\u{:04x}", u32::from(c)) } else { out.write_char(c) };
        out
    })
}
