//! The JSON Schemas of request and response bodies.

use serde_json::{Value, json};
use weir_crds::HumanDuration;

use crate::delivery::BodySchema;

use crate::runtime::properties::Property;

/// The JSON Schema of a body that matches a Topic's `schema`.
pub(super) fn json_schema(schema: &BodySchema) -> Value {
    let mut records = schema.json_schemas();
    if records.len() == 1 {
        return records.remove(0);
    }
    for (index, record) in records.iter_mut().enumerate() {
        relocate(record, &format!("#/anyOf/{index}"));
    }
    json!({"anyOf": records})
}

/// Rewrites a schema's references so that they resolve at `place` in a larger document.
pub(super) fn relocate(schema: &mut Value, place: &str) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(|item| relocate(item, place)),
        Value::Object(fields) => {
            // Either would make the references relative to something else.
            fields.retain(|name, value| {
                !(matches!(name.as_str(), "$id" | "$schema") && value.is_string())
            });
            for (name, value) in fields {
                match (name.as_str(), &*value) {
                    ("$ref", Value::String(to)) if to == "#" || to.starts_with("#/") => {
                        *value = format!("{place}{}", &to[1..]).into();
                    }
                    _ => relocate(value, place),
                }
            }
        }
        _ => {}
    }
}

pub(super) fn duration() -> Value {
    json!({"type": "string", "pattern": HumanDuration::PATTERN, "examples": ["30s"]})
}

fn nullable(kind: &str) -> Value {
    json!({"type": [kind, "null"]})
}

fn base64() -> Value {
    let pattern =
        "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/][AQgw]==|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=)?$";
    json!({"type": "string", "pattern": pattern})
}

fn short_text() -> Value {
    json!({"type": "string", "maxLength": 255, "description": "At most 255 bytes."})
}

fn properties() -> Value {
    let schema = |property| match property {
        Property::Priority => json!({"type": "integer", "minimum": 0, "maximum": 255}),
        Property::Expiration => duration(),
        _ => short_text(),
    };
    let field = |it: Property| (it.field(), json!({"anyOf": [schema(it), {"type": "null"}]}));
    let fields: Value = Property::ALL.into_iter().map(field).collect();
    json!({"type": "object", "properties": fields, "additionalProperties": false})
}

/// A message in a batch. `body` is the schema of its topic's bodies.
pub(super) fn incoming(body: Option<&Value>) -> Value {
    let names = json!({"pattern": "^[^\\x00]+$"});
    let or_null = |schema: Value| json!({"anyOf": [schema, {"type": "null"}]});
    let mut properties = json!({
        "key": nullable("string"),
        "keyBase64": or_null(base64()),
        "headers": {"type": ["object", "null"], "propertyNames": names, "additionalProperties": nullable("string")},
        "headersBase64": {"type": ["object", "null"], "propertyNames": names, "additionalProperties": base64()},
        "json": body.cloned().unwrap_or_else(|| json!({})),
        "properties": or_null(properties()),
        "partition": {"type": ["integer", "null"], "minimum": 0, "maximum": i32::MAX},
        "createTime": {
            "description": "A time as in 2026-01-31T12:00:00Z, or in milliseconds since 1970.",
            "type": ["string", "integer", "null"], "format": "date-time", "minimum": i64::MIN, "maximum": i64::MAX,
        },
        "routingKey": or_null(short_text()),
        "brokerTopic": or_null(short_text()),
        "retain": nullable("boolean"),
    });
    let mut pairs = vec![["key", "keyBase64"]];
    if body.is_none() {
        (properties["text"], properties["base64"]) = (nullable("string"), or_null(base64()));
        pairs.extend([["json", "text"], ["json", "base64"], ["text", "base64"]]);
    }
    // Only `json` can be null and still be a body.
    let given = |name: &str| if name == "json" { json!({}) } else { json!({"type": "string"}) };
    let both =
        |[a, b]: [&str; 2]| json!({"required": [a, b], "properties": {a: given(a), b: given(b)}});
    let pairs: Vec<_> = pairs.into_iter().map(both).collect();
    json!({
        "description": "With no body, it is a tombstone.",
        "type": "object",
        "properties": properties,
        "additionalProperties": false,
        "not": {"anyOf": pairs},
    })
}

/// A consumed message. Its body may be older than the topic's schema, so that is only described.
pub(super) fn outgoing() -> Value {
    let text = json!({"type": "string"});
    json!({
        "type": "object",
        "required": ["id", "headers", "timestamp", "deliveryCount", "metadata"],
        "properties": {
            "id": text,
            "key": text,
            "keyBase64": base64(),
            "headers": {"type": "object", "additionalProperties": nullable("string")},
            "headersBase64": {"type": "object", "additionalProperties": base64()},
            "properties": properties(),
            "json": {"description": "The body, as the topic's schema was when it was written."},
            "text": text,
            "base64": base64(),
            "receipt": text,
            "timestamp": {"type": "string", "format": "date-time"},
            "deliveryCount": {"type": "integer", "minimum": 1},
            "metadata": {"type": "object"},
        },
    })
}

pub(super) fn stored() -> Value {
    let properties = json!({"id": {"type": "string"}, "metadata": {"type": "object"}});
    json!({"type": "object", "required": ["id", "metadata"], "properties": properties})
}

pub(super) fn problem() -> Value {
    let text = json!({"type": "string"});
    let properties =
        json!({"type": text, "title": text, "status": {"type": "integer"}, "detail": text});
    json!({"type": "object", "required": ["type", "title", "status", "detail"], "properties": properties})
}

/// An object with a list of `items` as its field `name`.
pub(super) fn list_of(name: &str, items: &Value) -> Value {
    json!({"type": "object", "required": [name], "properties": {name: {"type": "array", "items": items}}})
}
