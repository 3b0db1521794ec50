//! Streams each sidecar its configuration, and stores the requests that sidecars send.

pub(super) mod auth;
mod dynamic;
mod requests;
mod stream;

use std::sync::Arc;

use axum::{
    Router,
    routing::{get, post},
};
use kube::Client;
use tokio_util::sync::CancellationToken;
use weir_crds::config::sidecar::{REQUEST_PATH, STREAM_PATH};

use self::{auth::Authenticator, dynamic::DynamicStore, requests::RequestHandler, stream::Streams};
use super::index::View;

pub(super) fn routes(client: &Client, view: &View, stop: &CancellationToken) -> Router {
    let authenticator = Authenticator::new(client.clone());
    let streams = Streams { authenticator, view: view.clone(), stop: stop.clone() };
    let authenticator = Authenticator::new(client.clone());
    let dynamic_store = DynamicStore::new(client.clone());
    let handler =
        RequestHandler { authenticator, client: client.clone(), view: view.clone(), dynamic_store };
    Router::new()
        .route(STREAM_PATH, get(stream::open).with_state(Arc::new(streams)))
        .route(REQUEST_PATH, post(requests::answer).with_state(Arc::new(handler)))
}
