//! Describes the JSON that a Protobuf message takes, for the API documents.

use prost_reflect::{FieldDescriptor, Kind, MessageDescriptor};
use serde_json::{Map, Value, json};

use super::Codec;

impl Codec {
    /// Messages are in `$defs`, under their full names.
    pub(in crate::delivery::schemas) fn json_schema(&self, record: Option<&str>) -> Value {
        let Ok(message) = self.message(record) else { return json!({}) };
        let (mut named, mut waiting) = (Map::new(), Vec::new());
        let root = single(&Kind::Message(message), &mut waiting);
        while let Some(message) = waiting.pop() {
            if !named.contains_key(message.full_name()) {
                let fields = message.fields();
                let fields: Map<_, _> = fields
                    .map(|it| (it.json_name().to_owned(), field(&it, &mut waiting)))
                    .collect();
                // It is left open, since each field is also taken under its name in the file.
                let defined = json!({"type": "object", "properties": fields});
                named.insert(message.full_name().to_owned(), defined);
            }
        }
        json!({"allOf": [root], "$defs": named})
    }
}

fn field(field: &FieldDescriptor, waiting: &mut Vec<MessageDescriptor>) -> Value {
    match field.kind() {
        Kind::Message(entry) if field.is_map() => {
            let values = single(&entry.map_entry_value_field().kind(), waiting);
            json!({"type": "object", "additionalProperties": values})
        }
        kind if field.is_list() => json!({"type": "array", "items": single(&kind, waiting)}),
        kind => single(&kind, waiting),
    }
}

/// One value of `kind`. A message that it refers to is added to `waiting`.
fn single(kind: &Kind, waiting: &mut Vec<MessageDescriptor>) -> Value {
    let text = |format: &str| json!({"type": "string", "format": format});
    match kind {
        Kind::Bool => json!({"type": "boolean"}),
        Kind::String => json!({"type": "string"}),
        Kind::Bytes => json!({"type": "string", "contentEncoding": "base64"}),
        Kind::Float | Kind::Double => json!({"type": "number"}),
        Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => {
            json!({"type": "integer", "format": "int32"})
        }
        Kind::Uint32 | Kind::Fixed32 => json!({"type": "integer", "minimum": 0}),
        Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 | Kind::Uint64 | Kind::Fixed64 => {
            json!({"type": ["string", "integer"], "pattern": "^-?[0-9]+$"})
        }
        Kind::Enum(symbols) => {
            json!({"enum": symbols.values().map(|it| it.name().to_owned()).collect::<Vec<_>>()})
        }
        Kind::Message(message) => match message.full_name().strip_prefix("google.protobuf.") {
            Some("Timestamp") => text("date-time"),
            Some("Duration" | "FieldMask") => json!({"type": "string"}),
            // The other well-known types have forms of their own.
            Some(_) => json!({}),
            None => {
                waiting.push(message.clone());
                json!({"$ref": format!("#/$defs/{}", message.full_name())})
            }
        },
    }
}
