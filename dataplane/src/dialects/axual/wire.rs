//! Keys and values in Axual's requests and responses.

use axum::body::Body;
use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use weir_crds::expr::schema::Part;

use super::Call;
use crate::{
    delivery::AvroSubject,
    http::body::{self, BufferedBody},
    runtime::error::{Error, ErrorKind, Result},
};

/// How a key or a value is carried.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum DataType {
    Null,
    String,
    /// JSON within a string.
    Avro,
    AvroJson,
}

impl DataType {
    pub(super) const NAMES: [(&str, Self); 4] = [
        ("NULL", Self::Null),
        ("STRING", Self::String),
        ("AVRO", Self::Avro),
        ("AVROJSON", Self::AvroJson),
    ];

    pub(super) fn is_avro(self) -> bool {
        matches!(self, Self::Avro | Self::AvroJson)
    }

    /// `stored` is the value on the broker, and `shown` is its decoded form. A value that is not
    /// the requested Avro is returned as a string, so that it is not lost and blocks no other
    /// message.
    pub(super) async fn show(
        self,
        avro: Option<&AvroSubject>,
        stored: Option<&Bytes>,
        shown: Option<&Bytes>,
    ) -> Result<Value> {
        let Some((stored, shown)) = stored.zip(shown).filter(|_| self != Self::Null) else {
            return Ok(json!({"type": Self::Null}));
        };
        if let Some(avro) = avro.filter(|_| self.is_avro())
            && let Some(record) = avro.read(stored).await?
        {
            let message = if self == Self::Avro { record.to_string().into() } else { record };
            return Ok(json!({"type": self, "schema": null, "schemaId": null, "message": message}));
        }
        Ok(json!({"type": Self::String, "message": String::from_utf8_lossy(shown)}))
    }
}

/// A key or a value to publish.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Data {
    #[serde(rename = "type")]
    kind: DataType,
    #[serde(default)]
    message: Value,
    schema: Option<String>,
    schema_id: Option<u32>,
}

impl Data {
    /// Encodes it for the topic. A schema id takes precedence over a schema's text.
    pub(super) async fn encode(
        self,
        part: Part,
        avro: Option<AvroSubject>,
    ) -> Result<Option<Bytes>> {
        let unfit =
            |cause: &str| ErrorKind::BadInput.because(format!("{}Message {cause}", part.name()));
        let record = match (self.kind, self.message) {
            (DataType::Null, _) => return Ok(None),
            (DataType::String, Value::String(text)) => return Ok(Some(text.into())),
            (DataType::Avro, Value::String(text)) => {
                crate::runtime::json::parse::<Value>(text.as_bytes())
                    .map_err(|error| unfit(&format!("has a message that is not JSON: {error}")))?
            }
            (DataType::AvroJson, record) => record,
            (DataType::String | DataType::Avro, _) => {
                return Err(unfit("needs a string as its message"));
            }
        };
        let avro = || avro.as_ref().ok_or_else(|| no_schema(part, ErrorKind::NotFound));
        let id = match (self.schema_id, self.schema) {
            (Some(id), _) => id,
            (None, Some(schema)) => avro()?.id_of(&schema).await?,
            (None, None) => return Err(unfit("needs a schema or a schemaId")),
        };
        avro()?.write(id, &record).await.map(Some)
    }
}

pub(super) fn no_schema(part: Part, kind: ErrorKind) -> Error {
    let part = part.name();
    kind.because(format!(
        "this stream's {part} is not Avro; use STRING, or set the Topic's schema.{part}.avro"
    ))
}

/// Parses the request's body as a `name`. It counts against the budget until the second value is
/// dropped.
pub(super) async fn read<T: DeserializeOwned>(
    call: &Call<'_>,
    body: Body,
    name: &str,
) -> Result<(T, BufferedBody)> {
    let whole = body::read(&call.head.headers, body).await?;
    let request = crate::runtime::json::parse(crate::runtime::json::without_bom(&whole.bytes))
        .map_err(|error| {
            ErrorKind::BadInput.because(format!("the body is not a valid {name}: {error}"))
        })?;
    Ok((request, whole))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn json_within_a_string_is_measured_too() {
        let list = format!("[{}0]", "0,".repeat(crate::runtime::limits::get().max_json_values));
        let data =
            Data { kind: DataType::Avro, message: list.into(), schema: None, schema_id: Some(1) };
        let error = data.encode(Part::Value, None).await.unwrap_err();
        assert!(error.detail.contains("--max-json-values"), "{error}");
    }
}
