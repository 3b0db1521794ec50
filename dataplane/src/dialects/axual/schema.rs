//! The schema service: the ids of a stream's Avro schemas.

use axum::{
    Json,
    body::Body,
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use serde_json::json;
use weir_crds::expr::schema::Part;

use super::{Call, wire};
use crate::runtime::error::{ErrorKind, Result};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SchemaRequest {
    key_schema: Option<String>,
    value_schema: Option<String>,
}

/// A grant to produce or to consume is enough.
pub(super) async fn serve(call: &Call<'_>, body: Body) -> Result<Response> {
    let (caller, parts) = (&call.context.caller, [Part::Key, Part::Value]);
    let [key, value] = match caller.producer(call.wanted()) {
        Ok(producer) => parts.map(|part| producer.avro(part)),
        Err(error) => {
            let consumer = caller.consumer(call.wanted()).map_err(|_| error)?;
            parts.map(|part| consumer.avro(part))
        }
    };
    let (request, _held) = wire::read::<SchemaRequest>(call, body, "SchemaRequest").await?;
    if request.key_schema.is_none() && request.value_schema.is_none() {
        return Err(ErrorKind::BadInput.because("give a keySchema, a valueSchema or both"));
    }
    let mut ids = json!({"keyId": null, "valueId": null});
    for (field, part, avro, schema) in [
        ("keyId", Part::Key, key, request.key_schema),
        ("valueId", Part::Value, value, request.value_schema),
    ] {
        if let Some(schema) = schema {
            let avro = avro.ok_or_else(|| wire::no_schema(part, ErrorKind::NotFound))?;
            ids[field] = avro.id_of(&schema).await?.into();
        }
    }
    Ok(Json(ids).into_response())
}
