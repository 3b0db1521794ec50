//! Validates and converts messages with a Topic's schemas. Clients see JSON, whatever is on the
//! broker.

mod avro;
mod by_id;
mod cache;
#[cfg(test)]
mod fuzz;

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;
use weir_crds::{
    config::sidecar,
    expr::schema::{self, Part, Schema},
};

pub(crate) use self::by_id::AvroSubject;
use self::cache::{SchemaCache, WriterId};
use crate::{
    broker::embedded::Log,
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{CONTENT_TYPE, Header, Message},
    },
};

/// The first byte of Confluent's framing. No JSON starts with it.
const MAGIC: u8 = 0;

/// Checks and converts the messages of one Topic.
pub(super) struct Codec {
    key: Option<CompiledSchema>,
    value: Option<CompiledSchema>,
    cache: SchemaCache,
    /// The schema of bodies, as it is written.
    pub(super) declared: Option<Schema>,
}

enum CompiledSchema {
    Json(Box<schema::Validator>),
    Avro(Box<avro::Codec>),
    /// A newer operator accepted a schema that does not compile here.
    Unsupported(String),
}

/// Why a key or a body was not converted.
pub(super) enum ConversionError {
    /// The data itself is invalid.
    Invalid(String),
    /// The schema is unavailable for now.
    Unavailable(Error),
}

impl From<Error> for ConversionError {
    fn from(error: Error) -> Self {
        Self::Unavailable(error)
    }
}

impl CompiledSchema {
    fn new(schema: &Schema) -> Self {
        let compiled = match schema {
            Schema::Json(text) => schema::compile_json(text).map(|json| Self::Json(json.into())),
            Schema::Avro(text) => avro::Codec::new(text).map(|codec| Self::Avro(codec.into())),
        };
        compiled.unwrap_or_else(Self::Unsupported)
    }
}

impl Codec {
    pub(super) fn new(schemas: &sidecar::Schemas, log: Option<&Log>) -> Self {
        let compiled_schema = |schema: &Option<_>| schema.as_ref().map(CompiledSchema::new);
        Self {
            key: compiled_schema(&schemas.key),
            value: compiled_schema(&schemas.value),
            declared: schemas.value.clone(),
            cache: SchemaCache::new(schemas, log),
        }
    }

    /// Converts what clients sent to the form that the broker stores.
    pub(super) async fn encode_all(&self, messages: &mut [Message]) -> Result<()> {
        let is_batch = messages.len() > 1;
        for (index, message) in messages.iter_mut().enumerate() {
            self.encode(message).await.map_err(|refusal| match refusal {
                ConversionError::Unavailable(error) => error,
                ConversionError::Invalid(cause) if is_batch => ErrorKind::BadInput
                    .because(format!("nothing was published, since in messages[{index}] {cause}")),
                ConversionError::Invalid(cause) => ErrorKind::BadInput.because(cause),
            })?;
        }
        Ok(())
    }

    async fn encode(&self, message: &mut Message) -> Result<(), ConversionError> {
        if let (Some(compiled_schema), Some(key)) = (&self.key, &mut message.key) {
            *key = self.encode_part(Part::Key, compiled_schema, key).await?;
        }
        if let (Some(compiled_schema), Some(body)) = (&self.value, &mut message.body) {
            *body = self.encode_part(Part::Value, compiled_schema, body).await?;
            match compiled_schema {
                CompiledSchema::Avro(_) => set_content_type(message, "application/avro"),
                _ if !message.claims_json() => set_content_type(message, "application/json"),
                _ => {}
            }
        }
        Ok(())
    }

    async fn encode_part(
        &self,
        part: Part,
        compiled_schema: &CompiledSchema,
        sent: &Bytes,
    ) -> Result<Bytes, ConversionError> {
        let invalid = |cause: String| {
            ConversionError::Invalid(format!(
                "the {} does not fit the Topic's schema: {cause}",
                part.name()
            ))
        };
        // A key is usually unquoted text, which is treated as a JSON string.
        let as_string_key =
            || str::from_utf8(sent).ok().filter(|_| part == Part::Key).map(Value::from);
        let parsed = || {
            let parsed = crate::runtime::json::parse::<Value>(sent);
            parsed.or_else(|error| {
                as_string_key()
                    .ok_or_else(|| invalid(format!("it is not JSON that can be checked: {error}")))
            })
        };
        match compiled_schema {
            CompiledSchema::Unsupported(cause) => {
                Err(ErrorKind::Unavailable.because(format!("upgrade the sidecar: {cause}")).into())
            }
            CompiledSchema::Json(validator) => {
                if !as_string_key().is_some_and(|word| validator.is_valid(&word)) {
                    validator.validate(&parsed()?).map_err(|error| {
                        invalid(at(error.instance_path().as_str(), error.masked()))
                    })?;
                }
                Ok(sent.clone())
            }
            // Already framed, as a redriven dead letter is.
            CompiledSchema::Avro(codec) if sent.first() == Some(&MAGIC) => {
                let (id, writer, json) = self.unframe(part, sent).await?;
                if !self.cache.is_version(part, id, &writer.text).await? {
                    codec.encode(&json).map_err(invalid)?;
                }
                Ok(sent.clone())
            }
            CompiledSchema::Avro(codec) => {
                let json = as_string_key().filter(|_| codec.is_string()).map_or_else(parsed, Ok)?;
                let declared = codec.encode(&json).map_err(invalid);
                let (id, datum) = match self.cache.current(part, &codec.text).await? {
                    WriterId::Declared(id) => (id, declared?),
                    WriterId::Fallback { id, .. } => {
                        let writer = self.cache.writer(id).await?;
                        match writer.and_then(|writer| writer.encode(&json)) {
                            Ok(datum) => (id, datum),
                            Err(_) => {
                                return Err(declared
                                    .err()
                                    .unwrap_or_else(|| cache::unregistered(part).into()));
                            }
                        }
                    }
                };
                Ok(frame(id, &datum))
            }
        }
    }

