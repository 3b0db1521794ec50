//! Decides which Brokers the operator logs in to as itself.
//!
//! Whoever writes a Broker chooses where its tokens are sent, so only the installation can allow
//! that.

use weir_crds::{
    Id,
    config::{desired, sidecar::Connection},
};

use crate::provision::BrokerError;

/// Fails if connecting to `broker` would use the operator's identity, and it is not `allowed` to.
pub(super) fn check(broker: &desired::Broker, allowed: &[Id]) -> Result<(), BrokerError> {
    let is_own =
        matches!(&broker.admin, Connection::Kafka(kafka) if kafka.uses_workload_identity());
    if !is_own || allowed.contains(&broker.id) {
        return Ok(());
    }
    Err(BrokerError::Authentication(format!(
        "the operator's own identity does not serve this Broker; name a Secret in adminSecretName, \
         or have {} added to the chart's operator.identity.brokers",
        broker.id
    )))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use serde_json::{Value, json};
    use weir_crds::{Host, Resources, RootKey, resolve};

    use super::*;

    fn is_allowed(tokens: (&str, &Value), admin_secret: Option<&str>, allowed: &[Id]) -> bool {
        let (id, mut resources) = (Id::new("shop", "main"), Resources::default());
        let kafka = json!({"bootstrapServers": ["kafka:9092"], "saslMechanism": "OAUTHBEARER", tokens.0: tokens.1});
        let spec =
            json!({"kafka": kafka, "accessControl": "Unmanaged", "adminSecretName": admin_secret});
        let broker = serde_json::from_value(json!({"metadata": {}, "spec": spec})).unwrap();
        resources.brokers.insert(id.clone(), Arc::new(broker));
        let keys = ["clientId", "clientSecret", "accessKeyId", "secretAccessKey"];
        let secret = keys.map(|key| (key.to_owned(), key.to_owned().into()));
        resources.secrets.insert(Id::new("shop", "admin"), secret.into());
        let resolution = resolve(&resources, Host::Cluster, &RootKey::new(b""));
        check(&resolution.brokers()[&id], allowed).is_ok()
    }

    #[test]
    fn every_identity_of_the_operator_serves_only_listed_brokers() {
        let url = "https://issuer.invalid/token";
        for (field, settings) in [
            ("oauth", json!({"projectedToken": true, "tokenUrl": url})),
            (
                "oauth",
                json!({"projectedToken": true, "tokenUrl": url, "assertionClientId": "weir"}),
            ),
            ("awsIam", json!({"region": "eu-west-1", "identity": "WebIdentity"})),
            ("awsIam", json!({"region": "eu-west-1", "identity": "PodIdentity"})),
        ] {
            let tokens = (field, &settings);
            assert!(!is_allowed(tokens, None, &[]), "{settings}");
            assert!(!is_allowed(tokens, None, &[Id::new("infra", "main")]), "{settings}");
            assert!(is_allowed(tokens, None, &[Id::new("shop", "main")]), "{settings}");
            assert!(is_allowed(tokens, Some("admin"), &[]), "{settings}");
        }
    }
}
