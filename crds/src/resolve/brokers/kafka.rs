//! Resolves the fields that apply on Kafka.

use crate::{
    config::sidecar::{KafkaConnection, Tls},
    resources::{KafkaBroker, SaslMechanism},
};

pub(super) fn connection(spec: &KafkaBroker, tls: Option<Tls>) -> KafkaConnection {
    KafkaConnection {
        bootstrap_servers: spec.bootstrap_servers.clone(),
        sasl_mechanism: spec.sasl_mechanism,
        login: None,
        tls,
    }
}

/// Adapts `connection` to a user that Weir created. Kafka can create only SCRAM users.
pub(super) fn use_managed_user(connection: &mut KafkaConnection) {
    if connection.sasl_mechanism == SaslMechanism::Plain {
        connection.sasl_mechanism = SaslMechanism::ScramSha512;
    }
}
