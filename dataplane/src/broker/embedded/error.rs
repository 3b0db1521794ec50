//! The errors of the embedded log.

/// Why an operation on the [`Log`](super::Log) failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LogError {
    /// The folder cannot be used. It has been left as it was.
    #[error("{0}")]
    Open(String),
    /// The topic has not been created.
    #[error("the embedded log has no topic {0:?}; retry once it is provisioned")]
    NoTopic(String),
    /// Too many writes are waiting.
    #[error("too many writes are waiting for the disk; slow down, and retry")]
    Busy,
    /// A read failed.
    #[error("the embedded log cannot be read ({0}); check the disk, and restart `weir dev`")]
    Unreadable(String),
    /// A write failed, and may or may not be on the disk.
    #[error("the embedded log failed to write ({0}); free some disk space, and restart `weir dev`")]
    Unconfirmed(String),
}
