//! Listeners, and what every request passes through.

pub(crate) mod admin;
mod listener;

use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::{extract::Request, response::Response};
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) use self::listener::Listener;
use crate::dialect::Api;

const REQUEST_ID: HeaderName = HeaderName::from_static("weir-request-id");
const TRANSACTION_ID: HeaderName = HeaderName::from_static("weir-transaction-id");
const MAX_ID_BYTES: usize = 128;

/// Serves a request under the configuration of the moment at which it arrives.
pub(crate) fn serve(
    api: &ArcSwap<Api>,
    request: Request,
) -> impl Future<Output = Response> + use<> {
    let api: Arc<Api> = api.load_full();
    let id = given(request.headers(), &REQUEST_ID).unwrap_or_else(new_id);
    let transaction = given(request.headers(), &TRANSACTION_ID).unwrap_or_else(|| id.clone());
    async move {
        let mut response = api.serve(request).await;
        response.headers_mut().insert(REQUEST_ID, id);
        response.headers_mut().insert(TRANSACTION_ID, transaction);
        response
    }
}

fn given(headers: &HeaderMap, name: &HeaderName) -> Option<HeaderValue> {
    headers.get(name).filter(|id| (1..=MAX_ID_BYTES).contains(&id.len())).cloned()
}

fn new_id() -> HeaderValue {
    let mut text = uuid::Uuid::encode_buffer();
    let text = uuid::Uuid::new_v4().hyphenated().encode_lower(&mut text);
    HeaderValue::from_str(text).unwrap_or(HeaderValue::from_static("-"))
}
