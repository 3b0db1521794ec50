//! The way back to the operator.

use async_trait::async_trait;
use weir_crds::config::sidecar::{Denial, Request};

/// Whatever keeps the sidecar's resources: the cluster's operator, or `weir dev`.
#[async_trait]
pub trait Operator: Send + Sync {
    /// Succeeds once the request is stored. Its effect on the brokers and on the configuration
    /// follows. The caller sets the deadline.
    async fn ask(&self, request: Request) -> Result<(), Denial>;
}
