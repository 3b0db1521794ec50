//! Why the operator refused a request from a sidecar.

use serde::{Deserialize, Serialize};

/// Why a request was denied. Each text is safe to show to the caller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Denial {
    /// The resources do not allow it.
    Forbidden(String),
    /// The request is invalid.
    Invalid(String),
    /// The thing to create already exists.
    Exists(String),
    /// The thing to change does not exist.
    Missing(String),
    /// A limit has been reached.
    OverLimit(String),
    /// A retry may succeed.
    Later(String),
}
