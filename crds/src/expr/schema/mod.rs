//! Compiles the Avro, Protobuf and JSON schemas of message keys and values.

pub mod avro;
mod json;
mod protobuf;

use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError},
};

pub use jsonschema::Validator;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

pub use self::json::compile_json;

/// An error message may quote the whole schema.
const MAX_CAUSE_BYTES: usize = 1024;
/// The most bytes in the full name of a type.
const MAX_NAME_BYTES: usize = 1024;

/// A schema as text, as it appears in the sidecar configuration.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Schema {
    /// An Avro schema.
    Avro(String),
    /// A JSON Schema.
    Json(String),
}

impl Schema {
    /// The compile error, if any.
    pub(crate) fn fault(&self) -> Option<String> {
        let definition = match self {
            Self::Avro(text) => Definition::new(Format::Avro, text),
            Self::Json(text) => Definition::new(Format::Json, text),
        };
        definition.inspect(&[]).err()
    }
}

/// Which part of a message a schema is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The key.
    Key,
    /// The body.
    Value,
}

impl Part {
    /// The name of its field in `spec.schema`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Value => "value",
        }
    }

    /// The registry's subject for this part of `topic`, as Confluent's clients name it by default.
    pub fn subject(self, topic: &str) -> String {
        format!("{topic}-{}", self.name())
    }
}

/// The language of a schema, under the name that registries give it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
#[non_exhaustive]
pub enum Format {
    /// Avro.
    #[default]
    Avro,
    /// Protocol Buffers.
    Protobuf,
    /// JSON Schema.
    Json,
    /// One that this release does not know.
    #[serde(other)]
    Other,
}

impl Format {
    /// The field of a Topic's schema that holds one.
    pub fn field(self) -> &'static str {
        match self {
            Self::Avro => "avro",
            Self::Protobuf => "protobuf",
            Self::Json => "jsonSchema",
            Self::Other => "registered",
        }
    }
}

/// Another schema in the registry that a schema uses.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct Reference {
    /// What the schema calls it: an Avro type's full name, the path of a Protobuf `import`, or the
    /// URL in a `$ref`.
    #[schemars(length(min = 1, max = 1024))]
    pub name: String,
    /// The subject that it is registered under.
    #[schemars(length(min = 1, max = 512))]
    pub subject: String,
    /// Its version in that subject.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub version: i32,
}

/// A schema as a registry holds it. Its JSON is that of Confluent's API.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Definition {
    /// Its language.
    #[serde(rename = "schemaType", default, deserialize_with = "or_default")]
    #[serde(skip_serializing_if = "is_avro")]
    pub format: Format,
    /// Its text.
    #[serde(rename = "schema")]
    pub text: String,
    /// The other schemas that it uses.
    #[serde(default, deserialize_with = "or_default", skip_serializing_if = "Vec::is_empty")]
    pub references: Vec<Reference>,
}

#[expect(clippy::trivially_copy_pass_by_ref, reason = "serde passes a reference")]
fn is_avro(format: &Format) -> bool {
    *format == Format::Avro
}

fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

/// The text that a [`Reference`] leads to.
#[derive(Clone, Debug)]
pub struct Import {
    /// The reference's name.
    pub name: String,
    /// The schema's text.
    pub text: String,
}

/// A schema together with all that it refers to.
#[non_exhaustive]
pub enum Compiled {
    /// Its types, and the same schema for the library that encodes them.
    Avro(avro::Types, apache_avro::Schema),
    /// Its file.
    Protobuf(prost_reflect::FileDescriptor),
    /// Its document, and its validator or why there is none. Reading needs neither.
    Json(serde_json::Value, Result<Box<Validator>, String>),
}

impl Definition {
    /// A schema with no references.
    pub fn new(format: Format, text: &str) -> Self {
        Self { format, text: text.to_owned(), references: Vec::new() }
    }

    /// `imports` has what the references lead to, directly or not, with the nearest first.
    pub fn compile(&self, imports: &[Import]) -> Result<Compiled, String> {
        let compiled = || match self.format {
            Format::Avro => {
                let types = avro::Types::parse(&self.text, imports)?;
                types.for_encoding().map(|schema| Compiled::Avro(types, schema))
            }
            Format::Protobuf => protobuf::compile(&self.text, imports).map(Compiled::Protobuf),
            Format::Json => {
                let document = json::bundle(&self.text, imports)?;
                let validator = compile_json(&document.to_string());
                Ok(Compiled::Json(document, validator.map(Box::new).map_err(shortened)))
            }
            Format::Other => Err("it is neither Avro, Protobuf nor JSON Schema".to_owned()),
        };
        compiled().map_err(shortened)
    }

