//! Converts JSON to Avro and back.
//!
//! The JSON is Avro's own encoding, except that a union is its bare value. On the way in, Avro's
//! wrapped form is taken too. Bytes are strings of the characters U+0000 to U+00FF.

use std::collections::HashMap;

use apache_avro::{
    Schema,
    reader::datum::GenericDatumReader,
    schema::{Name, RecordSchema, ResolvedSchema, UnionSchema},
    types::Value as Avro,
    writer::datum::GenericDatumWriter,
};
use serde_json::Value as Json;

use super::at;

/// The most that one length in a record may make the decoder allocate.
const MAX_ALLOCATION: usize = 16 << 20;
/// How many values one message may try. Nested unions could otherwise take for ever.
const MAX_STEPS: usize = 1_000_000;
/// The decoder's own limit. Each record, array, map, union and use of a name is a level.
const MAX_DEPTH: usize = 32;
/// So few values cannot use up [`MAX_ALLOCATION`].
const FEW_STEPS: usize = 1000;

pub(super) struct Codec {
    pub(super) text: String,
    schema: Schema,
    named: HashMap<Name, Schema>,
}

impl Codec {
    pub(super) fn new(text: &str) -> Result<Self, String> {
        apache_avro::util::max_allocation_bytes(MAX_ALLOCATION);
        let schema = weir_crds::expr::schema::compile_avro(text)?;
        let resolved = ResolvedSchema::new(&schema).map_err(|error| error.to_string())?;
        let named =
            resolved.get_names().iter().map(|(name, schema)| (name.clone(), (*schema).clone()));
        Ok(Self { text: text.to_owned(), named: named.collect(), schema })
    }

    pub(super) fn is_string(&self) -> bool {
        matches!(self.schema, Schema::String)
    }

    /// Encodes only what [`Codec::decode`] can read back. An error includes the path of the invalid
    /// value.
    pub(super) fn encode(&self, json: &Json) -> Result<Vec<u8>, String> {
        let mut converter = Converter { named: &self.named, steps: 0, depth: 0 };
        let value =
            converter.convert(json, &self.schema).map_err(|(path, cause)| at(&path, cause))?;
        let writer = GenericDatumWriter::builder(&self.schema).validate(false).build();
        let datum = writer.and_then(|writer| writer.write_value_to_vec(value));
        let datum = datum.map_err(|error| error.to_string())?;
        if converter.steps > FEW_STEPS && self.decode(&datum).is_err() {
            return Err("it has too many values to be read again; split it".to_owned());
        }
        Ok(datum)
    }

    pub(super) fn decode(&self, datum: &[u8]) -> Result<Json, String> {
        self.read(datum).map(to_json)
    }

    /// As [`Codec::decode`], but with each member of a union wrapped in its name, unless it is
    /// null.
    pub(super) fn decode_wrapped(&self, datum: &[u8]) -> Result<Json, String> {
        Ok(self.wrapped(self.read(datum)?, &self.schema))
    }

    /// Whether the two schemas are equal, ignoring formatting.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        let [own, other] = [self, other].map(|codec| serde_json::to_value(&codec.schema).ok());
        own.is_some() && own == other
    }

    fn wrapped(&self, value: Avro, schema: &Schema) -> Json {
        match (value, schema) {
            (value, Schema::Ref { name }) => {
                self.wrapped(value, self.named.get(name).unwrap_or(&Schema::Null))
            }
            (Avro::Union(index, value), Schema::Union(union)) => match union
                .variants()
                .get(index as usize)
            {
                None | Some(Schema::Null) => Json::Null,
                Some(member) => Json::from_iter([(name_of(member), self.wrapped(*value, member))]),
            },
            (Avro::Array(items), Schema::Array(array)) => {
                items.into_iter().map(|item| self.wrapped(item, &array.items)).collect()
            }
            (Avro::Map(entries), Schema::Map(map)) => {
                entries.into_iter().map(|(name, v)| (name, self.wrapped(v, &map.types))).collect()
            }
            (Avro::Record(fields), Schema::Record(record)) => {
                let fields = fields.into_iter().zip(&record.fields);
                fields.map(|((name, v), field)| (name, self.wrapped(v, &field.schema))).collect()
            }
            (value, _) => to_json(value),
        }
    }

    fn read(&self, mut datum: &[u8]) -> Result<Avro, String> {
        let reader = GenericDatumReader::builder(&self.schema).build();
        let value =
            reader.and_then(|reader| reader.read_value(&mut datum)).map_err(|e| e.to_string())?;
        if !datum.is_empty() {
            return Err(format!("{} bytes are left over", datum.len()));
        }
        Ok(value)
    }
}

