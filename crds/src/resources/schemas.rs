//! A Topic's schemas, and a Broker's registry of them.

use schemars::{JsonSchema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::{HTTP_URL_PATTERN, NAME_PATTERN, is_default};
use crate::{
    Fault,
    expr::schema::{Definition, Format, Part, Reference},
};

/// What the messages of a topic must look like.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TopicSchemas {
    /// The schema of keys. A message may still have no key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<SchemaSource>,
    /// The schema of bodies. A message may still be a tombstone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<SchemaSource>,
    /// How Avro's decimals, UUIDs, dates and times are delivered. The default is `Raw`. Producers
    /// may send the natural forms with either.
    #[serde(default, skip_serializing_if = "is_default")]
    pub logical_types: LogicalTypes,
}

/// The JSON form of Avro's logical types.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum LogicalTypes {
    /// As the type beneath: a date is a number of days, and a decimal is a string of bytes.
    #[default]
    Raw,
    /// As people write them, such as `"2024-02-29"` and `"12.34"`.
    Natural,
}

/// How a schema's subject is named, as in Confluent's serializers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SubjectStrategy {
    /// `TOPIC-key` or `TOPIC-value`.
    #[default]
    TopicName,
    /// The record's full name.
    RecordName,
    /// `TOPIC-` and the record's full name.
    TopicRecordName,
}

/// A schema that somebody else registers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RegisteredSchema {
    /// The version that messages are written with. If unset, it is the subject's latest.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub version: Option<i32>,
}

/// One schema.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.avro), has(self.jsonSchema), has(self.protobuf), has(self.registered)].exists_one(given, given)",
    "message": "set exactly one of avro, jsonSchema, protobuf and registered",
}]))]
pub struct SchemaSource {
    /// An Avro schema, as JSON text. Messages are JSON over HTTP, and Avro in Confluent's framing on
    /// the broker. It needs the Broker's `schemaRegistry`, except on the embedded log.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 262_144))]
    pub avro: Option<String>,
    /// A JSON Schema. Messages stay JSON on the broker. A `$ref` must point within the schema, or to
    /// one of `references`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub json_schema: Option<serde_json::Value>,
    /// The text of a `.proto` file. Messages are Protobuf's JSON over HTTP, and Protobuf in
    /// Confluent's framing on the broker. It needs a registry, as `avro` does.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 262_144))]
    pub protobuf: Option<String>,
    /// Uses the schema that the subject has in the registry, and registers nothing. `{}` follows
    /// its latest version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub registered: Option<RegisteredSchema>,
    /// Registers `jsonSchema`, and puts its id before each message as Confluent's serializers do.
    #[serde(default, skip_serializing_if = "is_default")]
    pub framed: bool,
    /// The subject in the registry. If unset, `subjectStrategy` names it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub subject: Option<String>,
    /// How the subject is named. The default is `TopicName`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub subject_strategy: SubjectStrategy,
    /// The full names of the records that may be produced: messages of a Protobuf file, whose first
    /// is the default, or `registered` records under a record-name strategy. With several, each
    /// message names its own in the header `weir-record-name`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), inner(length(min = 1, max = 512)))]
    pub record_names: Vec<String>,
    /// The schemas in the registry that this one uses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub references: Vec<Reference>,
}

pub(super) fn any_object(_: &mut SchemaGenerator) -> schemars::Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

/// A schema registry with Confluent's API.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SchemaRegistry {
    /// The registry's URL, such as `https://registry:8081`.
    #[schemars(length(max = 1024), regex(pattern = HTTP_URL_PATTERN))]
    pub url: String,
    /// A Secret in this namespace with any of: a `username` and `password`, or else a bearer `token`;
    /// a `tls.crt` and `tls.key` for mutual TLS; a `ca.crt` to trust. Schemas are registered with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub secret_name: Option<String>,
    /// A Secret of the same form for sidecars, which only read. If unset, they use `secretName`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), regex(pattern = NAME_PATTERN))]
    pub client_secret_name: Option<String>,
}

impl SchemaRegistry {
    pub(super) fn secret_names(&self) -> impl Iterator<Item = &str> {
        self.secret_name.iter().chain(&self.client_secret_name).map(String::as_str)
    }
}

impl TopicSchemas {
    pub(crate) fn of(&self, part: Part) -> Option<&SchemaSource> {
        if part == Part::Key { &self.key } else { &self.value }.as_ref()
    }

    pub(super) fn faults(&self) -> impl Iterator<Item = Fault> {
        [Part::Key, Part::Value].into_iter().filter_map(|part| {
            let (field, cause) = self.of(part)?.fault(part)?;
            Some(Fault::invalid(format!("spec.schema.{}.{field}", part.name()), cause))
        })
    }
}

impl SchemaSource {
    /// The schema in the spec. There is none if somebody else registers it.
    pub(crate) fn definition(&self) -> Option<Definition> {
        let (format, text) = match (&self.avro, &self.protobuf, &self.json_schema) {
            (Some(text), ..) => (Format::Avro, text.clone()),
            (_, Some(text), _) => (Format::Protobuf, text.clone()),
            (.., json) => (Format::Json, json.as_ref()?.to_string()),
        };
        Some(Definition { format, text, references: self.references.clone() })
    }

    /// Whether messages on the broker start with the id of their schema.
    pub(crate) fn is_framed(&self) -> bool {
        self.json_schema.is_none() || self.framed
    }

    /// Whether the subject's name has the record's in it.
    pub(crate) fn has_record_subjects(&self) -> bool {
        self.subject_strategy != SubjectStrategy::TopicName
    }

    /// The first field that is wrong, and why.
    fn fault(&self, part: Part) -> Option<(&'static str, String)> {
        let (by_record, records) = (self.has_record_subjects(), self.record_names.len());
        let uses_registry = by_record || self.subject.is_some() || !self.references.is_empty();
        let is_registered = self.registered.is_some();
        let is_pinned = self.registered.as_ref().is_some_and(|it| it.version.is_some());
        let rules = [
            (
                self.framed && self.json_schema.is_none(),
                "framed",
                "it is only for jsonSchema, since the others are always framed; remove it",
            ),
            (
                uses_registry && !self.is_framed(),
                "framed",
                "a subject or a reference needs the registry; set framed: true",
            ),
            (
                by_record && self.subject.is_some(),
                "subject",
                "set either subject or subjectStrategy",
            ),
            (
                is_registered && !self.references.is_empty(),
                "references",
                "a registered schema has its own; remove them",
            ),
            (
                records > 0 && !is_registered && self.protobuf.is_none(),
                "recordNames",
                "it is only for protobuf and registered, since this schema names its own record; remove it",
            ),
            (records > 1 && part == Part::Key, "recordNames", "keys have one type; list one"),
            (
                records == 0 && is_registered && by_record,
                "recordNames",
                "this subjectStrategy needs the records' full names; list them",
            ),
            (
                records > 1 && is_pinned && by_record,
                "registered.version",
                "each record's subject has its own versions; remove it",
            ),
        ];
        if let Some((_, field, cause)) = rules.into_iter().find(|(is_broken, ..)| *is_broken) {
            return Some((field, cause.to_owned()));
        }
        let definition = self.definition()?;
        match definition.inspect(&self.record_names) {
            Err(cause) => Some((definition.format.field(), cause)),
            Ok(None) if by_record => {
                let cause = "it needs a named record, a message, or a JSON Schema with a title";
                Some(("subjectStrategy", cause.to_owned()))
            }
            Ok(_) => None,
        }
    }
}
