//! The native API's redrive call, which sends dead letters back to their topics.

use axum::{Json, response::IntoResponse};
use serde::Deserialize;
use serde_json::json;
use weir_crds::HumanDuration;

use super::{Call, HandlerResult, query};
use crate::{
    delivery::Redrive,
    runtime::{error::ErrorKind, json},
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "an object")]
struct Request {
    max: Option<std::num::NonZeroUsize>,
    wait: Option<HumanDuration>,
    before: Option<i64>,
    to: Option<String>,
    address: Option<String>,
    #[serde(default)]
    only_failed: bool,
    #[serde(default)]
    unchecked: bool,
}

pub(super) async fn redrive(call: Call) -> HandlerResult {
    let body = call.body().await?;
    let request = json::parse(json::without_bom(&body.bytes)).map_err(|error| {
        ErrorKind::BadInput.because(format!("{error}; send {{}} for the defaults"))
    })?;
    let Request { max, wait, before, to, address, only_failed, unchecked } = request;
    let demand = query::demand(max.map(usize::from), wait.or(Some(HumanDuration::seconds(0))));
    let wanted = call.wanted();
    let reader = call.caller.consumer(wanted)?.polled_as(None).await?;
    let redrive = Redrive { before, to, address, only_failed, unchecked };
    let redriven = redrive.run(&call.caller, &reader, wanted.subscription, demand).await?;
    let kept = redriven.unsent.iter().map(|(letter, error)| {
        let (id, error) =
            (letter.record.place.to_string(), error.as_ref().map(|error| &error.detail));
        json!({"id": id, "receipt": letter.receipt, "error": error})
    });
    Ok(Json(json!({"sent": redriven.sent, "kept": kept.collect::<Vec<_>>()})).into_response())
}
