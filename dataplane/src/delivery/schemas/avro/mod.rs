//! Converts JSON to Avro and back.
//!
//! The JSON is Avro's own encoding, except that a union is its bare value unless that would hide
//! which member it is. On the way in, Avro's wrapped form is always taken. Bytes are strings of the
//! characters U+0000 to U+00FF.

mod decimal;
mod from_json;
mod json_schema;
mod logical;
#[cfg(test)]
mod tests;
mod to_json;
mod unions;

use apache_avro::{
    Schema, reader::datum::GenericDatumReader, types::Value as Avro,
    writer::datum::GenericDatumWriter,
};
use serde_json::Value as Json;
use weir_crds::expr::schema::avro::{Kind, Logical, Types};

use self::{from_json::Converter, unions::Wrapping};
use super::writer::at;

/// The most that one length in a record may make the decoder allocate.
const MAX_ALLOCATION: usize = 16 << 20;

/// Which JSON a client reads and writes.
#[derive(Clone, Copy, Default)]
pub(in crate::delivery) struct Style {
    /// Logical types are shown in their natural forms.
    pub(super) is_natural: bool,
    /// The client uses Avro's own JSON encoding, which wraps every member of a union but null.
    pub(super) is_avro_json: bool,
}

pub(super) struct Codec {
    types: Types,
    schema: Schema,
    wrapping: Wrapping,
}

impl Codec {
    pub(super) fn new(types: Types, schema: Schema) -> Self {
        apache_avro::util::max_allocation_bytes(MAX_ALLOCATION);
        Self { types, schema, wrapping: Wrapping::default() }
    }

    pub(super) fn is_string(&self) -> bool {
        self.types[self.types.root].kind == Kind::String
    }

    pub(super) fn is_decimal(&self) -> bool {
        let logical = self.types[self.types.root].logical;
        matches!(logical, Some(Logical::Decimal { .. } | Logical::BigDecimal))
    }

    /// Whether a key of this schema is delivered as unquoted text.
    pub(super) fn is_text(&self, style: Style) -> bool {
        self.is_string() || (style.is_natural && self.types[self.types.root].logical.is_some())
    }

    /// Encodes only what [`Codec::decode`] can read back. An error includes the path of the invalid
    /// value.
    pub(super) fn encode(&self, json: &Json, style: Style) -> Result<Vec<u8>, String> {
        let mut converter = Converter::new(&self.types, style);
        let value = converter.convert(json, self.types.root);
        let value = value.map_err(|(path, cause)| at(&path, cause))?;
        let writer = GenericDatumWriter::builder(&self.schema).validate(false).build();
        let datum = writer.and_then(|writer| writer.write_value_to_vec(value));
        let datum = datum.map_err(|error| error.to_string())?;
        if converter.may_exceed_decoder() && self.read(&datum).is_err() {
            return Err("it has too many values or levels to be read again; split it".to_owned());
        }
        Ok(datum)
    }

    pub(super) fn decode(&self, datum: &[u8], style: Style) -> Result<Json, String> {
        Ok(self.to_json(self.read(datum)?, self.types.root, style))
    }

    /// Whether the two schemas have the same types, however they are laid out.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        let logical = |codec: &Self| {
            let mut all: Vec<_> = codec.types.iter().filter_map(|(_, it)| it.logical).collect();
            all.sort();
            all
        };
        let [own, theirs] = [self, other].map(|codec| serde_json::to_value(&codec.schema).ok());
        own.is_some() && own == theirs && logical(self) == logical(other)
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

fn text_of(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn bytes_of(text: &str) -> Option<Vec<u8>> {
    text.chars().map(|c| u8::try_from(c).ok()).collect()
}

/// JSON does not tell `3.0` from `3`. A larger number with a point may have been rounded.
fn whole(json: &Json) -> Option<i64> {
    let exact = json.as_f64().filter(|number| number.abs() < 2_f64.powi(53));
    json.as_i64().or_else(|| exact?.to_string().parse().ok())
}
