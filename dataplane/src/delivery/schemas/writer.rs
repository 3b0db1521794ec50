//! One compiled schema of any language, which converts between JSON and its records.

use bytes::Bytes;
use serde::de::IgnoredAny;
use serde_json::Value;
use weir_crds::expr::schema::{Compiled, Definition, Part, Validator};

use super::{
    avro::{self, Style},
    protobuf,
};
use crate::runtime::json;

/// A schema that records are, or were, written with.
pub(super) struct Writer {
    pub(super) definition: Definition,
    /// The bytes in its text and in those that it refers to.
    pub(super) size: usize,
    record_name: Option<String>,
    language: Language,
}

enum Language {
    Avro(Box<avro::Codec>),
    Protobuf(protobuf::Codec),
    Json(Value, Result<Box<Validator>, String>),
}

/// A key or a body as a client sent it.
#[derive(Clone, Copy)]
pub(super) struct Sent<'a> {
    pub(super) part: Part,
    pub(super) bytes: &'a [u8],
    /// The full name of its record type, if the Topic lists any.
    pub(super) record: Option<&'a str>,
    pub(super) style: Style,
}

/// A key or a body as a client gets it.
pub(super) struct Shown {
    pub(super) bytes: Bytes,
    pub(super) record: Option<String>,
}

impl Writer {
    pub(super) fn new(
        definition: Definition,
        compiled: Compiled,
        size: usize,
    ) -> Result<Self, String> {
        let record_name = compiled.record_name();
        let language = match compiled {
            Compiled::Avro(types, schema) => Language::Avro(avro::Codec::new(types, schema).into()),
            Compiled::Protobuf(file) => Language::Protobuf(protobuf::Codec::new(file)),
            Compiled::Json(document, validator) => Language::Json(document, validator),
            _ => return Err("its language is not supported".to_owned()),
        };
        Ok(Self { definition, size, record_name, language })
    }

    pub(super) fn avro(&self) -> Option<&avro::Codec> {
        if let Language::Avro(codec) = &self.language { Some(codec) } else { None }
    }

    pub(super) fn language(&self) -> &'static str {
        match self.language {
            Language::Avro(_) => "Avro",
            Language::Protobuf(_) => "Protobuf",
            Language::Json(..) => "JSON",
        }
    }

    /// The content type of a framed record.
    pub(super) fn content_type(&self) -> &'static str {
        match self.language {
            Language::Avro(_) => "application/avro",
            Language::Protobuf(_) => "application/x-protobuf",
            Language::Json(..) => "application/octet-stream",
        }
    }

    /// Fails unless records of the type `record` can be written with it.
    pub(super) fn check_writable(&self, record: Option<&str>) -> Result<(), String> {
        match &self.language {
            Language::Avro(_) => Ok(()),
            Language::Protobuf(codec) => codec.message(record).map(drop),
            Language::Json(_, validator) => validator.as_ref().map(drop).map_err(String::clone),
        }
    }

    /// What follows the schema's id in the frame.
    pub(super) fn encode(&self, sent: Sent<'_>) -> Result<Vec<u8>, String> {
        match &self.language {
            Language::Avro(codec) => {
                let word = sent.as_word().filter(|_| codec.is_string());
                let json = word.map_or_else(|| sent.parse(), Ok)?;
                // A decimal key keeps every digit of its text.
                let text = sent.as_word().filter(|_| json.is_number() && codec.is_decimal());
                codec.encode(&text.unwrap_or(json), sent.style)
            }
            Language::Protobuf(codec) => codec.encode(&sent.parse()?, sent.record),
            Language::Json(_, validator) => {
                let word = sent.validate(validator.as_ref().map_err(String::clone)?)?;
                Ok(word.map_or_else(|| sent.bytes.to_vec(), |word| word.to_string().into()))
            }
        }
    }

    pub(super) fn decode(&self, part: Part, datum: &[u8], style: Style) -> Result<Shown, String> {
        let mut record = self.record_name.clone();
        let bytes = match &self.language {
            Language::Avro(codec) => match codec.decode(datum, style)? {
                Value::String(word) if part == Part::Key && codec.is_text(style) => word.into(),
                json => json.to_string().into(),
            },
            Language::Protobuf(codec) => {
                let (name, json) = codec.decode(datum)?;
                record = Some(name);
                json.into()
            }
            Language::Json(..) => {
                serde_json::from_slice::<IgnoredAny>(datum).map_err(|error| error.to_string())?;
                let word =
                    (part == Part::Key).then(|| serde_json::from_slice::<String>(datum).ok());
                word.flatten().map_or_else(|| Bytes::copy_from_slice(datum), Bytes::from)
            }
        };
        Ok(Shown { bytes, record })
    }

    /// Whether a record is checked by being read.
    pub(super) fn checks_on_reading(&self) -> bool {
        !matches!(self.language, Language::Json(..))
    }

    /// The JSON Schema of what [`Writer::encode`] takes.
    pub(super) fn json_schema(&self, record: Option<&str>) -> Value {
        match &self.language {
            Language::Avro(codec) => codec.json_schema(),
            Language::Protobuf(codec) => codec.json_schema(record),
            Language::Json(document, _) => document.clone(),
        }
    }
}

impl Sent<'_> {
    /// A key is usually unquoted text, which is treated as a JSON string.
    fn as_word(self) -> Option<Value> {
        str::from_utf8(self.bytes).ok().filter(|_| self.part == Part::Key).map(Value::from)
    }

    fn parse(self) -> Result<Value, String> {
        json::parse(self.bytes).or_else(|error| {
            self.as_word().ok_or_else(|| format!("it is not JSON that can be checked: {error}"))
        })
    }

    /// Checks it against a JSON Schema. Returns the JSON string that an unquoted key stands for.
    pub(super) fn validate(self, validator: &Validator) -> Result<Option<Value>, String> {
        if let Some(word) = self.as_word().filter(|word| validator.is_valid(word)) {
            return Ok(Some(word));
        }
        let json = self.parse()?;
        let checked = validator.validate(&json);
        checked.map(|()| None).map_err(|error| at(error.instance_path().as_str(), error.masked()))
    }
}

/// Prefixes an error with the JSON pointer to its location.
pub(super) fn at(path: &str, cause: impl std::fmt::Display) -> String {
    format!("at {}, {cause}", if path.is_empty() { "the top" } else { path })
}
