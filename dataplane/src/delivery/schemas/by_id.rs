//! Avro for clients that name their schema themselves, as Confluent's serializers do.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;
use weir_crds::expr::schema::{Definition, Format, Part};

use super::{
    Codec, ConversionError, avro::Style, frame, part::PartCodec, subjects::Subjects, writer::Writer,
};
use crate::{
    broker::schema_store::StoreError,
    runtime::error::{Error, ErrorKind, Result},
};

const MAX_SCHEMA_BYTES: usize = 256 << 10;
const MAX_SENT_SCHEMAS: usize = 256;
/// How many of a subject's first versions a caller's schema is compared with.
const MAX_COMPARED_VERSIONS: i32 = 32;

/// The Avro schemas that one part of a Topic's messages has, or has had.
pub(crate) struct AvroSubject {
    codec: Arc<Codec>,
    part: Part,
}

impl AvroSubject {
    /// `None` unless the Topic's schema for `part` is Avro, or is whatever the registry has.
    pub(in crate::delivery) fn of(codec: Option<&Arc<Codec>>, part: Part) -> Option<Self> {
        let format = codec?.part(part)?.subjects()?.format();
        let codec = codec.filter(|_| matches!(format, None | Some(Format::Avro)))?;
        Some(Self { codec: Arc::clone(codec), part })
    }

    /// The id of the schema `text`, however it is laid out. Nothing is registered.
    pub(crate) async fn id_of(&self, text: &str) -> Result<u32> {
        let (subjects, hash) = (self.subjects()?.1, blake3::hash(text.as_bytes()));
        if let Some(id) = subjects.sent.lock().get(&hash) {
            return Ok(*id);
        }
        let id = self.look_up(subjects, text).await?.ok_or_else(|| self.unknown("this schema"))?;
        let mut known = subjects.sent.lock();
        if known.len() >= MAX_SENT_SCHEMAS {
            known.clear();
        }
        known.insert(hash, id);
        Ok(id)
    }

    async fn look_up(&self, subjects: &Subjects, text: &str) -> Result<Option<u32>> {
        let invalid = |cause: String| {
            let part = self.part.name();
            ErrorKind::BadInput.because(format!("the {part}'s schema cannot be used: {cause}"))
        };
        if text.len() > MAX_SCHEMA_BYTES {
            return Err(invalid(format!("it has more than {MAX_SCHEMA_BYTES} bytes; shorten it")));
        }
        let wanted = match subjects.cache.compile(&Definition::new(Format::Avro, text)).await {
            Err(StoreError::Unusable(cause)) => return Err(invalid(cause)),
            compiled => compiled?,
        };
        if let Some(id) = subjects.id_of(&wanted.definition).await? {
            return Ok(Some(id));
        }
        // Some registries compare schemas as text, and none finds one whose references are written out.
        let is_it = |own: &Writer| own.avro().zip(wanted.avro()).is_some_and(|(a, b)| a.is_same(b));
        let store = subjects.cache.store()?;
        for subject in &subjects.spec.subjects {
            for version in [None].into_iter().chain((1..=MAX_COMPARED_VERSIONS).map(Some)) {
                let Some((id, _)) = store.version(&subject.name, version).await? else { break };
                if subjects.cache.writer(id).await?.is_ok_and(|own| is_it(&own)) {
                    return Ok(Some(id));
                }
            }
        }
        Ok(None)
    }

    /// `json` as a record of the schema `id`, framed for the broker.
    pub(crate) async fn write(&self, id: u32, json: &Value) -> Result<Bytes> {
        let (codec, subjects) = self.subjects()?;
        let unknown = || self.unknown(&format!("the schema {id}"));
        let writer = subjects.cache.writer(id).await?.map_err(|_| unknown())?;
        if !subjects.is_version(id, &writer).await? {
            return Err(unknown());
        }
        let datum = writer.avro().ok_or_else(unknown)?.encode(json, style(codec));
        let datum = datum.map_err(|cause| {
            let part = self.part.name();
            ErrorKind::BadInput.because(format!("the {part} does not fit its schema: {cause}"))
        })?;
        Ok(frame::join(id, &datum))
    }

    /// A framed record in Avro's own JSON encoding, which wraps the member of a union in its name.
    /// Returns `None` for bytes that are no such record.
    pub(crate) async fn read(&self, framed: &[u8]) -> Result<Option<Value>> {
        let (codec, subjects) = self.subjects()?;
        match codec.writer_of(subjects, framed).await {
            Ok((_, writer, datum)) => {
                Ok(writer.avro().and_then(|avro| avro.decode(datum, style(codec)).ok()))
            }
            Err(ConversionError::Invalid(_)) => Ok(None),
            Err(ConversionError::Unavailable(error)) => Err(error),
        }
    }

    fn subjects(&self) -> Result<(&PartCodec, &Subjects)> {
        let codec = self.codec.part(self.part);
        codec.zip(codec.and_then(PartCodec::subjects)).ok_or_else(|| self.unknown("this schema"))
    }

    fn unknown(&self, what: &str) -> Error {
        ErrorKind::NotFound.because(format!(
            "{what} is not registered for the {} of this topic; use the Topic's, or change that",
            self.part.name()
        ))
    }
}

fn style(codec: &PartCodec) -> Style {
    Style { is_avro_json: true, ..codec.style }
}