fn to_json(value: Avro) -> Json {
    let number = |n: f64| if n.is_finite() { n.into() } else { n.to_string().into() };
    match value {
        Avro::Boolean(truth) => truth.into(),
        Avro::Int(whole) => whole.into(),
        Avro::Long(whole) => whole.into(),
        // Through its text, so that 0.1 does not become 0.10000000149.
        Avro::Float(short) => number(short.to_string().parse().unwrap_or(f64::NAN)),
        Avro::Double(long) => number(long),
        Avro::String(text) | Avro::Enum(_, text) => text.into(),
        Avro::Bytes(bytes) | Avro::Fixed(_, bytes) => {
            bytes.into_iter().map(char::from).collect::<String>().into()
        }
        Avro::Union(_, value) => to_json(*value),
        Avro::Array(items) => items.into_iter().map(to_json).collect(),
        Avro::Map(entries) => entries.into_iter().map(|(name, v)| (name, to_json(v))).collect(),
        Avro::Record(fields) => fields.into_iter().map(|(name, v)| (name, to_json(v))).collect(),
        // The schema has no logical types, so only null is left.
        _ => Json::Null,
    }
}

/// The path of a fault, and its cause.
type Mismatch = (String, String);

fn below(step: impl std::fmt::Display) -> impl FnOnce(Mismatch) -> Mismatch {
    move |(path, cause)| (format!("/{step}{path}"), cause)
}

fn mismatch(cause: impl Into<String>) -> Mismatch {
    (String::new(), cause.into())
}

struct Converter<'a> {
    named: &'a HashMap<Name, Schema>,
    steps: usize,
    depth: usize,
}

impl Converter<'_> {
    fn convert(&mut self, json: &Json, schema: &Schema) -> Result<Avro, Mismatch> {
        (self.steps, self.depth) = (self.steps + 1, self.depth + 1);
        let converted = if self.steps > MAX_STEPS || self.depth > MAX_DEPTH {
            Err(mismatch("the message is too large or too deep"))
        } else {
            self.compound(json, schema)
        };
        self.depth -= 1;
        converted
    }

    fn compound(&mut self, json: &Json, schema: &Schema) -> Result<Avro, Mismatch> {
        let expected = || mismatch(format!("expected {}", name_of(schema)));
        match (schema, json) {
            (Schema::Ref { name }, _) => {
                self.convert(json, self.named.get(name).ok_or_else(expected)?)
            }
            (Schema::Union(union), _) => self.union(json, union),
            (Schema::Record(record), Json::Object(given)) => self.record(given, record),
            (Schema::Array(array), Json::Array(items)) => {
                let items = items.iter().enumerate();
                let items = items
                    .map(|(index, item)| self.convert(item, &array.items).map_err(below(index)));
                items.collect::<Result<_, _>>().map(Avro::Array)
            }
            (Schema::Map(map), Json::Object(entries)) => {
                let entries = entries.iter().map(|(key, value)| {
                    Ok((key.clone(), self.convert(value, &map.types).map_err(below(key))?))
                });
                entries.collect::<Result<_, _>>().map(Avro::Map)
            }
            (Schema::Enum(symbols), _) => {
                let mut all = (0..).zip(&symbols.symbols);
                let found = all.find(|(_, symbol)| json.as_str() == Some(symbol));
                let found = found.map(|(index, symbol)| Avro::Enum(index, symbol.clone()));
                found.ok_or_else(|| {
                    mismatch(format!("expected one of {}", symbols.symbols.join(", ")))
                })
            }
            _ => scalar(json, schema).ok_or_else(expected),
        }
    }

    /// A field that the schema lacks is refused, since it would be lost.
    fn record(
        &mut self,
        given: &serde_json::Map<String, Json>,
        record: &RecordSchema,
    ) -> Result<Avro, Mismatch> {
        if let Some(unknown) =
            given.keys().find(|key| record.fields.iter().all(|f| f.name != **key))
        {
            return Err(below(unknown)(mismatch("the schema has no such field")));
        }
        let fields = record.fields.iter().map(|field| {
            let json = given.get(&field.name).or(field.default.as_ref());
            let value = json.ok_or_else(|| mismatch("the field is missing, and has no default"));
            let value = value.and_then(|json| self.convert(json, &field.schema));
            Ok((field.name.clone(), value.map_err(below(&field.name))?))
        });
        fields.collect::<Result<_, _>>().map(Avro::Record)
    }

    fn union(&mut self, json: &Json, union: &UnionSchema) -> Result<Avro, Mismatch> {
        let variants = || (0..).zip(union.variants());
        let wrapped = json.as_object().filter(|fields| fields.len() == 1).and_then(|fields| {
            variants()
                .find_map(|(index, schema)| Some((index, schema, fields.get(&name_of(schema))?)))
        });
        let mut deepest = None;
        for (index, schema, json) in
            wrapped.into_iter().chain(variants().map(|(i, s)| (i, s, json)))
        {
            match self.convert(json, schema) {
                Ok(value) => return Ok(Avro::Union(index, Box::new(value))),
                Err(fault) if !fault.0.is_empty() => deepest = deepest.or(Some(fault)),
                Err(_) => {}
            }
        }
        let names: Vec<_> = union.variants().iter().map(name_of).collect();
        Err(deepest.unwrap_or_else(|| mismatch(format!("expected {}", names.join(" or ")))))
    }
}

