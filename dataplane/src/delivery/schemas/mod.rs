//! A Topic's schemas at work. Clients see JSON, whatever is on the broker.

mod avro;
mod by_id;
mod catalog;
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
use self::catalog::{Catalog, Current};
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
    key: Option<Form>,
    value: Option<Form>,
    catalog: Catalog,
    /// The schema of bodies, as it is written.
    pub(super) declared: Option<Schema>,
}

enum Form {
    Json(Box<schema::Validator>),
    Avro(Box<avro::Codec>),
    /// A newer operator accepted a schema that does not compile here.
    Broken(String),
}

/// Why a key or a body was not converted.
pub(super) enum Undecoded {
    /// It is at fault itself.
    Unfit(String),
    /// The registry cannot tell now.
    Later(Error),
}

impl From<Error> for Undecoded {
    fn from(error: Error) -> Self {
        Self::Later(error)
    }
}

impl Form {
    fn new(schema: &Schema) -> Self {
        let compiled = match schema {
            Schema::Json(text) => schema::compile_json(text).map(|json| Self::Json(json.into())),
            Schema::Avro(text) => avro::Codec::new(text).map(|codec| Self::Avro(codec.into())),
        };
        compiled.unwrap_or_else(Self::Broken)
    }
}

impl Codec {
    pub(super) fn new(schemas: &sidecar::Schemas, log: Option<&Log>) -> Self {
        let form = |schema: &Option<_>| schema.as_ref().map(Form::new);
        Self {
            key: form(&schemas.key),
            value: form(&schemas.value),
            declared: schemas.value.clone(),
            catalog: Catalog::new(schemas, log),
        }
    }

    /// Turns what clients sent into what the broker is to keep.
    pub(super) async fn encode_all(&self, messages: &mut [Message]) -> Result<()> {
        let is_batch = messages.len() > 1;
        for (index, message) in messages.iter_mut().enumerate() {
            self.encode(message).await.map_err(|refusal| match refusal {
                Undecoded::Later(error) => error,
                Undecoded::Unfit(cause) if is_batch => ErrorKind::BadInput
                    .because(format!("nothing was published, since in messages[{index}] {cause}")),
                Undecoded::Unfit(cause) => ErrorKind::BadInput.because(cause),
            })?;
        }
        Ok(())
    }

    async fn encode(&self, message: &mut Message) -> Result<(), Undecoded> {
        if let (Some(form), Some(key)) = (&self.key, &mut message.key) {
            *key = self.encode_part(Part::Key, form, key).await?;
        }
        if let (Some(form), Some(body)) = (&self.value, &mut message.body) {
            *body = self.encode_part(Part::Value, form, body).await?;
            match form {
                Form::Avro(_) => set_content_type(message, "application/avro"),
                _ if !message.claims_json() => set_content_type(message, "application/json"),
                _ => {}
            }
        }
        Ok(())
    }

