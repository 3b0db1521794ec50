//! Escapes arbitrary text for XML.

use std::borrow::Cow;

/// Replaces characters that an XML name cannot contain with `_`, so that a key cannot inject
/// markup.
pub(crate) fn name(key: &str) -> String {
    let may_start = |c: char| {
        c.is_ascii_alphabetic() || c == '_' || (c >= 'À' && c.is_alphabetic() && is_named(c))
    };
    let may_follow = |c: char| may_start(c) || c.is_ascii_digit() || "-.".contains(c);
    let name = key.replace(|c| !may_follow(c), "_");
    if name.starts_with(may_start) { name } else { format!("_{name}") }
}

/// Whether a letter beyond Latin-1 is allowed in an XML name.
fn is_named(letter: char) -> bool {
    !matches!(letter, '\u{300}'..='\u{36f}' | '\u{2190}'..='\u{2bff}')
}

/// `text` as an element's content.
pub(crate) fn content(text: &str) -> String {
    quick_xml::escape::escape(characters(text)).into_owned()
}

/// `text` as an attribute value. Newlines and tabs are escaped, or a parser would read them as
/// spaces.
pub(crate) fn attribute(text: &str) -> String {
    content(text).replace('\n', "&#10;").replace('\t', "&#9;")
}

/// `text` as CDATA sections. A reader would drop a carriage return within one.
pub(crate) fn cdata(text: &str) -> String {
    let text = characters(text).replace("]]>", "]]]]><![CDATA[>");
    format!("<![CDATA[{}]]>", text.replace('\r', "]]>&#13;<![CDATA["))
}

/// `text` without the characters that no XML document may hold.
fn characters(text: &str) -> Cow<'_, str> {
    let is_banned = |c: char| (c < ' ' && !"\t\n\r".contains(c)) || "\u{fffe}\u{ffff}".contains(c);
    if text.contains(is_banned) { text.replace(is_banned, "\u{fffd}").into() } else { text.into() }
}
