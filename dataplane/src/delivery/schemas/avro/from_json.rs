//! Converts JSON to an Avro value, within a bound on the work.

use apache_avro::types::Value as Avro;
use serde_json::Value as Json;
use weir_crds::expr::schema::avro::{Field, Kind, Record, Type, TypeId, Types};

use super::{Style, bytes_of, logical, whole};

/// How many values one message may try. Nested unions could otherwise take for ever.
const MAX_STEPS: usize = 1_000_000;
/// The decoder's own limit. It counts each record, array, map, union and use of a name as a level.
const MAX_DEPTH: usize = 32;
/// So few values cannot use up what the decoder may allocate.
const FEW_STEPS: usize = 1000;
/// How many of an enum's symbols or of a union's members an error lists.
const MAX_LISTED: usize = 32;

/// The path of a fault, and its cause.
type Mismatch = (String, String);

fn below(step: impl std::fmt::Display) -> impl FnOnce(Mismatch) -> Mismatch {
    move |(path, cause)| (format!("/{step}{path}"), cause)
}

fn mismatch(cause: impl Into<String>) -> Mismatch {
    (String::new(), cause.into())
}

pub(super) struct Converter<'a> {
    types: &'a Types,
    style: Style,
    /// Whether the value is a default from the schema, which Java takes without checking it.
    in_default: bool,
    steps: usize,
    depth: usize,
    deepest: usize,
}

impl<'a> Converter<'a> {
    pub(super) fn new(types: &'a Types, style: Style) -> Self {
        Self { types, style, in_default: false, steps: 0, depth: 0, deepest: 0 }
    }

    /// Whether what was converted is large or deep enough that the decoder might refuse it.
    pub(super) fn may_exceed_decoder(&self) -> bool {
        self.steps > FEW_STEPS || self.deepest * 2 > MAX_DEPTH
    }

    pub(super) fn convert(&mut self, json: &Json, id: TypeId) -> Result<Avro, Mismatch> {
        // A long text costs more, or a default could be repeated until memory is full.
        let cost = 1 + json.as_str().map_or(0, |text| text.len() / 64);
        (self.steps, self.depth) = (self.steps + cost, self.depth + 1);
        self.deepest = self.deepest.max(self.depth);
        let converted = if self.steps > MAX_STEPS || self.depth > MAX_DEPTH {
            Err(mismatch("the message is too large or too deep"))
        } else {
            self.compound(json, &self.types[id])
        };
        self.depth -= 1;
        converted
    }

    fn compound(&mut self, json: &Json, own: &Type) -> Result<Avro, Mismatch> {
        match (&own.kind, json) {
            (Kind::Union(members), _) => self.union(json, members),
            (Kind::Record(record), Json::Object(given)) => self.record(given, record),
            (Kind::Array(inner), Json::Array(items)) => {
                let items = items.iter().enumerate();
                let items =
                    items.map(|(index, item)| self.convert(item, *inner).map_err(below(index)));
                items.collect::<Result<_, _>>().map(Avro::Array)
            }
            (Kind::Map(inner), Json::Object(entries)) => {
                let entries = entries.iter().map(|(key, value)| {
                    self.steps += key.len() / 64;
                    Ok((key.clone(), self.convert(value, *inner).map_err(below(key))?))
                });
                entries.collect::<Result<_, _>>().map(Avro::Map)
            }
            (Kind::Enum { symbols, .. }, _) => {
                let found = (0..).zip(symbols).find(|(_, symbol)| json.as_str() == Some(symbol));
                found.map(|(index, symbol)| Avro::Enum(index, symbol.clone())).ok_or_else(|| {
                    let listed = &symbols[..symbols.len().min(MAX_LISTED)];
                    mismatch(format!("expected one of {}", listed.join(", ")))
                })
            }
            _ => self.scalar(json, own),
        }
    }

    fn scalar(&self, json: &Json, own: &Type) -> Result<Avro, Mismatch> {
        let style = if self.in_default {
            Style { is_natural: false, is_avro_json: true }
        } else {
            self.style
        };
        let converted = logical::parse(own, json, style).unwrap_or_else(|| {
            plain(json, &own.kind).ok_or_else(|| format!("expected {}", own.label()))
        });
        // Such as "" for a UUID, or "0" for a number.
        let loose =
            || plain(json, &own.kind).or_else(|| plain(&json.as_str()?.parse().ok()?, &own.kind));
        converted.or_else(|cause| self.in_default.then(loose).flatten().ok_or(mismatch(cause)))
    }

