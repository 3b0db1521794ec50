//! Converts a decoded Avro value to JSON.

use apache_avro::types::Value as Avro;
use serde_json::Value as Json;
use weir_crds::expr::schema::avro::{Kind, TypeId};

use super::{Codec, Style, logical, text_of};

impl Codec {
    pub(super) fn to_json(&self, value: Avro, id: TypeId, style: Style) -> Json {
        let own = &self.types[id];
        if let Some(shown) = logical::show(own, &value, style) {
            return shown;
        }
        match (value, &own.kind) {
            (Avro::Union(index, value), Kind::Union(members)) => {
                let Some(&member) = members.get(index as usize) else { return Json::Null };
                let json = self.to_json(*value, member, style);
                if self.wrapping.is_needed(&self.types, (id, member), &json, style) {
                    Json::from_iter([(self.types[member].label(), json)])
                } else {
                    json
                }
            }
            (Avro::Array(items), Kind::Array(inner)) => {
                items.into_iter().map(|item| self.to_json(item, *inner, style)).collect()
            }
            (Avro::Map(entries), Kind::Map(inner)) => {
                entries.into_iter().map(|(key, v)| (key, self.to_json(v, *inner, style))).collect()
            }
            (Avro::Record(values), Kind::Record(record)) => {
                (values.into_iter().zip(&record.fields))
                    .map(|((name, value), field)| (name, self.to_json(value, field.type_id, style)))
                    .collect()
            }
            (value, _) => scalar(value),
        }
    }
}

fn scalar(value: Avro) -> Json {
    let number = |n: f64| if n.is_finite() { n.into() } else { n.to_string().into() };
    match value {
        Avro::Boolean(truth) => truth.into(),
        Avro::Int(whole) => whole.into(),
        Avro::Long(whole) => whole.into(),
        // Through its text, so that 0.1 does not become 0.10000000149.
        Avro::Float(short) => number(short.to_string().parse().unwrap_or(f64::NAN)),
        Avro::Double(long) => number(long),
        Avro::String(text) | Avro::Enum(_, text) => text.into(),
        Avro::Bytes(bytes) | Avro::Fixed(_, bytes) => text_of(&bytes).into(),
        // The library is given no logical types, so only null is left.
        _ => Json::Null,
    }
}
