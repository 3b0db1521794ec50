//! A broker's management API: JSON over HTTP, with a login.

use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, StatusCode, redirect};
use serde_json::Value;
use weir_crds::config::sidecar::{ConnectOptions, Login};
use weir_dataplane::runtime::net::{NetError, tls_config};

use super::BrokerError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER_BYTES: usize = 64 << 20;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// `name` as one segment of a path, or one value of a query.
pub(super) fn escape(name: &str) -> String {
    utf8_percent_encode(name, RESERVED).to_string()
}

/// One call. It has no `Debug`, since its body may hold a password.
pub(super) struct Call {
    pub(super) method: Method,
    pub(super) path: String,
    body: Option<Value>,
}

impl Call {
    pub(super) fn get(path: String) -> Self {
        Self { method: Method::GET, path, body: None }
    }

    pub(super) fn delete(path: String) -> Self {
        Self { method: Method::DELETE, path, body: None }
    }

    pub(super) fn with(method: Method, path: String, body: Value) -> Self {
        Self { method, path, body: Some(body) }
    }
}

pub(super) struct Rest {
    client: reqwest::Client,
    base: String,
    login: Option<Login>,
}

impl Rest {
    /// A client of the API at `base`, with the login and the certificates of `options`.
    pub(super) async fn new(base: String, options: &ConnectOptions) -> Result<Self, BrokerError> {
        let builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .user_agent("weir-provisioner")
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(CALL_TIMEOUT);
        let builder = if base.starts_with("https:") {
            builder.tls_backend_preconfigured(tls_config(&options.tls).await?)
        } else {
            // Avoids loading the system's CA certificates when they are not needed.
            builder.tls_certs_only([])
        };
        let client = builder.build().map_err(|error| NetError::of(&base, &error))?;
        Ok(Self { client, base, login: options.login.clone() })
    }

    /// Returns the status and the body, which is null unless it is JSON.
    pub(super) async fn send(&self, call: &Call) -> Result<(StatusCode, Value), BrokerError> {
        let failed = |error: reqwest::Error| NetError::of(&self.base, &error.without_url());
        let mut request = self.client.request(call.method.clone(), self.base.clone() + &call.path);
        if let Some(Login { username, password }) = &self.login {
            request = request.basic_auth(username, Some(password.expose()));
        }
        if let Some(body) = &call.body {
            request = request.json(body);
        }
        let mut response = request.send().await.map_err(failed)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            body.extend(chunk);
            if body.len() > MAX_ANSWER_BYTES {
                let cause = format!("{} answers with over {MAX_ANSWER_BYTES} bytes", self.base);
                return Err(BrokerError::Unreachable(cause));
            }
        }
        Ok((response.status(), serde_json::from_slice(&body).unwrap_or_default()))
    }
}
