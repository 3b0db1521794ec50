//! Why a resource, or a part of it, cannot take effect.

use std::fmt;

/// A problem that prevents a field of a resource from taking effect.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {message}")]
pub struct Fault {
    /// The kind of fault.
    pub reason: Reason,
    /// The path of the field, such as `spec.consume[0].topic`.
    pub field: String,
    /// The cause and the remedy.
    pub message: String,
}

impl Fault {
    /// A fault of `field`.
    pub fn new(reason: Reason, field: impl Into<String>, message: impl Into<String>) -> Self {
        Self { reason, field: field.into(), message: message.into() }
    }

    pub(crate) fn invalid(field: impl Into<String>, message: impl Into<String>) -> Self {
        Self::new(Reason::Invalid, field, message)
    }
}

/// The kind of a [`Fault`]. It prints as the `reason` of a status condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The spec is invalid on its own.
    Invalid,
    /// The spec asks for something that this broker, or this way of running Weir, cannot do.
    Unsupported,
    /// An older resource holds the same name or route.
    Conflict,
    /// A resource of the same namespace that the spec names does not exist.
    NotFound,
    /// A resource in another namespace does not exist, or its owner has not granted access. The two
    /// look the same, so that nobody learns what another namespace contains.
    NotGranted,
    /// A Secret that the spec names, or a key of it, is missing.
    SecretNotFound,
    /// A resource that the spec names has a fault of its own.
    DependencyNotReady,
}

impl Reason {
    /// Whether the fault ends by itself once another resource appears or changes.
    pub fn is_waiting(self) -> bool {
        !matches!(self, Self::Invalid | Self::Unsupported | Self::Conflict)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
