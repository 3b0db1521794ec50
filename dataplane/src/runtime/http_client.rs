//! The HTTP client for URLs that resources name, such as push targets and schema registries.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use reqwest::{Certificate, Client, ClientBuilder, Response, redirect::Policy};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A client for `url` that follows no redirects and uses no proxy. It trusts the CA certificates in
/// the PEM text `ca`, or else the system's.
pub(crate) fn client(url: &str, ca: Option<&str>) -> Result<Client, String> {
    builder(url, ca)?.build().map_err(describe)
}

/// What [`client`] is built from.
pub(crate) fn builder(url: &str, ca: Option<&str>) -> Result<ClientBuilder, String> {
    let mut builder =
        Client::builder().no_proxy().redirect(Policy::none()).connect_timeout(CONNECT_TIMEOUT);
    // Loading the system's CA certificates takes time and memory, and a minimal image has none.
    if ca.is_some() || !url.starts_with("https:") {
        let ca_certificates = Certificate::from_pem_bundle(ca.unwrap_or_default().as_bytes());
        builder = builder.tls_certs_only(ca_certificates.map_err(describe)?);
    }
    Ok(builder)
}

/// The root cause of `error`. It leaves out the URL, whose query may hold a secret.
pub(crate) fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

/// The whole body of `response`, unless it is over `limit` bytes.
pub(crate) async fn read(mut response: Response, limit: usize) -> Result<Bytes, String> {
    let mut body = BytesMut::new();
    while let Some(piece) = response.chunk().await.map_err(describe)? {
        if body.len() + piece.len() > limit {
            return Err(format!("its response is over {limit} bytes"));
        }
        body.extend_from_slice(&piece);
    }
    Ok(body.freeze())
}
