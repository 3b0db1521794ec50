//! Reads an Avro schema as leniently as Java does: any names, any defaults, comments, and names that
//! are used before they are defined.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{Field, Kind, Logical, Record, Type, TypeId, Types};
use crate::expr::schema::{Import, MAX_NAME_BYTES};

/// A decimal with more places is left as bytes, since its text would be that long.
const MAX_SCALE: u32 = 1000;

impl Types {
    pub(in crate::expr::schema) fn parse(text: &str, imports: &[Import]) -> Result<Self, String> {
        let mut parser = Parser::default();
        // A later definition replaces an earlier one, so the nearest comes last.
        for Import { name, text } in imports.iter().rev() {
            parser.document(text).map_err(|cause| format!("in its reference {name}, {cause}"))?;
        }
        let root = parser.document(text)?;
        if let Some(name) = parser.undefined.first() {
            return Err(invalid(&format!("{name} is not defined; define it, or add a reference")));
        }
        Ok(Self { all: parser.types, root })
    }
}

/// The full name of the schema's own type. The names that it uses need not be defined.
pub(in crate::expr::schema) fn root_name(text: &str) -> Result<Option<String>, String> {
    let mut parser = Parser::default();
    let root = parser.document(text)?;
    Ok(parser.types.swap_remove(root).name)
}

fn invalid(cause: &str) -> String {
    format!("it is not a valid Avro schema: {cause}")
}

#[derive(Default)]
struct Parser {
    types: Vec<Type>,
    names: BTreeMap<String, TypeId>,
    aliases: BTreeMap<String, TypeId>,
    undefined: BTreeSet<String>,
    /// The names that the current document has defined.
    defined: BTreeSet<String>,
}

impl Parser {
    fn document(&mut self, text: &str) -> Result<TypeId, String> {
        let json = serde_json::from_slice(&without_comments(text)).map_err(|error| {
            format!("it is not JSON: {error}; write even a plain type in quotes, as '\"string\"'")
        })?;
        self.defined.clear();
        self.parse(&json, "").map_err(|cause| invalid(&cause))
    }

    fn parse(&mut self, json: &Value, namespace: &str) -> Result<TypeId, String> {
        let spelt = if json.is_object() { &json["type"] } else { json };
        let kind = match spelt {
            Value::Array(members) => {
                let members = members.iter().map(|member| self.parse(member, namespace));
                Kind::Union(members.collect::<Result<_, _>>()?)
            }
            Value::Object(_) => return self.parse(spelt, namespace),
            Value::String(word) => match (word.as_str(), json.is_object()) {
                ("null", _) => Kind::Null,
                ("boolean", _) => Kind::Boolean,
                ("int", _) => Kind::Int,
                ("long", _) => Kind::Long,
                ("float", _) => Kind::Float,
                ("double", _) => Kind::Double,
                ("bytes", _) => Kind::Bytes,
                ("string", _) => Kind::String,
                ("array", true) => Kind::Array(self.parse(required(json, "items")?, namespace)?),
                ("map", true) => Kind::Map(self.parse(required(json, "values")?, namespace)?),
                ("record" | "error" | "enum" | "fixed", true) => {
                    return self.define(word, json, namespace);
                }
                (name, _) => return self.refer(name, namespace),
            },
            _ => return Err("a type must be a name, a list, or an object with a type".to_owned()),
        };
        self.types.push(Type { name: None, logical: logical(json, &kind), kind });
        Ok(self.types.len() - 1)
    }

    fn refer(&mut self, name: &str, namespace: &str) -> Result<TypeId, String> {
        let full = full_name(name, namespace)?;
        let known = self.names.get(&full).or(self.names.get(name)).or(self.aliases.get(&full));
        Ok(known.copied().unwrap_or_else(|| {
            self.undefined.insert(full.clone());
            self.place_of(&full)
        }))
    }

    fn place_of(&mut self, name: &str) -> TypeId {
        *self.names.entry(name.to_owned()).or_insert_with(|| {
            self.types.push(Type { name: Some(name.to_owned()), kind: Kind::Null, logical: None });
            self.types.len() - 1
        })
    }

