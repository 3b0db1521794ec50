//! What a broker's administrator sees connections called.

use weir_crds::{Id, config::sidecar::ClientNaming};

/// The names of one Subscription's connections.
pub(super) struct ClientNames {
    pub(super) producer: String,
    pub(super) consumer: String,
    /// What names start with, where each connection needs one of its own.
    pub(super) stem: String,
}

impl ClientNames {
    pub(super) fn new(subscription: &Id, naming: ClientNaming) -> Self {
        match naming {
            ClientNaming::Weir => {
                let Id { namespace, name } = subscription;
                let pod = std::env::var("HOSTNAME").map(|pod| format!("_{pod}"));
                let stem = format!("weir_{namespace}_{name}{}", pod.unwrap_or_default());
                let (producer, consumer) = (format!("{stem}_producer"), format!("{stem}_consumer"));
                Self { producer, consumer, stem }
            }
            ClientNaming::Gravitee => Self {
                producer: unique("gio-apim-producer-"),
                consumer: unique("gio-apim-consumer-"),
                stem: "gio-apim-client-".to_owned(),
            },
        }
    }
}

/// `stem` and eight random digits, after a `_` unless it ends in a separator of its own.
pub(super) fn unique(stem: &str) -> String {
    format!("{stem}{}{:08x}", if stem.ends_with('-') { "" } else { "_" }, fastrand::u32(..))
}
