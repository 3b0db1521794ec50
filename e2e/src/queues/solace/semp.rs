//! SEMP v2 over HTTP, as strict as its specification: every success is 200, and every refusal 400.

use std::sync::{Arc, Mutex};

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::model::{BAD_ATTRIBUTE, Model, NOT_FOUND, Path, Refusal, UNPARSABLE, UNSUPPORTED};
use crate::queues::ADMIN;

/// Fewer than a client may ask for, so that every longer list takes several pages.
const PAGE: usize = 10;
const MAX_COUNT: usize = 100;

pub(super) fn router(model: &Arc<Mutex<Model>>) -> Router {
    Router::new().fallback(handle).with_state(Arc::clone(model))
}

async fn handle(
    State(model): State<Arc<Mutex<Model>>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: String,
) -> Response {
    let login = format!("Basic {}", STANDARD.encode(format!("{}:{}", ADMIN.0, ADMIN.1)));
    if headers.get("authorization").is_none_or(|given| *given != login) {
        return (StatusCode::UNAUTHORIZED, "Unauthorized").into_response();
    }
    let (status, mut answer) = match answer(&mut model.lock().unwrap(), &method, &uri, &body) {
        Ok(answer) => (StatusCode::OK, answer),
        // `status` is left unhelpful, since a client must go by `code`.
        Err(Refusal(code, description)) => {
            let error = json!({"code": code, "status": "FAIL", "description": description});
            (StatusCode::BAD_REQUEST, json!({"meta": {"error": error}}))
        }
    };
    answer["meta"]["request"] = json!({"method": method.as_str(), "uri": uri.to_string()});
    answer["meta"]["responseCode"] = json!(status.as_u16());
    (status, Json(answer)).into_response()
}

fn answer(model: &mut Model, method: &Method, uri: &Uri, body: &str) -> Result<Value, Refusal> {
    let segments = uri.path().split('/').skip(1).map(decode).collect::<Result<Path, _>>()?;
    let (api, path) = match &segments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["SEMP", "v2", api, "msgVpns", "default", ..] => (*api, &segments[5..]),
        _ => return Err(Refusal(NOT_FOUND, "No such VPN".into())),
    };
    let is_meant = |(name, _): &(String, u16)| body.contains(name) || uri.path().contains(name);
    if let Some(index) =
        model.injected_errors.iter().position(is_meant).filter(|_| method != Method::GET)
    {
        return Err(Refusal(model.injected_errors.remove(index).1, "An injected error".into()));
    }
    let body = || serde_json::from_str(body).map_err(|_| Refusal(UNPARSABLE, "Not JSON".into()));
    let is_collection = path.len() % 2 == 1;
    let data = match (api, method.as_str(), path) {
        ("monitor", "GET", [queues, queue, msgs]) if queues == "queues" && msgs == "msgs" => {
            let ids = (0..model.count(queue)?).map(|id| (id.to_string(), json!({"msgId": id})));
            return page(ids.collect(), uri);
        }
        ("config", "GET", []) => json!({"msgVpnName": "default"}),
        ("config", "GET", _) if is_collection => return page(model.list(path)?, uri),
        ("config", "GET", _) => model.get(path)?,
        ("config", "POST", _) if is_collection => model.create(path, &body()?)?,
        ("config", "PATCH", [_, ..]) if !is_collection => model.patch(path, &body()?)?,
        ("config", "DELETE", [_, ..]) if !is_collection => {
            return model.delete(path).map(|()| json!({}));
        }
        _ => return Err(Refusal(UNSUPPORTED, "Not supported here".into())),
    };
    Ok(json!({"data": data, "links": {}}))
}

/// A bare comma parts a key, and any other reserved character is refused.
fn decode(text: &str) -> Result<String, Refusal> {
    if text.contains(|c: char| !c.is_ascii_alphanumeric() && !"-_.~%,".contains(c)) {
        return Err(Refusal(UNPARSABLE, format!("{text} is not percent-encoded")));
    }
    Ok(percent_decode_str(&text.replace(',', "\n")).decode_utf8_lossy().into_owned())
}

fn page(all: Vec<(String, Value)>, uri: &Uri) -> Result<Value, Refusal> {
    let (mut count, mut start) = (PAGE, 0);
    for parameter in uri.query().into_iter().flat_map(|query| query.split('&')) {
        let bad = || Refusal(BAD_ATTRIBUTE, format!("Problem with {parameter}"));
        let (name, value) = parameter.split_once('=').ok_or_else(bad)?;
        let value = decode(value)?;
        match name {
            "count" => {
                count =
                    value.parse().ok().filter(|n| (1..=MAX_COUNT).contains(n)).ok_or_else(bad)?;
            }
            "cursor" => {
                let from = value.strip_prefix("<from a=\"&\"/>").ok_or_else(bad)?;
                start = all.iter().take_while(|(key, _)| key.as_str() < from).count();
            }
            _ => return Err(bad()),
        }
    }
    let mut rest = all.into_iter().skip(start);
    let data: Vec<_> = rest.by_ref().take(count.min(PAGE)).map(|(_, object)| object).collect();
    let mut answer = json!({"data": data, "links": []});
    if let Some((next, _)) = rest.next() {
        answer["meta"]["paging"]["cursorQuery"] = json!(format!("<from a=\"&\"/>{next}"));
    }
    Ok(answer)
}
