//! Parses and checks the URLs in a Broker's spec.

use crate::{
    Fault,
    config::sidecar::{ConnectOptions, Scheme, Server, Tls},
};

/// Parses the URLs of one Broker, whose `spec.tls` resolved to `tls`.
pub(super) struct Urls {
    pub(super) tls: Option<Tls>,
}

impl Urls {
    /// Parses the URL of a listener that carries messages. It must use TLS if `spec.tls` is set.
    pub(super) fn data<'a>(
        &self,
        scheme: Scheme,
        url: &'a str,
        field: &str,
    ) -> Result<(Server, &'a str), Fault> {
        let (server, path) = scheme.parse(url).map_err(|cause| Fault::invalid(field, cause))?;
        if self.tls.is_some() && !server.secure {
            let message = "spec.tls is set, but this is not a URL for TLS; add an s to its scheme";
            return Err(Fault::invalid(field, message));
        }
        Ok((server, path))
    }

    /// `server` with the Broker's TLS settings, and no login yet.
    pub(super) fn connect_options(&self, server: Server) -> ConnectOptions {
        ConnectOptions { server, login: None, tls: self.tls.clone().unwrap_or_default() }
    }
}

/// Checks the URL of a management API, and removes any trailing slash.
pub(super) fn management(url: &str, field: &str) -> Result<String, Fault> {
    Scheme::HTTP.parse(url).map_err(|cause| Fault::invalid(field, cause))?;
    Ok(url.trim_end_matches('/').to_owned())
}
