//! XML as data: an attribute is a key `-name`, text beside other content is `#text`, and a repeated
//! element is a list.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    error::Error,
    fmt::Write,
};

use quick_xml::{
    Reader, XmlVersion,
    escape::unescape,
    events::{BytesStart, Event},
};

use super::{Node, Object, bounds, too_complex};
use crate::http::xml;

const TEXT: &str = "#text";

/// Only XML's five predefined entities are expanded, and nothing is fetched.
pub(super) fn read(bytes: &[u8]) -> Result<Object, String> {
    parse(bytes).map_err(|cause| format!("its response is not usable XML: {cause}"))
}

fn parse(bytes: &[u8]) -> Result<Object, Box<dyn Error>> {
    let mut reader = Reader::from_str(str::from_utf8(bytes)?);
    reader.config_mut().expand_empty_elements = true;
    let (mut current, mut parents, mut values) = (Element::default(), Vec::new(), 0);
    let (max_depth, max_values) = bounds();
    loop {
        match reader.read_event()? {
            Event::Start(start) => {
                parents.push(std::mem::replace(&mut current, Element::new(&start)?));
                values += 1 + current.content.len();
                if parents.len() > max_depth || values > max_values {
                    return Err(too_complex().into());
                }
            }
            Event::End(_) => {
                let child = std::mem::replace(
                    &mut current,
                    parents.pop().ok_or("an end tag has no start tag")?,
                );
                current.adopt(child);
            }
            Event::Text(text) => current.text.push_str(&text.xml10_content()),
            Event::CData(text) => current.text.push_str(&text.xml10_content()),
            Event::GeneralRef(name) => {
                current.text.push_str(&unescape(&format!("&{};", name.xml10_content()))?);
            }
            Event::Eof if parents.is_empty() && !current.content.is_empty() => {
                return Ok(current.content);
            }
            Event::Eof => return Err("it has no complete element".into()),
            _ => {}
        }
    }
}

#[derive(Default)]
struct Element {
    name: String,
    content: Object,
    text: String,
}

impl Element {
    fn new(start: &BytesStart<'_>) -> Result<Self, Box<dyn Error>> {
        let mut element = Self { name: start.local_name().as_ref().to_owned(), ..Self::default() };
        for attribute in start.attributes() {
            let attribute = attribute?;
            let value =
                Node::Text(attribute.normalized_value(XmlVersion::Implicit1_0)?.into_owned());
            element.content.insert(format!("-{}", attribute.key.local_name().as_ref()), value);
        }
        Ok(element)
    }

    fn adopt(&mut self, Self { name, mut content, text }: Self) {
        let text = text.trim().to_owned();
        let node = if content.is_empty() {
            Node::Text(text)
        } else {
            content.extend((!text.is_empty()).then(|| (TEXT.to_owned(), Node::Text(text))));
            Node::Object(content)
        };
        match self.content.entry(name) {
            Entry::Vacant(place) => drop(place.insert(node)),
            Entry::Occupied(place) => match place.into_mut() {
                Node::List(items) => items.push(node),
                first => {
                    *first =
                        Node::List(vec![std::mem::replace(first, Node::List(Vec::new())), node]);
                }
            },
        }
    }
}

/// A lone key is the root, unless it would repeat.
pub(super) fn write(mut data: Object) -> String {
    let mut out = String::new();
    let is_lone =
        data.len() == 1 && data.values_mut().all(|only| !matches!(only.open(), Node::List(_)));
    match is_lone.then(|| data.pop_first()).flatten() {
        Some((name, node)) => element(&xml::name(&name), node, &mut out),
        None => element("doc", Node::Object(data), &mut out),
    }
    out
}

fn element(name: &str, node: Node, out: &mut String) {
    let (mut children, text) = match node.opened() {
        Node::List(items) => return items.into_iter().for_each(|item| element(name, item, out)),
        Node::Object(mut fields) => {
            let text = fields.remove(TEXT).and_then(Node::into_text);
            (fields, text)
        }
        scalar => (Object::new(), scalar.into_text()),
    };
    let _ = write!(out, "<{name}");
    // Different keys may map to the same XML name, which only one attribute can have.
    let mut attributes = BTreeMap::new();
    children.retain(|key, value| {
        let attribute =
            key.strip_prefix('-').and_then(|key| Some((key, value.clone().into_text()?)));
        attribute.map(|(key, text)| attributes.insert(xml::name(key), text)).is_none()
    });
    for (name, text) in attributes {
        let _ = write!(out, " {name}=\"{}\"", xml::attribute(&text));
    }
    if children.is_empty() && text.as_ref().is_none_or(String::is_empty) {
        return out.push_str("/>");
    }
    let _ = write!(out, ">{}", xml::content(&text.unwrap_or_default()));
    for (key, child) in children {
        element(&xml::name(&key), child, out);
    }
    let _ = write!(out, "</{name}>");
}