    fn define(&mut self, word: &str, json: &Value, namespace: &str) -> Result<TypeId, String> {
        let name = full_name(name_in(json)?, json["namespace"].as_str().unwrap_or(namespace))?;
        let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
        if !self.defined.insert(name.clone()) {
            return Err(format!("{name} is defined twice; use its name the second time"));
        }
        self.undefined.remove(&name);
        let id = self.place_of(&name);
        for alias in strings(&json["aliases"]) {
            self.aliases.extend(full_name(&alias, namespace).map(|alias| (alias, id)));
        }
        let kind = match word {
            "fixed" => {
                let size = json["size"].as_u64().and_then(|size| size.try_into().ok());
                Kind::Fixed(size.ok_or_else(|| format!("{name} needs a whole number as its size"))?)
            }
            "enum" => {
                let symbols = strings(&json["symbols"]);
                let distinct = symbols.iter().collect::<BTreeSet<_>>().len();
                if json["symbols"].as_array().map(Vec::len) != Some(distinct) {
                    return Err(format!("{name} needs a list of different strings as its symbols"));
                }
                let default = symbols.iter().find(|symbol| json["default"] == **symbol).cloned();
                Kind::Enum { symbols, default }
            }
            _ => Kind::Record(self.record(json, &name, namespace)?),
        };
        (self.types[id].logical, self.types[id].kind) = (logical(json, &kind), kind);
        Ok(id)
    }

    fn record(&mut self, json: &Value, own: &str, namespace: &str) -> Result<Record, String> {
        let mut record = Record { fields: Vec::new(), positions: BTreeMap::new() };
        let fields = json["fields"].as_array();
        for field in fields.ok_or_else(|| format!("{own} needs a list of fields"))? {
            let name = name_in(field)?.to_owned();
            if record.positions.insert(name.clone(), record.fields.len()).is_some() {
                return Err(format!("{own} has two fields called {name}"));
            }
            record.fields.push(Field {
                name,
                type_id: self.parse(required(field, "type")?, namespace)?,
                default: field.get("default").cloned(),
                aliases: strings(&field["aliases"]),
            });
        }
        Ok(record)
    }
}

fn required<'a>(json: &'a Value, key: &str) -> Result<&'a Value, String> {
    json.get(key).ok_or_else(|| format!("{key:?} is missing from a type or a field"))
}

fn name_in(json: &Value) -> Result<&str, String> {
    let name = json["name"].as_str().filter(|name| !name.is_empty());
    name.ok_or_else(|| "a record, an enum, a fixed and a field each need a name".to_owned())
}

fn strings(list: &Value) -> Vec<String> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).map(str::to_owned).collect()
}

fn full_name(name: &str, namespace: &str) -> Result<String, String> {
    let (namespace, name) = name.rsplit_once('.').unwrap_or((namespace, name));
    if namespace.len() + name.len() >= MAX_NAME_BYTES {
        return Err(format!("a type's full name has more than {MAX_NAME_BYTES} bytes"));
    }
    Ok(if namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") })
}

fn logical(json: &Value, kind: &Kind) -> Option<Logical> {
    let number = |key: &str| u32::try_from(json[key].as_u64()?).ok();
    Some(match (json["logicalType"].as_str()?, kind) {
        ("decimal", Kind::Bytes | Kind::Fixed(_)) => {
            let precision = number("precision").filter(|digits| *digits > 0)?;
            let scale = if json["scale"].is_null() { 0 } else { number("scale")? };
            (scale <= precision.min(MAX_SCALE)).then_some(Logical::Decimal { precision, scale })?
        }
        ("big-decimal", Kind::Bytes) => Logical::BigDecimal,
        ("uuid", Kind::String | Kind::Fixed(16)) => Logical::Uuid,
        ("date", Kind::Int) => Logical::Date,
        ("time-millis", Kind::Int) => Logical::Time(3),
        ("time-micros", Kind::Long) => Logical::Time(6),
        ("timestamp-millis", Kind::Long) => Logical::Timestamp(3),
        ("timestamp-micros", Kind::Long) => Logical::Timestamp(6),
        ("timestamp-nanos", Kind::Long) => Logical::Timestamp(9),
        ("local-timestamp-millis", Kind::Long) => Logical::LocalTimestamp(3),
        ("local-timestamp-micros", Kind::Long) => Logical::LocalTimestamp(6),
        ("local-timestamp-nanos", Kind::Long) => Logical::LocalTimestamp(9),
        ("duration", Kind::Fixed(12)) => Logical::Duration,
        _ => return None,
    })
}

/// `text` with spaces for its comments, so that an error still has the right position.
fn without_comments(text: &str) -> Vec<u8> {
    let (mut bytes, mut at, mut is_quoted) = (text.as_bytes().to_vec(), 0, false);
    while at < bytes.len() {
        let end = match (&bytes[at..], is_quoted) {
            ([b'/', b'/', ..], false) => "\n",
            ([b'/', b'*', ..], false) => "*/",
            (rest, _) => {
                is_quoted ^= rest[0] == b'"';
                at += if rest[0] == b'\\' { 2 } else { 1 };
                continue;
            }
        };
        let after = text[at + 2..].find(end).map_or(text.len(), |n| at + 2 + n + end.len());
        bytes[at..after].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
        at = after;
    }
    bytes
}
