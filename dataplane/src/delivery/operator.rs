//! The trait through which a sidecar sends requests to the operator.

use async_trait::async_trait;
use weir_crds::config::sidecar::{Denial, Request};

/// Stores a sidecar's requests in its resources. Implemented by the cluster's operator client and
/// by `weir dev`.
#[async_trait]
pub trait Operator: Send + Sync {
    /// Succeeds once the request is stored. Its effect on the brokers and on the configuration
    /// follows. The caller sets the deadline.
    async fn ask(&self, request: Request) -> Result<(), Denial>;
}
