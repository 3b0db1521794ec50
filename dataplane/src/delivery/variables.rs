//! The `message` and `subscription` variables of CEL expressions.

use bytes::Bytes;
use weir_crds::{
    Id,
    expr::{Expression, Value, from_json, map},
};

use crate::runtime::message::{Message, Record};

pub(crate) fn subscription(id: &Id) -> Value {
    map([("name", id.name.as_str().into()), ("namespace", id.namespace.as_str().into())])
}

/// `record` is where the message was read from, if it has been published already. Only the forms
/// of the body that `reader` may use are worked out.
pub(crate) fn message(
    reader: &Expression,
    topic: &str,
    message: &Message,
    record: Option<&Record>,
) -> Value {
    let key = text_or_bytes(message.key.as_ref());
    let headers = message.headers.iter().map(|h| (&*h.name, text_or_bytes(h.value.as_ref())));
    let mut fields = vec![("key", key.clone()), ("headers", map(headers))];
    if let Some(body) = &message.body {
        fields.push(("contentLength", Value::Int(body.len().try_into().unwrap_or(i64::MAX))));
        if reader.mentions("json")
            && let Ok(json) = crate::runtime::json::parse(body)
        {
            fields.push(("json", from_json(json)));
        }
        // `content` is an alias, for expressions written for other gateways.
        for name in ["text", "content"].into_iter().filter(|name| reader.mentions(name)) {
            fields.extend(str::from_utf8(body).ok().map(|text| (name, text.into())));
        }
    }
    let mut metadata = vec![("topic".to_owned(), topic.into()), ("key".to_owned(), key)];
    if let Some(record) = record {
        fields.push(("id", record.place.to_string().into()));
        fields.push(("timestamp", Value::Int(record.timestamp)));
        if let Ok(serde_json::Value::Object(place)) = serde_json::to_value(&record.place) {
            metadata.extend(place.into_iter().map(|(name, value)| (name, from_json(value))));
        }
    }
    fields.push(("metadata", map(metadata)));
    map(fields)
}

fn text_or_bytes(bytes: Option<&Bytes>) -> Value {
    bytes.map_or(Value::Null, |bytes| {
        str::from_utf8(bytes).map_or_else(|_| bytes.into(), Into::into)
    })
}
