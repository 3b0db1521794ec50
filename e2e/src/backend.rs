//! An HTTP service for routes to call.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::Path,
    http::{HeaderMap, Method, Uri},
    response::Response,
    routing::any,
};
use serde_json::{Map, Value, json};
use tokio_util::sync::DropGuard;

use crate::{scratch, stand_in::serve};

/// It never answers `/hang`, never ends `/endless`, and gives set answers under `/set/`. At any other
/// path it tells what it was sent, as `method`, `url`, `headers` and `body`.
pub struct Backend {
    /// Such as `http://127.0.0.1:20000`.
    pub url: String,
    answers: Arc<Mutex<Vec<Response<Bytes>>>>,
    _serving: DropGuard,
}

impl Backend {
    /// Starts to listen on a free address.
    pub async fn start() -> Self {
        let address = scratch::address();
        let answers = Arc::<Mutex<Vec<Response<Bytes>>>>::default();
        let set = Arc::clone(&answers);
        let set = async move |Path(index): Path<usize>| {
            set.lock().unwrap()[index].clone().map(Body::from)
        };
        let spaces = Ok::<_, Infallible>(Bytes::from(vec![b' '; 1 << 16]));
        let endless = async move || Body::from_stream(futures::stream::repeat(spaces));
        let router = Router::new()
            .route("/set/{index}", any(set))
            .route("/hang", any(std::future::pending::<()>))
            .route("/endless", any(endless))
            .fallback(echo);
        Self { url: format!("http://{address}"), answers, _serving: serve(address, router).await }
    }

    /// The entry of a route's `backends` that calls `pattern` here.
    pub fn at(&self, pattern: &str) -> Value {
        json!({"hosts": [self.url], "urlPattern": pattern})
    }

    /// An entry that gets 200 and `body`.
    pub fn giving(&self, body: &str) -> Value {
        self.answering(200, &[], body.to_owned())
    }

    /// An entry that gets this answer.
    pub fn answering(
        &self,
        status: u16,
        headers: &[(&str, &str)],
        body: impl Into<Bytes>,
    ) -> Value {
        let answer = Response::builder().status(status);
        let answer = headers.iter().fold(answer, |all, (name, value)| all.header(*name, *value));
        let mut answers = self.answers.lock().unwrap();
        answers.push(answer.body(body.into()).unwrap());
        self.at(&format!("/set/{}", answers.len() - 1))
    }
}

async fn echo(method: Method, url: Uri, headers: HeaderMap, body: String) -> Json<Value> {
    let headers = headers.keys().map(|name| {
        let values: Vec<_> = headers.get_all(name).iter().map(|v| v.to_str().unwrap()).collect();
        (name.to_string(), json!(values.join("|")))
    });
    let headers: Map<_, _> = headers.collect();
    Json(
        json!({"method": method.as_str(), "url": url.to_string(), "headers": headers, "body": body}),
    )
}