    async fn encode_part(&self, part: Part, form: &Form, sent: &Bytes) -> Result<Bytes, Undecoded> {
        let unfit = |cause: String| {
            Undecoded::Unfit(format!(
                "the {} does not fit the Topic's schema: {cause}",
                part.name()
            ))
        };
        // A key is usually a bare word, so as a key that stands for a JSON string.
        let as_word = || str::from_utf8(sent).ok().filter(|_| part == Part::Key).map(Value::from);
        let parsed = || {
            let parsed = crate::runtime::json::parse::<Value>(sent);
            parsed.or_else(|error| {
                as_word()
                    .ok_or_else(|| unfit(format!("it is not JSON that can be checked: {error}")))
            })
        };
        match form {
            Form::Broken(cause) => {
                Err(ErrorKind::Unavailable.because(format!("upgrade the sidecar: {cause}")).into())
            }
            Form::Json(validator) => {
                if !as_word().is_some_and(|word| validator.is_valid(&word)) {
                    validator.validate(&parsed()?).map_err(|error| {
                        unfit(at(error.instance_path().as_str(), error.masked()))
                    })?;
                }
                Ok(sent.clone())
            }
            // Framed already, as a dead letter that is sent back is.
            Form::Avro(codec) if sent.first() == Some(&MAGIC) => {
                let (id, writer, json) = self.unframe(part, sent).await?;
                if !self.catalog.is_version(part, id, &writer.text).await? {
                    codec.encode(&json).map_err(unfit)?;
                }
                Ok(sent.clone())
            }
            Form::Avro(codec) => {
                let json = as_word().filter(|_| codec.is_string()).map_or_else(parsed, Ok)?;
                let declared = codec.encode(&json).map_err(unfit);
                let (id, datum) = match self.catalog.current(part, &codec.text).await? {
                    Current::Declared(id) => (id, declared?),
                    Current::StandIn { id, .. } => {
                        let writer = self.catalog.writer(id).await?;
                        match writer.and_then(|writer| writer.encode(&json)) {
                            Ok(datum) => (id, datum),
                            Err(_) => {
                                return Err(declared
                                    .err()
                                    .unwrap_or_else(|| catalog::unregistered(part).into()));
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
            let (Some(Form::Avro(_)), Some(framed)) = part else { return true };
            split_frame(framed).is_none_or(|(id, _)| self.catalog.is_cached(id))
        })
    }

    /// A key without the id of its schema, which changes when the schema does.
    pub(super) fn unframed_key<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let frame = split_frame(key).filter(|_| matches!(self.key, Some(Form::Avro(_))));
        frame.map_or(key, |(_, datum)| datum)
    }

    /// What a client is to see of `message`, if that is not the message itself.
    pub(super) async fn decode(&self, message: &Message) -> Result<Option<Message>, Undecoded> {
        let mut shown = None;
        if let (Some(Form::Avro(_)), Some(key)) = (&self.key, &message.key) {
            shown.get_or_insert_with(|| message.clone()).key =
                Some(self.decode_part(Part::Key, key).await?);
        }
        if let (Some(Form::Avro(_)), Some(body)) = (&self.value, &message.body) {
            let shown = shown.get_or_insert_with(|| message.clone());
            shown.body = Some(self.decode_part(Part::Value, body).await?);
            set_content_type(shown, "application/json");
        }
        Ok(shown)
    }

    async fn decode_part(&self, part: Part, framed: &[u8]) -> Result<Bytes, Undecoded> {
        let (_, writer, json) = self.unframe(part, framed).await?;
        Ok(match json {
            Value::String(word) if part == Part::Key && writer.is_string() => word.into(),
            json => json.to_string().into(),
        })
    }

    /// Reads with the schema that the record was written with, and gives that too, after its id.
    async fn unframe(
        &self,
        part: Part,
        framed: &[u8],
    ) -> Result<(u32, Arc<avro::Codec>, Value), Undecoded> {
        let (id, writer, datum) = self.writer_of(part, framed).await?;
        let json = writer.decode(datum).map_err(|cause| not_avro(part, &cause))?;
        Ok((id, writer, json))
    }

    /// The id and the schema that a record was written with, and its datum.
    async fn writer_of<'a>(
        &self,
        part: Part,
        framed: &'a [u8],
    ) -> Result<(u32, Arc<avro::Codec>, &'a [u8]), Undecoded> {
        let Some((id, datum)) = split_frame(framed) else {
            return Err(not_avro(part, "it does not start with a zero and a schema's id"));
        };
        let writer = self.catalog.writer(id).await?.map_err(|cause| not_avro(part, &cause))?;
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

fn not_avro(part: Part, cause: &str) -> Undecoded {
    Undecoded::Unfit(format!("the {} is not Avro: {cause}", part.name()))
}

fn set_content_type(message: &mut Message, content_type: &'static str) {
    message.headers.retain(|header| !header.name.eq_ignore_ascii_case(CONTENT_TYPE));
    message.headers.push(Header::new(CONTENT_TYPE, content_type));
}

/// A fault with the JSON pointer to its place.
fn at(path: &str, cause: impl std::fmt::Display) -> String {
    format!("at {}, {cause}", if path.is_empty() { "the top" } else { path })
}
