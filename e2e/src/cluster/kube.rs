//! Calls the API server: through `kubectl` and `helm`, or directly, which is far cheaper to poll.

use std::{fs, path::PathBuf};

use base64::{Engine as _, engine::general_purpose::STANDARD};
use reqwest::{Certificate, ClientBuilder, Method, RequestBuilder};
use serde_json::Value;

use super::NODE;
use crate::{
    Response, api,
    process::{self, Output},
};

/// Runs `kubectl`. `args` are split at spaces.
pub async fn kubectl(args: &str, input: &str) -> Output {
    let mut command = process::command("kubectl");
    command.args(args.split_whitespace());
    process::run(command, input).await
}

/// Runs `helm`. `args` are split at spaces.
pub async fn helm(args: &str) -> Output {
    let mut command = process::command("helm");
    command.args(args.split_whitespace());
    process::run(command, "").await
}

/// A client of the API server, with all rights. It must stay with the test that made it.
#[derive(Clone)]
pub struct Kube {
    client: reqwest::Client,
    token: String,
}

impl Kube {
    pub(super) fn new() -> Self {
        let client = trusting(&fs::read(state().join("apiserver.crt")).unwrap()).build().unwrap();
        let tokens = fs::read_to_string(state().join("tokens.csv")).unwrap();
        Self { client, token: tokens.split(',').next().unwrap().to_owned() }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("https://{NODE}:6443{path}")).bearer_auth(&self.token)
    }

    /// The object at `path`, if there is one.
    pub async fn get(&self, path: &str) -> Option<Value> {
        let response = Response::of(self.request(Method::GET, path)).await;
        (response.status != 404).then(|| response.expect(200))
    }

    /// The objects at `path`.
    pub async fn list(&self, path: &str) -> Vec<Value> {
        serde_json::from_value(self.get(path).await.unwrap()["items"].take()).unwrap()
    }

    /// What is at `path`, such as a log. It is empty if there is nothing.
    pub async fn text(&self, path: &str) -> String {
        let response = Response::of(self.request(Method::GET, path)).await;
        if response.status == 200 { response.text } else { String::new() }
    }

    /// Creates `object`, and gives it as stored, or the reason for the refusal.
    pub async fn create(&self, path: &str, object: &Value) -> Result<Value, String> {
        outcome(self.request(Method::POST, path).json(object)).await
    }

    /// Applies a merge patch, and gives the object as stored, or the reason for the refusal.
    pub async fn patch(&self, path: &str, patch: &Value) -> Result<Value, String> {
        let request = self.request(Method::PATCH, path).body(patch.to_string());
        outcome(request.header("content-type", "application/merge-patch+json")).await
    }

    /// Asks for the deletion of what is at `path`, and does not wait for it.
    pub async fn delete(&self, path: &str) {
        outcome(self.request(Method::DELETE, path)).await.unwrap();
    }

    /// As [`Kube::delete`], but it never fails a test.
    pub(super) async fn discard(&self, path: &str) {
        let _ = self.request(Method::DELETE, path).send().await;
    }
}

async fn outcome(request: RequestBuilder) -> Result<Value, String> {
    let response = Response::of(request).await;
    let body: Value = serde_json::from_str(&response.text).unwrap();
    if response.status < 300 { Ok(body) } else { Err(body["message"].as_str().unwrap().to_owned()) }
}

/// The cluster's folder, with its credentials and logs.
pub(super) fn state() -> PathBuf {
    let state = std::env::var_os("WEIR_CLUSTER");
    state.unwrap_or_else(|| panic!("there is no cluster here; run `e2e/run cluster`")).into()
}

/// A client that trusts the certificates of a PEM file, and no others.
pub(super) fn trusting(pem: &[u8]) -> ClientBuilder {
    api::client_trusting(Certificate::from_pem_bundle(pem).unwrap())
}

/// The bytes of a Secret's value.
pub(super) fn decode(value: &Value) -> Vec<u8> {
    STANDARD.decode(value.as_str().unwrap()).unwrap()
}
