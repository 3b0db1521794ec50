//! Provisioning errors: for a whole broker, or for one resource. And warnings.

use std::collections::BTreeMap;

use weir_crds::Fault;
use weir_dataplane::runtime::net::NetError;

use super::Owner;

/// Why a broker cannot be read at all. Each is worth retrying, and its text names the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BrokerError {
    /// The broker does not respond.
    #[error("the broker is unreachable: {0}")]
    Unreachable(String),
    /// The broker rejects the login.
    #[error("authentication failed: {0}")]
    Authentication(String),
    /// A certificate is unusable, or one side does not trust the other's.
    #[error("TLS failed: {0}")]
    Tls(String),
}

impl BrokerError {
    /// The `reason` of a status condition.
    pub(crate) fn reason(&self) -> &'static str {
        match self {
            Self::Unreachable(_) => "BrokerUnreachable",
            Self::Authentication(_) => "AuthenticationFailed",
            Self::Tls(_) => "TlsFailed",
        }
    }
}

impl From<NetError> for BrokerError {
    fn from(error: NetError) -> Self {
        match error {
            NetError::Unreachable(cause) => Self::Unreachable(cause),
            NetError::Refused(cause) => Self::Authentication(cause),
            NetError::Tls(cause) => Self::Tls(cause),
        }
    }
}

/// Why one resource could not be provisioned. The others on the broker are not affected.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    /// The spec asks for something impossible, such as fewer partitions. Only a change to the spec
    /// helps.
    #[error(transparent)]
    Stalled(Fault),
    /// The broker rejected or failed a call, and a retry may succeed.
    #[error("{0}")]
    Retry(String),
}

/// The first failure of each resource that has one.
pub(crate) type Failures = BTreeMap<Owner, Failure>;

/// Something that works as the spec says, and may still do harm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Warning {
    /// The `reason` of its status condition.
    pub(crate) reason: &'static str,
    pub(crate) message: String,
}

/// The warnings of each resource that has any. They last for as long as their cause.
pub(crate) type Warnings = BTreeMap<Owner, Vec<Warning>>;
