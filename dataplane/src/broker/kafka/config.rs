//! Builds librdkafka's settings from a Broker's connection.

use rdkafka::{ClientConfig, config::RDKafkaLogLevel, error::KafkaError};
use weir_crds::{config::sidecar::KafkaConnection, resources::SaslMechanism};

use crate::runtime::error::{Error, ErrorKind};

/// The connection and login settings shared by all kinds of Kafka client.
pub fn client_config(connection: &KafkaConnection) -> ClientConfig {
    // If OpenSSL initialises itself, it frees its state at process exit while librdkafka's threads
    // still use it.
    openssl_sys::init();
    let KafkaConnection { bootstrap_servers, sasl_mechanism, login, tls } = connection;
    let protocol = match (login, tls) {
        (None, None) => "plaintext",
        (None, Some(_)) => "ssl",
        (Some(_), None) => "sasl_plaintext",
        (Some(_), Some(_)) => "sasl_ssl",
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
    if let Some(login) = login {
        let mechanism = match sasl_mechanism {
            SaslMechanism::ScramSha512 => "SCRAM-SHA-512",
            SaslMechanism::ScramSha256 => "SCRAM-SHA-256",
            SaslMechanism::Plain => "PLAIN",
        };
        config
            .set("sasl.mechanism", mechanism)
            .set("sasl.username", &login.username)
            .set("sasl.password", login.password.expose());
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
