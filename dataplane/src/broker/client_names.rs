//! The client ids and connection names that a broker's administrator sees.

use weir_crds::{Id, config::sidecar::ClientNaming};

/// The names of one Subscription's connections.
pub(super) struct ClientNames {
    pub(super) producer: String,
    pub(super) consumer: String,
    /// The prefix for connections that each need a unique name.
    pub(super) prefix: String,
}

impl ClientNames {
    pub(super) fn new(subscription: &Id, naming: ClientNaming) -> Self {
        match naming {
            ClientNaming::Weir => {
                let Id { namespace, name } = subscription;
                let pod = std::env::var("HOSTNAME").map(|pod| format!("_{pod}"));
                let prefix = format!("weir_{namespace}_{name}{}", pod.unwrap_or_default());
                let (producer, consumer) =
                    (format!("{prefix}_producer"), format!("{prefix}_consumer"));
                Self { producer, consumer, prefix }
            }
            ClientNaming::Gravitee => Self {
                producer: unique("gio-apim-producer-"),
                consumer: unique("gio-apim-consumer-"),
                prefix: "gio-apim-client-".to_owned(),
            },
        }
    }
}

/// `prefix` plus eight random hex digits, joined by `_` unless `prefix` ends in `-`.
pub(super) fn unique(prefix: &str) -> String {
    format!("{prefix}{}{:08x}", if prefix.ends_with('-') { "" } else { "_" }, fastrand::u32(..))
}