    /// Whether the schemas that `message` was written with are cached.
    pub(super) fn has_schemas_of(&self, message: &Message) -> bool {
        [(&self.key, &message.key), (&self.value, &message.body)].into_iter().all(|part| {
            let (Some(CompiledSchema::Avro(_)), Some(framed)) = part else { return true };
            split_frame(framed).is_none_or(|(id, _)| self.cache.is_cached(id))
        })
    }

    /// A key without the id of its schema, which changes when the schema does.
    pub(super) fn unframed_key<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let frame = split_frame(key).filter(|_| matches!(self.key, Some(CompiledSchema::Avro(_))));
        frame.map_or(key, |(_, datum)| datum)
    }

    /// The decoded form of `message`, or `None` if it needs no decoding.
    pub(super) async fn decode(
        &self,
        message: &Message,
    ) -> Result<Option<Message>, ConversionError> {
        let mut shown = None;
        if let (Some(CompiledSchema::Avro(_)), Some(key)) = (&self.key, &message.key) {
            shown.get_or_insert_with(|| message.clone()).key =
                Some(self.decode_part(Part::Key, key).await?);
        }
        if let (Some(CompiledSchema::Avro(_)), Some(body)) = (&self.value, &message.body) {
            let shown = shown.get_or_insert_with(|| message.clone());
            shown.body = Some(self.decode_part(Part::Value, body).await?);
            set_content_type(shown, "application/json");
        }
        Ok(shown)
    }

    async fn decode_part(&self, part: Part, framed: &[u8]) -> Result<Bytes, ConversionError> {
        let (_, writer, json) = self.unframe(part, framed).await?;
        Ok(match json {
            Value::String(word) if part == Part::Key && writer.is_string() => word.into(),
            json => json.to_string().into(),
        })
    }

    /// Decodes with the writer's schema. Returns that schema's id, the schema and the value.
    async fn unframe(
        &self,
        part: Part,
        framed: &[u8],
    ) -> Result<(u32, Arc<avro::Codec>, Value), ConversionError> {
        let (id, writer, datum) = self.writer_of(part, framed).await?;
        let json = writer.decode(datum).map_err(|cause| not_avro(part, &cause))?;
        Ok((id, writer, json))
    }

    /// The id and the schema that a record was written with, and its datum.
    async fn writer_of<'a>(
        &self,
        part: Part,
        framed: &'a [u8],
    ) -> Result<(u32, Arc<avro::Codec>, &'a [u8]), ConversionError> {
        let Some((id, datum)) = split_frame(framed) else {
            return Err(not_avro(part, "it does not start with a zero and a schema's id"));
        };
        let writer = self.cache.writer(id).await?.map_err(|cause| not_avro(part, &cause))?;
        Ok((id, writer, datum))
    }
}

fn frame(id: u32, datum: &[u8]) -> Bytes {
    [&[MAGIC][..], &id.to_be_bytes(), datum].concat().into()
}

/// The id of a record's schema, and its datum.
fn split_frame(framed: &[u8]) -> Option<(u32, &[u8])> {
    let ([MAGIC, id @ ..], datum) = framed.split_first_chunk::<5>()? else { return None };
    Some((u32::from_be_bytes(*id), datum))
}

fn not_avro(part: Part, cause: &str) -> ConversionError {
    ConversionError::Invalid(format!("the {} is not Avro: {cause}", part.name()))
}

fn set_content_type(message: &mut Message, content_type: &'static str) {
    message.headers.retain(|header| !header.name.eq_ignore_ascii_case(CONTENT_TYPE));
    message.headers.push(Header::new(CONTENT_TYPE, content_type));
}

/// Prefixes an error with the JSON pointer to its location.
fn at(path: &str, cause: impl std::fmt::Display) -> String {
    format!("at {}, {cause}", if path.is_empty() { "the top" } else { path })
}
