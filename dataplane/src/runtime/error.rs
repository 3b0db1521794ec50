//! The error type of all layers. Each dialect maps it to its own statuses and bodies in one place.

use std::borrow::Cow;

/// Why a request failed. `detail` names the cause and the remedy, and holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub(crate) struct Error {
    pub(crate) kind: ErrorKind,
    pub(crate) detail: Cow<'static, str>,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ErrorKind {
    /// The request is invalid.
    BadInput,
    /// The caller is not authenticated.
    Unauthenticated,
    /// The caller has no grant for it.
    Forbidden,
    /// There is no such topic or route.
    NotFound,
    /// The route exists for other methods.
    WrongMethod,
    /// The lease that a receipt refers to has ended.
    LeaseLost,
    /// The request, or a message in it, is over a limit.
    TooLarge,
    /// A queue is full, or the caller is over its rate limit. Nothing was done, and a later try may work.
    SlowDown,
    /// All callers together are over a rate limit. Nothing was done, and a later try may work.
    Overloaded,
    /// The broker cannot be used now. Nothing was done, and a later try may work.
    Unavailable,
    /// The broker did not answer in time, and may or may not have done it.
    OutcomeUnknown,
    /// An HTTP backend failed, or its answer is unusable.
    BadGateway,
    /// An HTTP backend did not answer in time.
    GatewayTimeout,
}

impl ErrorKind {
    pub(crate) fn because(self, detail: impl Into<Cow<'static, str>>) -> Error {
        Error { kind: self, detail: detail.into() }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        ErrorKind::Unavailable
            .because(format!("a call to the broker was interrupted ({error}); retry"))
    }
}
