//! XML as data: an attribute is a key `-name`, text beside other content is `#text`, and a repeated
//! element is a list.

use std::{collections::btree_map::Entry, error::Error, fmt::Write};

use quick_xml::{
    Reader, XmlVersion,
    escape::{escape, unescape},
    events::{BytesStart, Event},
};

use super::{MAX_DEPTH, MAX_VALUES, Node, Object, too_intricate};

const TEXT: &str = "#text";

/// No entity but the five of XML itself is expanded, and nothing is fetched.
pub(super) fn read(bytes: &[u8]) -> Result<Object, String> {
    parse(bytes).map_err(|cause| format!("its answer is no usable XML: {cause}"))
}

fn parse(bytes: &[u8]) -> Result<Object, Box<dyn Error>> {
    let mut reader = Reader::from_str(str::from_utf8(bytes)?);
    reader.config_mut().expand_empty_elements = true;
    let (mut current, mut parents, mut values) = (Element::default(), Vec::new(), 0);
    loop {
        match reader.read_event()? {
            Event::Start(start) => {
                parents.push(std::mem::replace(&mut current, Element::new(&start)?));
                values += 1 + current.content.len();
                if parents.len() > MAX_DEPTH || values > MAX_VALUES {
                    return Err(too_intricate().into());
                }
            }
            Event::End(_) => {
                let child =
                    std::mem::replace(&mut current, parents.pop().ok_or("an end has no start")?);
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
            Event::Eof => return Err("it has no whole element".into()),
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
        Some((name, node)) => element(&name_of(&name), node, &mut out),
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
    children.retain(|key, value| {
        let attribute =
            key.strip_prefix('-').and_then(|key| Some((key, value.clone().into_text()?)));
        attribute
            .map(|(key, text)| write!(out, " {}=\"{}\"", name_of(key), text_of(&text)))
            .is_none()
    });
    if children.is_empty() && text.as_ref().is_none_or(String::is_empty) {
        return out.push_str("/>");
    }
    let _ = write!(out, ">{}", text_of(&text.unwrap_or_default()));
    for (key, child) in children {
        element(&name_of(&key), child, out);
    }
    let _ = write!(out, "</{name}>");
}

/// What XML does not allow in a name becomes `_`, so that no key can write markup.
fn name_of(key: &str) -> String {
    let start = if key.starts_with(|c: char| c.is_alphabetic() || c == '_') { "" } else { "_" };
    start.to_owned() + &key.replace(|c: char| !c.is_alphanumeric() && !"-._".contains(c), "_")
}

fn text_of(text: &str) -> String {
    escape(text).replace(|c: char| c < ' ' && !"\t\n\r".contains(c), "\u{fffd}")
}
