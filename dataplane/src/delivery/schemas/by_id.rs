//! Avro for clients that name their schema themselves, as Confluent's serializers do.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;
use weir_crds::expr::schema::Part;

use super::{Codec, CompiledSchema, ConversionError, frame};
use crate::runtime::error::{ErrorKind, Result};

/// The Avro schemas that one part of a Topic's messages has, or has had.
pub(crate) struct AvroSubject {
    codec: Arc<Codec>,
    part: Part,
}

impl AvroSubject {
    /// `None` unless the Topic declares an Avro schema for `part`.
    pub(in crate::delivery) fn of(codec: Option<&Arc<Codec>>, part: Part) -> Option<Self> {
        let codec = Arc::clone(codec?);
        let compiled_schema = if part == Part::Key { &codec.key } else { &codec.value };
        matches!(compiled_schema, Some(CompiledSchema::Avro(_)))
            .then(|| Self { codec: Arc::clone(&codec), part })
    }

    /// The id of the schema `text`, however it is laid out. Nothing is registered.
    pub(crate) async fn id_of(&self, text: &str) -> Result<u32> {
        let found = self.codec.cache.look_up(self.part, text).await?;
        found.ok_or_else(|| self.unknown("this schema"))
    }

    /// `json` as a record of the schema `id`, framed for the broker.
    pub(crate) async fn write(&self, id: u32, json: &Value) -> Result<Bytes> {
        let unknown = || self.unknown(&format!("the schema {id}"));
        let writer = self.codec.cache.writer(id).await?.map_err(|_| unknown())?;
        if !self.codec.cache.is_version(self.part, id, &writer.text).await? {
            return Err(unknown());
        }
        let datum = writer.encode(json).map_err(|cause| {
            let part = self.part.name();
            ErrorKind::BadInput.because(format!("the {part} does not fit its schema: {cause}"))
        })?;
        Ok(frame(id, &datum))
    }

    /// A framed record in Avro's own JSON encoding, which wraps the member of a union in its name.
    /// Returns `None` for bytes that are no such record.
    pub(crate) async fn read(&self, framed: &[u8]) -> Result<Option<Value>> {
        match self.codec.writer_of(self.part, framed).await {
            Ok((_, writer, datum)) => Ok(writer.decode_wrapped(datum).ok()),
            Err(ConversionError::Invalid(_)) => Ok(None),
            Err(ConversionError::Unavailable(error)) => Err(error),
        }
    }

    fn unknown(&self, what: &str) -> crate::runtime::error::Error {
        ErrorKind::NotFound.because(format!(
            "{what} is not registered for the {} of this topic; use the Topic's, or change that",
            self.part.name()
        ))
    }
}
