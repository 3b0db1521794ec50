//! Checks and converts either the keys or the bodies of one Topic.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;
use weir_crds::expr::schema::{Format, Part, Validator, compile_json};

use super::{
    ConversionError,
    avro::Style,
    frame,
    subjects::{Choice, Subjects},
    writer::{Sent, Shown, Writer},
};
use crate::runtime::error::{ErrorKind, Result};

/// How many earlier schemas are kept for a change that cannot take effect.
const MAX_EARLIER: usize = 3;

/// What one version of a Topic's spec asks for.
pub(super) enum Source {
    /// JSON that is checked, and stays as it is. A newer operator may have accepted a schema that
    /// does not compile here.
    Plain(String, Result<Box<Validator>, String>),
    Framed(Box<Subjects>),
}

pub(super) struct PartCodec {
    part: Part,
    pub(super) style: Style,
    source: Arc<Source>,
    /// What the spec asked for before, newest first. While the registry lacks the present schema,
    /// the first of these that it has stays in use.
    earlier: Vec<Arc<Source>>,
}

/// A key or a body as the broker stores it, with its content type if it is framed.
type Encoded = (Bytes, Option<&'static str>);

impl Source {
    pub(super) fn plain(text: &str) -> Self {
        Self::Plain(text.to_owned(), compile_json(text).map(Box::new))
    }

    fn subjects(&self) -> Option<&Subjects> {
        if let Self::Framed(subjects) = self { Some(subjects) } else { None }
    }
}

impl PartCodec {
    pub(super) fn new(part: Part, style: Style, source: Source, previous: Option<&Self>) -> Self {
        let mut earlier = Vec::new();
        if let Some(previous) = previous.filter(|_| source.subjects().is_some()) {
            earlier.push(Arc::clone(&previous.source));
            if previous.subjects().is_some_and(|subjects| !subjects.is_settled()) {
                earlier.extend(previous.earlier.iter().cloned());
            }
            // The oldest was in use before any of the changes since.
            if earlier.len() > MAX_EARLIER {
                earlier.remove(MAX_EARLIER - 1);
            }
        }
        Self { part, style, source: source.into(), earlier }
    }

    /// `None` unless records are framed.
    pub(super) fn subjects(&self) -> Option<&Subjects> {
        self.source.subjects()
    }

    /// `named` is the record type that the message says it has.
    pub(super) async fn encode(
        &self,
        bytes: &Bytes,
        named: Option<&[u8]>,
    ) -> Result<Encoded, ConversionError> {
        let subjects = match &*self.source {
            Source::Plain(_, validator) => return self.check_plain(validator, bytes),
            Source::Framed(subjects) => subjects,
        };
        // Already framed, as a redriven dead letter is.
        if frame::is_framed(bytes) {
            return self.check_framed(subjects, bytes).await;
        }
        let index = match subjects.select(named).map_err(|cause| self.unfit(&cause)) {
            Ok(index) => index,
            // The earlier schema needed no name, and stays in use until the new ones are there.
            Err(unnamed) => match subjects.choose(0).await? {
                Choice::Wanted(..) => return Err(unnamed),
                Choice::Missing { .. } => {
                    return self.encode_as_before(bytes, named).await.unwrap_or(Err(unnamed));
                }
            },
        };
        let sent = self.sent(bytes, subjects.record(index));
        let (cause, latest) = match subjects.choose(index).await? {
            Choice::Wanted(id, writer) => return self.write(id, &writer, sent),
            Choice::Missing { cause, latest } => (cause, latest),
        };
        let before = self.encode_as_before(bytes, named).await;
        let before = before.or_else(|| latest.map(|(id, writer)| self.write(id, &writer, sent)));
        let refusal = match before {
            Some(Ok(encoded)) => return Ok(encoded),
            Some(Err(refusal)) => Some(refusal),
            None => None,
        };
        subjects.forget_missing(index);
        let refusal = match subjects.declared().await? {
            Some(Ok(declared)) => self.write(0, &declared, sent).err(),
            _ => refusal,
        };
        Err(refusal.unwrap_or_else(|| {
            let part = self.part.name();
            let cause = format!("the schema of the {part} {cause}; retry once the Topic is Ready");
            ErrorKind::Unavailable.because(cause).into()
        }))
    }

    /// `None` if no earlier schema was ever usable.
    async fn encode_as_before(
        &self,
        bytes: &Bytes,
        named: Option<&[u8]>,
    ) -> Option<Result<Encoded, ConversionError>> {
        for source in &self.earlier {
            let subjects = match &**source {
                Source::Plain(_, validator) => return Some(self.check_plain(validator, bytes)),
                Source::Framed(subjects) => subjects,
            };
            let Ok(index) = subjects.select(named) else { continue };
            if let Ok(Choice::Wanted(id, writer)) = subjects.choose(index).await {
                return Some(self.write(id, &writer, self.sent(bytes, subjects.record(index))));
            }
        }
        None
    }

    fn check_plain(
        &self,
        validator: &Result<Box<Validator>, String>,
        bytes: &Bytes,
    ) -> Result<Encoded, ConversionError> {
        let unsupported =
            |cause| ErrorKind::Unavailable.because(format!("upgrade the sidecar: {cause}"));
        let checked = self.sent(bytes, None).validate(validator.as_ref().map_err(unsupported)?);
        checked.map(|_| (bytes.clone(), None)).map_err(|cause| self.unfit(&cause))
    }

    /// A framed record passes if its schema is or was the Topic's, or if it fits the present one.
    async fn check_framed(
        &self,
        subjects: &Subjects,
        bytes: &Bytes,
    ) -> Result<Encoded, ConversionError> {
        let (id, writer, datum) = self.writer_of(subjects, bytes).await?;
        let style = Style { is_natural: true, is_avro_json: true };
        let Shown { bytes: json, record } = self.read(&writer, datum, style)?;
        let is_version = subjects.is_version(id, &writer).await?;
        let sent = Sent { style, ..self.sent(&json, record.as_deref()) };
        if is_version && !writer.checks_on_reading() {
            self.write(id, &writer, sent)?;
        } else if !is_version {
            let index = subjects.select(record.as_deref().map(str::as_bytes));
            let index = index.map_err(|_| self.unfit("it is framed as another type of record"))?;
            let present = match subjects.declared().await? {
                Some(declared) => declared.ok(),
                None => subjects.choose(index).await?.writer().map(|(_, it)| Arc::clone(it)),
            };
            let present = present.filter(|present| present.language() == writer.language());
            let present = present.ok_or_else(|| self.unfit("it is framed with another schema"))?;
            self.write(id, &present, Sent { record: subjects.record(index), ..sent })?;
        }
        Ok((bytes.clone(), Some(writer.content_type())))
    }

    fn sent<'a>(&self, bytes: &'a [u8], record: Option<&'a str>) -> Sent<'a> {
        Sent { part: self.part, bytes, record, style: self.style }
    }

    fn write(&self, id: u32, writer: &Writer, sent: Sent<'_>) -> Result<Encoded, ConversionError> {
        let datum = writer.encode(sent).map_err(|cause| self.unfit(&cause))?;
        Ok((frame::join(id, &datum), Some(writer.content_type())))
    }

    fn unfit(&self, cause: &str) -> ConversionError {
        let part = self.part.name();
        ConversionError::Invalid(format!("the {part} does not fit the Topic's schema: {cause}"))
    }

    /// Whether [`PartCodec::decode`] can do without the registry.
    pub(super) fn has_schema_of(&self, stored: &[u8]) -> bool {
        let needed = self.subjects().zip(frame::split(stored));
        needed.is_none_or(|(subjects, (id, _))| subjects.cache.is_cached(id))
    }

    /// The JSON of `stored`, or `None` if it needs no decoding.
    pub(super) async fn decode(&self, stored: &[u8]) -> Result<Option<Shown>, ConversionError> {
        let Some(subjects) = self.subjects() else { return Ok(None) };
        let may_be_plain = subjects.format() == Some(Format::Json)
            || self.earlier.iter().any(|source| source.subjects().is_none());
        if may_be_plain && !frame::is_framed(stored) {
            return Ok(None);
        }
        let (_, writer, datum) = self.writer_of(subjects, stored).await?;
        self.read(&writer, datum, self.style).map(Some)
    }

    fn read(&self, writer: &Writer, datum: &[u8], style: Style) -> Result<Shown, ConversionError> {
        let shown = writer.decode(self.part, datum, style);
        shown.map_err(|cause| self.unreadable(writer.language(), &cause))
    }

    /// The id and the schema that a record was written with, and its datum.
    pub(super) async fn writer_of<'a>(
        &self,
        subjects: &Subjects,
        framed: &'a [u8],
    ) -> Result<(u32, Arc<Writer>, &'a [u8]), ConversionError> {
        let expected = match subjects.format() {
            Some(Format::Avro) => "Avro",
            Some(Format::Protobuf) => "Protobuf",
            _ => "a record of a registered schema",
        };
        let Some((id, datum)) = frame::split(framed) else {
            return Err(
                self.unreadable(expected, "it does not start with a zero and a schema's id")
            );
        };
        let writer = subjects.cache.writer(id).await?;
        Ok((id, writer.map_err(|cause| self.unreadable(expected, &cause))?, datum))
    }

    fn unreadable(&self, expected: &str, cause: &str) -> ConversionError {
        ConversionError::Invalid(format!("the {} is not {expected}: {cause}", self.part.name()))
    }

    /// Fetches the schemas that [`PartCodec::json_schemas`] describes, as far as it can.
    pub(super) async fn load(&self) {
        let Some(subjects) = self.subjects() else { return };
        if matches!(subjects.declared().await, Ok(None)) {
            for index in 0..subjects.spec.subjects.len() {
                drop(subjects.choose(index).await);
                subjects.forget_missing(index);
            }
        }
    }

    /// The JSON Schema of each type of record that may be sent. One that is not loaded allows all.
    pub(super) fn json_schemas(&self) -> Vec<Value> {
        let any = || serde_json::json!({});
        match &*self.source {
            Source::Plain(text, _) => vec![text.parse().unwrap_or_else(|_| any())],
            Source::Framed(subjects) => (0..subjects.spec.subjects.len())
                .map(|index| Some(subjects.loaded(index)?.json_schema(subjects.record(index))))
                .map(|schema| schema.unwrap_or_else(any))
                .collect(),
        }
    }
}
