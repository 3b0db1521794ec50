//! A Topic's schemas, and a Broker's registry of them.

use schemars::{JsonSchema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::{HTTP_URL_PATTERN, NAME_PATTERN};
use crate::{
    Fault,
    expr::schema::{Part, Schema},
};

/// What the messages of a topic must look like.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TopicSchemas {
    /// The schema of keys. A message may still have no key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<SchemaSource>,
    /// The schema of bodies. A message may still be a tombstone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<SchemaSource>,
}

/// One schema.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.avro) != has(self.jsonSchema)",
    "message": "set exactly one of avro and jsonSchema",
}]))]
pub struct SchemaSource {
    /// An Avro schema, as JSON text. Messages are JSON over HTTP, and Avro in Confluent's framing on
    /// the broker. It needs the Broker's `schemaRegistry`, except on the embedded log.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 262_144))]
    pub avro: Option<String>,
    /// A JSON Schema. Messages stay JSON on the broker. A `$ref` must point within the schema.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub json_schema: Option<serde_json::Value>,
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
    /// A Secret in this namespace with a `username` and `password`, a `ca.crt` to trust, or both.
    /// Schemas are registered with it.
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
    pub(crate) fn of(&self, part: Part) -> Option<Schema> {
        let source = if part == Part::Key { &self.key } else { &self.value }.as_ref()?;
        let json = || source.json_schema.as_ref().map(|json| Schema::Json(json.to_string()));
        source.avro.clone().map(Schema::Avro).or_else(json)
    }

    pub(super) fn faults(&self) -> impl Iterator<Item = Fault> {
        [Part::Key, Part::Value].into_iter().filter_map(|part| {
            let schema = self.of(part)?;
            let field = if matches!(schema, Schema::Avro(_)) { "avro" } else { "jsonSchema" };
            let cause = schema.fault()?;
            Some(Fault::invalid(format!("spec.schema.{}.{field}", part.name()), cause))
        })
    }
}
