//! Builds librdkafka's settings from a Broker's connection.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use rdkafka::{ClientConfig, config::RDKafkaLogLevel, error::KafkaError};
use weir_crds::{config::sidecar::KafkaConnection, resources::SaslMechanism};

use super::tokens::{Authenticated, KafkaClient, TokenRefresher};
use crate::runtime::error::{Error, ErrorKind};

/// librdkafka's settings for one connection, with its tokens. Clones share the tokens.
#[derive(Clone)]
pub struct ClientSettings {
    config: ClientConfig,
    tokens: Option<Arc<TokenRefresher>>,
}

impl ClientSettings {
    /// This does no I/O.
    pub fn new(connection: &KafkaConnection) -> Self {
        let tokens = connection.tokens.clone().map(|tokens| Arc::new(TokenRefresher::new(*tokens)));
        Self { config: client_config(connection), tokens }
    }

    /// Supplies `client`, which was created from these settings, with tokens. It must be called
    /// within a runtime.
    pub fn authenticate<T: KafkaClient>(&self, client: T) -> Authenticated<T> {
        Authenticated::new(client, self.tokens.clone())
    }

    /// Why the last attempt to get a token failed, with the remedy.
    pub fn token_failure(&self) -> Option<String> {
        self.tokens.as_ref()?.failure()
    }

    pub(super) fn tokens(&self) -> Option<Arc<TokenRefresher>> {
        self.tokens.clone()
    }

    pub(super) fn set_all<'a>(&mut self, all: impl IntoIterator<Item = (&'a String, &'a String)>) {
        for (name, value) in all {
            self.config.set(name, value);
        }
    }

    /// Sets `name`, unless it is set already.
    pub(super) fn set_default(&mut self, name: &str, value: &str) {
        if self.config.get(name).is_none() {
            self.config.set(name, value);
        }
    }
}

impl Deref for ClientSettings {
    type Target = ClientConfig;

    fn deref(&self) -> &ClientConfig {
        &self.config
    }
}

impl DerefMut for ClientSettings {
    fn deref_mut(&mut self) -> &mut ClientConfig {
        &mut self.config
    }
}

/// The connection and login settings shared by all kinds of Kafka client. A client that logs in with
/// tokens needs [`ClientSettings`] too.
pub fn client_config(connection: &KafkaConnection) -> ClientConfig {
    // If OpenSSL initialises itself, it frees its state at process exit while librdkafka's threads
    // still use it.
    openssl_sys::init();
    let KafkaConnection { bootstrap_servers, sasl_mechanism, login, tls, tokens, .. } = connection;
    let uses_sasl = login.is_some() || tokens.is_some();
    let protocol = match (uses_sasl, tls) {
        (false, None) => "plaintext",
        (false, Some(_)) => "ssl",
        (true, None) => "sasl_plaintext",
        (true, Some(_)) => "sasl_ssl",
    };
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", bootstrap_servers.join(","))
        .set("security.protocol", protocol)
        .set("allow.auto.create.topics", "false")
        .set("enable.metrics.push", "false")
        .set("reconnect.backoff.max.ms", "1000")
        .set("socket.keepalive.enable", "true")
        .set("socket.nagle.disable", "true")
        .set_log_level(RDKafkaLogLevel::Warning);
    for (name, value) in &connection.client_config {
        config.set(name, value);
    }
    if uses_sasl {
        let mechanism = match sasl_mechanism {
            SaslMechanism::ScramSha512 => "SCRAM-SHA-512",
            SaslMechanism::ScramSha256 => "SCRAM-SHA-256",
            SaslMechanism::Plain => "PLAIN",
            SaslMechanism::OAuthBearer => "OAUTHBEARER",
        };
        config.set("sasl.mechanism", mechanism);
    }
    if let Some(login) = login {
        config.set("sasl.username", &login.username).set("sasl.password", login.password.expose());
    }
    if let Some(ca) = tls.as_ref().and_then(|tls| tls.ca.as_ref()) {
        config.set("ssl.ca.pem", ca);
    }
    if let Some(identity) = tls.as_ref().and_then(|tls| tls.identity.as_ref()) {
        config
            .set("ssl.certificate.pem", &identity.certificate)
            .set("ssl.key.pem", identity.key.expose());
    }
    config
}

/// The error for a client that could not be created.
pub(super) fn creation_error(error: KafkaError) -> Error {
    // Printing this variant whole would show the setting's value, which may be a password.
    let cause = match error {
        KafkaError::ClientConfig(_, description, ..) => description,
        other => other.to_string(),
    };
    ErrorKind::Unavailable
        .because(format!("the Kafka client cannot start: {cause}; check the Broker's Secrets"))
}