    /// A field that the schema lacks is refused, since it would be lost.
    fn record(
        &mut self,
        given: &serde_json::Map<String, Json>,
        record: &Record,
    ) -> Result<Avro, Mismatch> {
        let unknown = given.keys().find(|key| record.field(key).is_none());
        if let Some(unknown) = unknown.filter(|_| !self.in_default) {
            return Err(below(unknown)(mismatch("the schema has no such field")));
        }
        let fields = record.fields.iter().map(|field| {
            self.steps += field.name.len() / 64;
            let value = match given.get(&field.name) {
                Some(json) => self.convert(json, field.type_id),
                None => self.default_of(field),
            };
            Ok((field.name.clone(), value.map_err(below(&field.name))?))
        });
        fields.collect::<Result<_, _>>().map(Avro::Record)
    }

    fn default_of(&mut self, field: &Field) -> Result<Avro, Mismatch> {
        let Some(default) = &field.default else {
            return Err(mismatch("the field is missing, and has no default"));
        };
        let outer = std::mem::replace(&mut self.in_default, true);
        let value = self.convert(default, field.type_id);
        self.in_default = outer;
        value.map_err(|(_, cause)| {
            let remedy = "the field is missing, and its default cannot be used";
            mismatch(if outer { cause } else { format!("{remedy}: {cause}") })
        })
    }

    /// A wrapped value goes to the member that it names. A bare one goes to the first member that it
    /// fits, and those that take its JSON type as it is come first.
    fn union(&mut self, json: &Json, members: &[TypeId]) -> Result<Avro, Mismatch> {
        let types = self.types;
        self.steps += members.len() / 16;
        let all = || (0..).zip(members.iter().copied());
        let wrapped = json.as_object().filter(|fields| fields.len() == 1).and_then(|fields| {
            all().find_map(|(index, id)| Some((index, id, fields.get(types[id].label())?)))
        });
        let bare = |is_first: bool| {
            let chosen =
                all().filter(move |(_, id)| is_own_form(&types[*id].kind, json) == is_first);
            chosen.map(|(index, id)| (index, id, json))
        };
        let mut telling = None;
        for (index, id, json) in wrapped.into_iter().chain(bare(true)).chain(bare(false)) {
            match self.convert(json, id) {
                Ok(value) => return Ok(Avro::Union(index, Box::new(value))),
                Err(fault) if self.steps > MAX_STEPS => return Err(fault),
                Err(fault) if !fault.0.is_empty() || types[id].logical.is_some() => {
                    telling = telling.or(Some(fault));
                }
                Err(_) => {}
            }
        }
        Err(telling.unwrap_or_else(|| {
            let names: Vec<_> = all().take(MAX_LISTED).map(|(_, id)| types[id].label()).collect();
            mismatch(format!("expected {}", names.join(" or ")))
        }))
    }
}

/// Whether `json` has the JSON type of `kind` in Avro's own encoding.
fn is_own_form(kind: &Kind, json: &Json) -> bool {
    match kind {
        Kind::Null => json.is_null(),
        Kind::Boolean => json.is_boolean(),
        // An integer that these would round goes to an integer member first.
        Kind::Float => {
            json.is_number() && json.as_i64().is_none_or(|n| n.unsigned_abs() <= 1 << 24)
        }
        Kind::Double => {
            json.is_number() && json.as_i64().is_none_or(|n| n.unsigned_abs() <= 1 << 53)
        }
        Kind::Int | Kind::Long => json.is_number(),
        Kind::Bytes | Kind::String | Kind::Fixed(_) | Kind::Enum { .. } => json.is_string(),
        Kind::Array(_) => json.is_array(),
        Kind::Map(_) | Kind::Record(_) | Kind::Union(_) => json.is_object(),
    }
}

pub(super) fn plain(json: &Json, kind: &Kind) -> Option<Avro> {
    let bytes = || bytes_of(json.as_str()?);
    // JSON has no number for these.
    let special = || json.as_str().filter(|text| SPECIAL_NUMBERS.contains(text));
    Some(match kind {
        Kind::Null => json.as_null().map(|()| Avro::Null)?,
        Kind::Boolean => Avro::Boolean(json.as_bool()?),
        Kind::Int => Avro::Int(whole(json)?.try_into().ok()?),
        Kind::Long => Avro::Long(whole(json)?),
        Kind::Float => {
            let number = json.as_number().map(ToString::to_string);
            Avro::Float(number.as_deref().or_else(special)?.parse().ok()?)
        }
        Kind::Double => Avro::Double(json.as_f64().or_else(|| special()?.parse().ok())?),
        Kind::String => Avro::String(json.as_str()?.to_owned()),
        Kind::Bytes => Avro::Bytes(bytes()?),
        Kind::Fixed(size) => Avro::Fixed(*size, bytes().filter(|bytes| bytes.len() == *size)?),
        _ => return None,
    })
}

/// As Weir delivers them, and as Java spells them.
pub(super) const SPECIAL_NUMBERS: [&str; 5] = ["NaN", "inf", "-inf", "Infinity", "-Infinity"];
