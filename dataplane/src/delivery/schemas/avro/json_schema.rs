//! Describes the JSON that an Avro schema takes, for the API documents.

use std::collections::{HashMap, HashSet};

use serde_json::{Map, Value, json};
use weir_crds::expr::schema::avro::{Kind, Logical, Type, TypeId, Types};

use super::{Codec, from_json::SPECIAL_NUMBERS, logical::DURATION_FIELDS};

impl Codec {
    /// Named types are in `$defs`, under their last names where those differ.
    pub(in crate::delivery::schemas) fn json_schema(&self) -> Value {
        let (types, mut keys, mut taken) = (&self.types, HashMap::new(), HashSet::new());
        for (id, name) in types.iter().filter_map(|(id, own)| Some((id, own.name.as_ref()?))) {
            let last = name.rsplit('.').next().unwrap_or(name);
            let key = last.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            keys.insert(id, if taken.insert(key.clone()) { key } else { format!("{key}.{id}") });
        }
        let describer = Describer { types, keys: &keys };
        let named: Map<_, _> =
            keys.iter().map(|(id, key)| (key.clone(), describer.define(&types[*id]))).collect();
        let root = describer.refer(types.root);
        if named.is_empty() { root } else { json!({"allOf": [root], "$defs": named}) }
    }
}

struct Describer<'a> {
    types: &'a Types,
    keys: &'a HashMap<TypeId, String>,
}

impl Describer<'_> {
    fn refer(&self, id: TypeId) -> Value {
        let reference = |key| json!({"$ref": format!("#/$defs/{key}")});
        self.keys.get(&id).map_or_else(|| self.define(&self.types[id]), reference)
    }

    fn define(&self, own: &Type) -> Value {
        let raw = self.raw(&own.kind);
        let text = |format: &str| json!({"type": "string", "format": format});
        let matching = |pattern: &str| json!({"type": "string", "pattern": pattern});
        let time = r"[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?$";
        let natural = match own.logical {
            Some(Logical::Uuid) if own.kind == Kind::String => return text("uuid"),
            Some(Logical::Uuid) => text("uuid"),
            Some(Logical::Decimal { .. } | Logical::BigDecimal) => {
                json!({"type": ["string", "number"], "format": "decimal"})
            }
            Some(Logical::Date) => text("date"),
            Some(Logical::Timestamp(_)) => text("date-time"),
            Some(Logical::Time(_)) => matching(&format!("^{time}")),
            Some(Logical::LocalTimestamp(_)) => {
                matching(&format!("^[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}T{time}"))
            }
            Some(Logical::Duration) => {
                let count = json!({"type": "integer", "minimum": 0, "maximum": u32::MAX});
                let fields = Value::from_iter(DURATION_FIELDS.map(|name| (name, count.clone())));
                object(&fields, &DURATION_FIELDS)
            }
            _ => return raw,
        };
        json!({"anyOf": [natural, raw]})
    }

    fn raw(&self, kind: &Kind) -> Value {
        let bytes = || json!({"type": "string", "pattern": "^[\\x00-\\xff]*$"});
        match kind {
            Kind::Null => json!({"type": "null"}),
            Kind::Boolean => json!({"type": "boolean"}),
            Kind::String => json!({"type": "string"}),
            Kind::Int => json!({"type": "integer", "minimum": i32::MIN, "maximum": i32::MAX}),
            Kind::Long => json!({"type": "integer", "minimum": i64::MIN, "maximum": i64::MAX}),
            Kind::Float | Kind::Double => {
                json!({"anyOf": [{"type": "number"}, {"enum": SPECIAL_NUMBERS}]})
            }
            Kind::Bytes => bytes(),
            Kind::Fixed(size) => json!({"allOf": [bytes()], "minLength": size, "maxLength": size}),
            Kind::Enum { symbols, .. } => json!({"enum": symbols}),
            Kind::Array(items) => json!({"type": "array", "items": self.refer(*items)}),
            Kind::Map(values) => {
                json!({"type": "object", "additionalProperties": self.refer(*values)})
            }
            Kind::Union(members) => self.union(members),
            Kind::Record(record) => {
                let required = record.fields.iter().filter(|field| field.default.is_none());
                let fields = record.fields.iter().map(|it| (&it.name, self.refer(it.type_id)));
                object(&fields.collect(), &required.map(|it| &*it.name).collect::<Vec<_>>())
            }
        }
    }

    /// Where there are several named members, their wrapped forms are described too.
    fn union(&self, members: &[TypeId]) -> Value {
        let mut forms: Vec<_> = members.iter().map(|member| self.refer(*member)).collect();
        let named: Vec<_> = members.iter().filter(|id| self.keys.contains_key(id)).collect();
        for id in named.iter().filter(|_| named.len() > 1) {
            let label = self.types[**id].label();
            forms.push(object(&json!({label: self.refer(**id)}), &[label]));
        }
        if forms.is_empty() { json!({"not": {}}) } else { json!({"anyOf": forms}) }
    }
}

fn object(fields: &Value, required: &[&str]) -> Value {
    json!({"type": "object", "properties": fields, "required": required, "additionalProperties": false})
}
