//! Calls to the API server, each with a deadline.

use std::time::Duration;

const DEADLINE: Duration = Duration::from_secs(15);

/// Why a call to the API server failed.
#[derive(Debug, thiserror::Error)]
pub(super) enum ApiError {
    /// The object has changed since it was read, or exists already.
    #[error("the object was changed by someone else")]
    Conflict,
    /// The object is gone.
    #[error("the object no longer exists")]
    Gone,
    /// The outcome is unknown.
    #[error("the API server did not answer within {DEADLINE:?}")]
    Timeout,
    /// The API server rejected the call, for this reason.
    #[error("the API server refused: {0}")]
    Refused(String),
    /// The API server was unreachable, or its response was invalid.
    #[error("the call to the API server failed: {0}")]
    Failed(Box<kube::Error>),
}

/// Awaits `request` within the deadline.
pub(super) async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, ApiError> {
    let answer = tokio::time::timeout(DEADLINE, Box::pin(request)).await;
    answer.map_err(|_| ApiError::Timeout)?.map_err(|error| match error {
        kube::Error::Api(status) => match status.code {
            404 => ApiError::Gone,
            409 => ApiError::Conflict,
            _ => ApiError::Refused(status.message),
        },
        other => ApiError::Failed(Box::new(other)),
    })
}
