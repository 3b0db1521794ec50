//! The trait through which a sidecar sends requests to the operator.

use async_trait::async_trait;
use weir_crds::config::sidecar::{Denial, Request};

use crate::runtime::error::{Error, ErrorKind};

/// Stores a sidecar's requests in its resources. Implemented by the cluster's operator client and
/// by `weir dev`.
#[async_trait]
pub trait Operator: Send + Sync {
    /// Succeeds once the request is stored. Its effect on the brokers and on the configuration
    /// follows. The caller sets the deadline.
    async fn ask(&self, request: Request) -> Result<(), Denial>;
}

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::Forbidden(cause) => ErrorKind::Forbidden.because(cause),
            Denial::Invalid(cause) | Denial::Exists(cause) => ErrorKind::BadInput.because(cause),
            Denial::Missing(cause) => ErrorKind::NotFound.because(cause),
            Denial::OverLimit(cause) => ErrorKind::SlowDown.because(cause),
            Denial::Later(cause) => ErrorKind::Unavailable.because(cause),
        }
    }
}
