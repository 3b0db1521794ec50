//! Listeners, and what every request passes through before a dialect has it.
//!
//! Each of the [`ports`] serves a [`site`], whose [`table`] leads to a [`target`]. That has the
//! caller's [`identity`] and the [`limits`] checked.

pub(crate) mod admin;
mod browser;
mod cors;
mod documents;
mod identity;
mod limits;
mod listener;
mod ports;
mod site;
mod table;
mod target;
mod tls;

use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::{extract::Request, response::Response};
use http::{HeaderMap, HeaderName, HeaderValue};

use self::site::Site;
pub(crate) use self::{
    listener::{Listener, Peer},
    ports::{DEFAULT_EXPOSE, Ports},
};

const REQUEST_ID: HeaderName = HeaderName::from_static("weir-request-id");
const TRANSACTION_ID: HeaderName = HeaderName::from_static("weir-transaction-id");
const MAX_ID_BYTES: usize = 128;

/// Serves a request under the configuration of the moment at which it arrives.
fn serve(
    site: &ArcSwap<Site>,
    request: Request,
    peer: Peer,
) -> impl Future<Output = Response> + use<> {
    let site: Arc<Site> = site.load_full();
    let id = given(request.headers(), &REQUEST_ID).unwrap_or_else(new_id);
    let transaction = given(request.headers(), &TRANSACTION_ID).unwrap_or_else(|| id.clone());
    async move {
        let mut response = site.serve(request, peer).await;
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
