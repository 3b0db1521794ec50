//! Validates and converts messages with a Topic's schemas. Clients see JSON, whatever is on the
//! broker.

mod avro;
mod by_id;
mod cache;
mod frame;
#[cfg(test)]
mod fuzz;
mod part;
mod protobuf;
mod subjects;
mod writer;

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;
use weir_crds::{
    config::sidecar::{self, FramedSchema, Subject},
    expr::schema::{Definition, Format, Part, Schema},
    resources::LogicalTypes,
};

pub(crate) use self::by_id::AvroSubject;
use self::{
    avro::Style,
    cache::SchemaCache,
    part::{PartCodec, Source},
    subjects::Subjects,
};
use crate::{
    broker::embedded::Log,
    runtime::{
        error::{Error, ErrorKind, Result},
        message::{CONTENT_TYPE, Header, Message},
    },
};

/// The full name of a body's record type, where a Topic may have several. It is not stored.
const RECORD_HEADER: &str = "weir-record-name";

/// Checks and converts the messages of one Topic.
pub(super) struct Codec {
    key: Option<PartCodec>,
    value: Option<PartCodec>,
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

impl Codec {
    /// `earlier` has the codecs of the configuration before this one.
    pub(super) fn new<'a>(
        schemas: &sidecar::Schemas,
        log: Option<&Log>,
        mut earlier: impl Iterator<Item = (&'a sidecar::Schemas, &'a Arc<Self>)>,
    ) -> Self {
        // The ids of another registry would mean nothing to the topic's readers.
        let previous = earlier.find(|(old, _)| {
            let registries = old.registry.as_ref().zip(schemas.registry.as_ref());
            old.of == schemas.of && registries.is_none_or(|(old, new)| old.url == new.url)
        });
        let cache = Arc::new(SchemaCache::new(schemas, log));
        let is_natural = schemas.logical_types == LogicalTypes::Natural;
        let style = Style { is_natural, is_avro_json: false };
        let framed = |spec| Source::Framed(Subjects::new(spec, Arc::clone(&cache)).into());
        let codec = |part: Part, schema: &Option<Schema>, spec: &Option<FramedSchema>| {
            let source = match (spec, schema.as_ref()?) {
                (Some(spec), _) if !spec.subjects.is_empty() => framed(spec.clone()),
                (_, Schema::Json(text)) => Source::plain(text),
                (_, Schema::Avro(text)) => framed(FramedSchema {
                    declared: Some(Definition::new(Format::Avro, text)),
                    version: None,
                    subjects: vec![Subject { name: part.subject(&schemas.of.name), record: None }],
                    names_records: false,
                }),
            };
            Some(PartCodec::new(part, style, source, previous.and_then(|(_, it)| it.part(part))))
        };
        Self {
            key: codec(Part::Key, &schemas.key, &schemas.framed_key),
            value: codec(Part::Value, &schemas.value, &schemas.framed_value),
        }
    }

    fn part(&self, part: Part) -> Option<&PartCodec> {
        if part == Part::Key { &self.key } else { &self.value }.as_ref()
    }

    /// Converts what clients sent to the form that the broker stores.
    pub(super) async fn encode_all(&self, messages: &mut [Message]) -> Result<()> {
        let is_batch = messages.len() > 1;
        for (index, message) in messages.iter_mut().enumerate() {
            // Boxed, so that a produce with no schema does not carry this future's size.
            Box::pin(self.encode(message)).await.map_err(|refusal| match refusal {
                ConversionError::Unavailable(error) => error,
                ConversionError::Invalid(cause) if is_batch => ErrorKind::BadInput
                    .because(format!("nothing was published, since in messages[{index}] {cause}")),
                ConversionError::Invalid(cause) => ErrorKind::BadInput.because(cause),
            })?;
        }
        Ok(())
    }

    async fn encode(&self, message: &mut Message) -> Result<(), ConversionError> {
        if let (Some(codec), Some(key)) = (&self.key, &mut message.key) {
            *key = codec.encode(key, None).await?.0;
        }
        if let (Some(codec), Some(body)) = (&self.value, &message.body) {
            let named = message.header(RECORD_HEADER).map(|name| &**name);
            let (body, content_type) = codec.encode(body, named).await?;
            message.body = Some(body);
            if let Some(content_type) = content_type {
                message.headers.retain(|header| !header.name.eq_ignore_ascii_case(RECORD_HEADER));
                set_header(message, CONTENT_TYPE, content_type);
            } else if !message.claims_json() {
                set_header(message, CONTENT_TYPE, "application/json");
            }
        }
        Ok(())
    }

    /// Whether the schemas that `message` was written with are cached.
    pub(super) fn has_schemas_of(&self, message: &Message) -> bool {
        [(&self.key, &message.key), (&self.value, &message.body)].into_iter().all(|part| {
            let (Some(codec), Some(stored)) = part else { return true };
            codec.has_schema_of(stored)
        })
    }

    /// A key without the id of its schema, which changes when the schema does.
    pub(super) fn unframed_key<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let framed = self.key.as_ref().and_then(PartCodec::subjects).and(frame::split(key));
        framed.map_or(key, |(_, datum)| datum)
    }

    /// The decoded form of `message`, or `None` if it needs no decoding.
    pub(super) async fn decode(
        &self,
        message: &Message,
    ) -> Result<Option<Message>, ConversionError> {
        let mut shown = None;
        if let (Some(codec), Some(key)) = (&self.key, &message.key)
            && let Some(key) = codec.decode(key).await?
        {
            shown.get_or_insert_with(|| message.clone()).key = Some(key.bytes);
        }
        if let (Some(codec), Some(body)) = (&self.value, &message.body)
            && let Some(body) = codec.decode(body).await?
        {
            let shown = shown.get_or_insert_with(|| message.clone());
            shown.body = Some(body.bytes);
            set_header(shown, CONTENT_TYPE, "application/json");
            let names_records = codec.subjects().is_some_and(|it| it.spec.names_records);
            if let Some(record) = body.record.filter(|_| names_records) {
                set_header(shown, RECORD_HEADER, record);
            }
        }
        Ok(shown)
    }
}

/// The schema of a Topic's bodies, for the API documents.
pub(crate) struct BodySchema(Arc<Codec>);

impl BodySchema {
    pub(super) fn of(codec: Option<&Arc<Codec>>) -> Option<Self> {
        codec.filter(|codec| codec.value.is_some()).cloned().map(Self)
    }

    /// Fetches what the registry has of it, if it can.
    pub(crate) async fn load(&self) {
        if let Some(codec) = &self.0.value {
            codec.load().await;
        }
    }

    /// A JSON Schema for each type of record. Before [`BodySchema::load`] it may allow anything.
    pub(crate) fn json_schemas(&self) -> Vec<Value> {
        self.0.value.as_ref().map(PartCodec::json_schemas).unwrap_or_default()
    }
}

fn set_header(message: &mut Message, name: &'static str, value: impl Into<Bytes>) {
    message.headers.retain(|header| !header.name.eq_ignore_ascii_case(name));
    message.headers.push(Header::new(name, value));
}