    /// Checks what can be checked without a registry, and returns the name of the schema's record.
    /// Results are cached, because every change to any resource validates all of them again, and a
    /// large schema is slow to compile.
    pub(crate) fn inspect(&self, records: &[String]) -> Result<Option<String>, String> {
        const MAX_CACHED: usize = 1 << 14;
        type Cache = BTreeMap<[u8; 32], Result<Option<String>, String>>;
        static CACHE: Mutex<Cache> = Mutex::new(BTreeMap::new());
        let cache = || CACHE.lock().unwrap_or_else(PoisonError::into_inner);
        let context = format!("{:?}", (self.format, self.references.is_empty(), records));
        let mut hasher = blake3::Hasher::new();
        let key = hasher.update(context.as_bytes()).update(self.text.as_bytes()).finalize().into();
        if let Some(known) = cache().get(&key) {
            return known.clone();
        }
        // One tenant's schema must not stop the operator, whatever the libraries make of it.
        let result = std::panic::catch_unwind(|| self.record_name(records));
        let result =
            result.unwrap_or_else(|_| Err("it cannot be compiled; simplify it".to_owned()));
        let result = result.map(|name| name.map(shortened)).map_err(shortened);
        let mut cache = cache();
        if cache.len() >= MAX_CACHED {
            cache.pop_first();
        }
        cache.insert(key, result.clone());
        result
    }

    fn record_name(&self, records: &[String]) -> Result<Option<String>, String> {
        if self.references.is_empty() {
            let compiled = self.compile(&[])?;
            compiled.check_writable(None)?;
            records.iter().try_for_each(|record| compiled.check_writable(Some(record)))?;
            return Ok(compiled.record_name());
        }
        match self.format {
            Format::Avro => avro::root_name(&self.text),
            Format::Protobuf => protobuf::first_message(&self.text),
            Format::Json | Format::Other => json::bundle(&self.text, &[]).map(|it| title(&it)),
        }
    }
}

impl Compiled {
    /// What the record-name strategies call it: Avro's full name, that of the first Protobuf
    /// message, or a JSON Schema's `title`.
    pub fn record_name(&self) -> Option<String> {
        match self {
            Self::Avro(types, _) => types[types.root].name.clone(),
            Self::Protobuf(file) => file.messages().next().map(|it| it.full_name().to_owned()),
            Self::Json(document, _) => title(document),
        }
    }

    /// Fails unless messages can be written with it. `record` names a Protobuf message.
    pub fn check_writable(&self, record: Option<&str>) -> Result<(), String> {
        match (self, record) {
            (Self::Json(_, Err(cause)), _) => Err(cause.clone()),
            (Self::Protobuf(file), Some(record)) => protobuf_message(file, Some(record)).map(drop),
            _ => Ok(()),
        }
    }

    /// Fails unless this schema can read all that was written with `writer`. Two JSON Schemas always
    /// pass, since JSON is read without one.
    pub fn check_reads(&self, writer: &Self) -> Result<(), String> {
        let checked = match (self, writer) {
            (Self::Avro(_, reader), Self::Avro(_, writer)) => avro::check_reads(reader, writer),
            (Self::Protobuf(reader), Self::Protobuf(writer)) => {
                protobuf::check_reads(reader, writer)
            }
            (Self::Json(..), Self::Json(..)) => Ok(()),
            _ => Err("it is in another schema language".to_owned()),
        };
        checked.map_err(shortened)
    }
}

/// The message of `file` with the full name `record`, or else its first.
pub fn protobuf_message(
    file: &prost_reflect::FileDescriptor,
    record: Option<&str>,
) -> Result<prost_reflect::MessageDescriptor, String> {
    let Some(name) = record else {
        return file.messages().next().ok_or_else(|| "it defines no message".to_owned());
    };
    let found = file.parent_pool().get_message_by_name(name);
    found.filter(|message| message.parent_file() == *file).ok_or_else(|| {
        format!("it defines no message {name}; give recordNames full names, with the package")
    })
}

fn title(document: &serde_json::Value) -> Option<String> {
    document["title"].as_str().map(str::to_owned)
}

fn shortened(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(MAX_CAUSE_BYTES));
    text
}

/// Compiles an Avro schema. Logical types count as the types beneath them, as they do in Avro's
/// binary and JSON encodings.
pub fn compile_avro(text: &str) -> Result<apache_avro::Schema, String> {
    avro::Types::parse(text, &[])?.for_encoding()
}

/// Fails unless the Avro schema `reader` can read all that was written with `writer`.
pub fn check_reads(reader: &str, writer: &str) -> Result<(), String> {
    avro::check_reads(&compile_avro(reader)?, &compile_avro(writer)?)
}