fn scalar(json: &Json, schema: &Schema) -> Option<Avro> {
    let bytes = || json.as_str()?.chars().map(|c| u8::try_from(c).ok()).collect::<Option<Vec<_>>>();
    Some(match schema {
        Schema::Null => json.as_null().map(|()| Avro::Null)?,
        Schema::Boolean => Avro::Boolean(json.as_bool()?),
        Schema::Int => Avro::Int(whole(json)?.try_into().ok()?),
        Schema::Long => Avro::Long(whole(json)?),
        Schema::Float => Avro::Float(json.as_number()?.to_string().parse().ok()?),
        Schema::Double => Avro::Double(json.as_f64()?),
        Schema::String => Avro::String(json.as_str()?.to_owned()),
        Schema::Bytes => Avro::Bytes(bytes()?),
        Schema::Fixed(fixed) => Avro::Fixed(fixed.size, bytes().filter(|b| b.len() == fixed.size)?),
        _ => return None,
    })
}

/// JSON does not tell `3.0` from `3`. A larger number with a point may have been rounded.
fn whole(json: &Json) -> Option<i64> {
    let exact = json.as_f64().filter(|number| number.abs() < 2_f64.powi(53));
    json.as_i64().or_else(|| exact?.to_string().parse().ok())
}

/// What Avro's JSON encoding calls a member of a union.
fn name_of(schema: &Schema) -> String {
    match schema.name() {
        Some(name) => name.fullname(None),
        None => format!("{:?}", apache_avro::schema::SchemaKind::from(schema)).to_lowercase(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn codec() -> Codec {
        let schema = json!({"type": "record", "name": "Node", "namespace": "shop", "fields": [
            {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}, "default": 0},
            {"name": "share", "type": "float", "default": 0.1},
            {"name": "raw", "type": ["null", "bytes"], "default": null},
            {"name": "size", "type": {"type": "enum", "name": "Size", "symbols": ["S", "L"]}, "default": "S"},
            {"name": "below", "type": {"type": "array", "items": ["int", "Node"]}, "default": []},
        ]});
        Codec::new(&schema.to_string()).unwrap()
    }

    #[test]
    fn json_survives_the_round_trip_with_its_defaults_filled_in() {
        let sent = json!({"at": 5, "raw": "\u{0}ÿ", "below": [{"int": 1}, {"size": "L"}]});
        let leaf = json!({"at": 0, "share": 0.1, "raw": null, "size": "L", "below": []});
        let read = json!({"at": 5, "share": 0.1, "raw": "\u{0}ÿ", "size": "S", "below": [1, leaf]});
        assert_eq!(codec().decode(&codec().encode(&sent).unwrap()), Ok(read));
    }

    #[test]
    fn a_fault_comes_with_its_path() {
        for (sent, fault) in [
            (json!([]), "at the top, expected shop.Node"),
            (json!({"below": [1, {"size": "M"}]}), "at /below/1/size, expected one of S, L"),
            (json!({"below": [3_000_000_000_u32]}), "at /below/0, expected int or shop.Node"),
            (json!({"extra": 1}), "at /extra, the schema has no such field"),
        ] {
            assert_eq!(codec().encode(&sent).unwrap_err(), fault);
        }
    }

    #[test]
    fn what_could_not_be_read_again_is_not_written() {
        let (codec, mut json, mut written) = (codec(), json!({}), 0);
        for _ in 0..40 {
            if let Ok(datum) = codec.encode(&json) {
                codec.decode(&datum).unwrap();
                written += 1;
            }
            json = json!({"below": [json]});
        }
        assert_eq!(written, 8);
        let wide = json!({"below": vec![1; 400_000]});
        assert!(codec.encode(&wide).unwrap_err().contains("too many values"));
    }

    #[test]
    fn a_length_in_a_record_sizes_no_allocation() {
        let huge = [0xfe, 0xff, 0xff, 0xff, 0x0f];
        for schema in [r#""bytes""#, r#"{"type": "array", "items": "null"}"#] {
            assert!(Codec::new(schema).unwrap().decode(&huge).is_err(), "{schema}");
        }
    }
}
